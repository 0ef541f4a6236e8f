"""Figures of trajectories and comparisons."""

from typing import Any

import numpy as np

from .._experiments.compare import Comparison
from .._numerics.arrays import as_point
from .._outcomes import Status
from .._running.trajectory import Trajectory, draw
from .canvas import COLORS, Panel, compose, legend, line_style, say
from .plane import plane_panel

_MOST_COMPONENTS = 40


def components_panel(run: Trajectory, answer: Any = None, name: str | None = None) -> Panel:
    def panel(axes: Any) -> None:
        n = run.x.shape[1]
        shown = np.sort(np.argsort(-np.ptp(run.x, axis=0))[:_MOST_COMPONENTS])
        for index, k in enumerate(shown):
            color = COLORS[index % len(COLORS)]
            axes.plot(
                1 + run.t,
                run.x[:, k],
                color=color,
                linewidth=1.6 if n <= 8 else 0.9,
                label=f"x{k + 1}" if n <= 8 else "",
            )
            if answer is not None and n <= 8:
                axes.axhline(answer[k], color=color, linewidth=0.7, linestyle=":")
        if run.status is Status.DIVERGED:
            axes.set_yscale("symlog")
        some = f"the {len(shown)} of {n} that move most" if len(shown) < n else "components of x"
        axes.set(xscale="log", xlabel="1 + t" if run.kind == "flow" else "iteration n", ylabel=some)
        axes.set_title(
            (name or f"{run.method} {run.kind}") + ("" if run.ok else f" ({run.status})"), parse_math=False
        )
        legend(axes)

    return panel


@draw.register
def _trajectory(run: Trajectory, *, path: Any, problem: Any, answer: Any) -> Any:
    answer = None if answer is None else as_point(answer, "answer", run.x.shape[1])
    panels = [components_panel(run, answer)]
    if run.x.shape[1] == 2:
        panels.append(plane_panel({f"{run.method} {run.kind}": run.x}, problem, answer))
    return compose(panels, run.title, path)


def curves_panel(
    curves: dict[str, tuple[np.ndarray, np.ndarray] | None], xlabel: str, ylabel: str, title: str
) -> Panel:
    """Log-log curves. A method with None keeps its place, so that it has one colour in every panel."""

    def panel(axes: Any) -> None:
        tops = []
        for index, (name, curve) in enumerate(curves.items()):
            if curve is not None and (drawn := (curve[0] > 0) & (curve[1] > 0)).any():
                axes.loglog(
                    curve[0][drawn], np.maximum(curve[1][drawn], 1e-17), label=name, **line_style(index)
                )
                tops.append(1e3 * curve[1][drawn][:3].max())
        if not tops:
            say(axes, "Nothing to draw: the values are zero or unknown.")
        elif axes.get_ylim()[1] > 1e3 * max(*tops, 1.0):  # a diverging run leaves the picture
            axes.set_ylim(min(line.get_ydata().min() for line in axes.lines) / 3, max(*tops, 1.0))
        axes.set(xlabel=xlabel, ylabel=ylabel, title=title)
        axes.grid(alpha=0.25, linewidth=0.5)
        legend(axes)

    return panel


def comparison_panels(comparison: Comparison, with_flows: bool = True) -> dict[str, Panel]:
    results = comparison.results
    measure = "residual" if comparison.answer is None else "error"
    values = {
        name: each.residuals if comparison.answer is None else each.errors for name, each in results.items()
    }
    by_time: Any = {
        name: (1 + each.times, values[name]) if len(each.times) > 1 else None
        for name, each in results.items()
    }
    by_work: Any = {name: (each.trajectory.work, values[name]) for name, each in results.items()}
    panels = {
        "time": curves_panel(by_time, "1 + t", measure, f"{measure.capitalize()} against time"),
        "work": curves_panel(
            by_work, "operator and resolvent calls", measure, f"{measure.capitalize()} against work"
        ),
    }
    paths = {name: each.trajectory.x for name, each in results.items()}
    if next(iter(paths.values())).shape[1] > 1:
        panels["plane"] = plane_panel(paths, comparison.problem, comparison.answer)
    if with_flows and (distances := comparison.flow_distances):
        apart = {
            name: (1 + each.times[: len(distances[name])], distances[name]) if name in distances else None
            for name, each in results.items()
        }
        panels["flow"] = curves_panel(apart, "1 + t", "distance", "Each scheme's distance from its flow")
    return panels


@draw.register
def _comparison(comparison: Comparison, *, path: Any) -> Any:
    return compose(list(comparison_panels(comparison).values()), comparison.problem.title, path)
