"""Figures of trajectories and comparisons."""

import functools
from typing import Any

import numpy as np

from .._experiments.compare import Comparison
from .._experiments.measure import yardstick_for
from .._numerics.arrays import as_point, flattened
from .._outcomes import Status
from .._running.trajectory import Trajectory, draw
from .canvas import COLORS, Panel, compose, legend
from .curves import curves_panel, quantity_panels
from .plane import plane_panel

_MOST_COMPONENTS = 40
_FRAMES = 6


def components_panel(run: Trajectory, answer: Any = None, name: str | None = None) -> Panel:
    def panel(axes: Any) -> None:
        x = run._flat().x
        n = x.shape[1]
        shown = np.sort(np.argsort(-np.ptp(x, axis=0))[:_MOST_COMPONENTS])
        for index, k in enumerate(shown):
            color = COLORS[index % len(COLORS)]
            axes.plot(
                1 + run.t,
                x[:, k],
                color=color,
                linewidth=1.6 if n <= 8 else 0.9,
                label=f"x{k + 1}" if n <= 8 else "",
            )
            if answer is not None and n <= 8:
                axes.axhline(np.ravel(answer)[k], color=color, linewidth=0.7, linestyle=":")
        if run.status is Status.DIVERGED:
            axes.set_yscale("symlog")
        some = f"the {len(shown)} of {n} that move most" if len(shown) < n else "components of x"
        axes.set(xscale="log", xlabel="1 + t" if run.kind == "flow" else "iteration n", ylabel=some)
        axes.set_title(
            (name or f"{run.method} {run.kind}") + ("" if run.ok else f" ({run.status})"), parse_math=False
        )
        legend(axes)

    return panel


def frame_panels(run: Trajectory, answer: Any) -> list[Panel]:
    """Images at log-spaced times, on one scale of grey."""
    wanted = np.geomspace(1 + run.t[0], 1 + run.t[-1], _FRAMES) - 1
    rows = np.unique(np.abs(run.t[:, None] - wanted).argmin(axis=0))
    frames = {f"{'t' if run.kind == 'flow' else 'n'} = {run.t[k]:.4g}": run.x[k] for k in rows}
    frames |= {} if answer is None else {"answer": answer.reshape(run.final.shape)}
    ends = np.stack([run.x[0], list(frames.values())[-1]])
    low, high = ends.min(), ends.max()

    def panel(axes: Any, title: str) -> None:
        picture = np.clip((frames[title] - low) / (high - low or 1.0), 0, 1)
        axes.imshow(picture, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()

    return [functools.partial(panel, title=title) for title in frames]


def is_image(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 or (len(shape) == 3 and shape[2] == 3)


@draw.register
def _trajectory(
    run: Trajectory, *, path: Any, problem: Any, answer: Any, show: Any = None, slopes: Any = ()
) -> Any:
    name, flat = f"{run.method} {run.kind}", run._flat()
    answer = None if answer is None else as_point(flattened(answer), "answer", len(flat.final))
    if show is not None or np.size(slopes):
        yardstick = None if problem is None else yardstick_for(problem, run, answer)
        return compose(quantity_panels({name: run}, yardstick, show, slopes), run.title, path)
    if is_image(np.shape(run.final)):
        return compose(frame_panels(run, answer), run.title, path, strip=True)
    panels = [components_panel(flat, answer)]
    if len(flat.final) == 2:
        panels.append(plane_panel({name: flat.x}, problem, answer))
    return compose(panels, run.title, path)


def comparison_panels(comparison: Comparison, slopes: Any = ()) -> dict[str, Panel]:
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
    floor = 0.0 if comparison.answer is None else comparison._yardstick.floor
    panels = {
        "time": curves_panel(
            by_time, "1 + t", measure, f"{measure.capitalize()} against time", floor, slopes
        ),
        "work": curves_panel(
            by_work, "operator and resolvent calls", measure, f"{measure.capitalize()} against work", floor
        ),
    }
    paths = {name: each.trajectory._flat().x for name, each in results.items()}
    if next(iter(paths.values())).shape[1] > 1:
        panels["plane"] = plane_panel(paths, comparison.problem, comparison._yardstick.answer)
    if distances := comparison.flow_distances:
        apart = {
            name: (1 + each.times[: len(distances[name])], distances[name]) if name in distances else None
            for name, each in results.items()
        }
        panels["flow"] = curves_panel(apart, "1 + t", "distance", "Each scheme's distance from its flow")
    return panels


@draw.register
def _comparison(comparison: Comparison, *, path: Any, show: Any = None, slopes: Any = ()) -> Any:
    if show is None:
        return compose(list(comparison_panels(comparison, slopes).values()), comparison.problem.title, path)
    runs = {name: each.trajectory for name, each in comparison.results.items()}
    return compose(quantity_panels(runs, comparison._yardstick, show, slopes), comparison.problem.title, path)
