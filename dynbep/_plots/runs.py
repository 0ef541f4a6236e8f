"""Figures of trajectories and comparisons."""

import dataclasses
import functools
import textwrap
from collections.abc import Iterable, Mapping

import numpy as np

from .._base.arguments import as_point, flattened
from .._base.arrays import Array, ArrayLike
from .._base.outcomes import Status
from .._checks.drawn import Axes, AxesLike, Figure, Shown
from .._experiments.compare import Comparison
from .._experiments.measure import Yardstick, yardstick_for
from .._files.disk import FilePath
from .._problems.problems import Problem
from .._running.trajectory import Trajectory, draw
from .canvas import COLORS, Panel, compose, count_of, legend, line_style
from .curves import Curves
from .plane import portrait_panel
from .quantities import error_label, quantity_panel, titled
from .series import MOST_CURVES, abscissa, best_few, families, named_runs

_MOST_COMPONENTS = 40
_FRAMES = 6


def components_panel(
    run: Trajectory, answer: Array | None = None, name: str | None = None, against: str = "time"
) -> Panel:
    axis = abscissa({"run": run}, against)

    def panel(axes: Axes) -> None:
        x = run._flat().x
        n = x.shape[1]
        times = axis.values["run"]
        drawn = times > 0
        shown = np.sort(np.argsort(-np.ptp(x, axis=0))[:_MOST_COMPONENTS])
        for index, k in enumerate(shown):
            color = COLORS[index % len(COLORS)]
            if n > MOST_CURVES:
                axes.plot(times[drawn], x[drawn, k], color=color, linewidth=0.8)
                continue
            axes.plot(times[drawn], x[drawn, k], label=f"x{k + 1}", **line_style(index))
            if answer is not None:
                axes.axhline(np.ravel(answer)[k], color=color, linewidth=0.5, linestyle=":")
        if run.status is Status.DIVERGED:
            axes.set_yscale("symlog")
        some = f"the {len(shown)} of {n} that move most" if len(shown) < n else "components of x"
        axes.set(xscale="log", xlabel=axis.label, ylabel=some)
        axes.set_title(
            (name or f"{run.method} {run.kind}") + ("" if run.ok else f" ({run.status})"), parse_math=False
        )
        legend(axes)

    return panel


def frame_panels(run: Trajectory, answer: Array | None) -> list[Panel]:
    """Images at log-spaced times, on one scale of grey."""
    wanted = np.geomspace(1 + run.t[0], 1 + run.t[-1], _FRAMES) - 1
    rows = np.unique(np.abs(run.t[:, None] - wanted).argmin(axis=0))
    frames = {f"{'t' if run.kind == 'flow' else 'n'} = {run.t[k]:.4g}": run.x[k] for k in rows}
    frames |= {} if answer is None else {"answer": answer.reshape(run.final.shape)}
    ends = np.stack([run.x[0], list(frames.values())[-1]])
    low = ends.min()
    high = ends.max()

    def panel(axes: Axes, title: str) -> None:
        picture = np.clip((frames[title] - low) / (high - low or 1.0), 0, 1)
        axes.imshow(picture, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        axes.set_title(title)
        axes.set_axis_off()

    return [functools.partial(panel, title=title) for title in frames]


def is_image(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 or (len(shape) == 3 and shape[2] == 3)


def shown_panels(
    runs: dict[str, Trajectory],
    yardstick: Yardstick | None,
    show: Shown | None,
    slopes: ArrayLike = (),
    against: str = "time",
    ax: AxesLike = None,
) -> list[Panel]:
    """Beside the quantities of `measure`, `show` may name the "phase" portrait and the "components"."""
    axis = abscissa(runs, against)
    problem, answer = (yardstick.posed.problem, yardstick._given) if yardstick else (None, None)
    panels = []
    for title, quantity in titled("error" if show is None else show):
        key = quantity if isinstance(quantity, str) else None
        if key == "phase":
            panels.append(portrait_panel(runs, problem, answer))
        elif key == "components":
            panels += [components_panel(run, answer, name, against) for name, run in runs.items()]
        else:
            panels.append(quantity_panel(runs, yardstick, quantity, axis, slopes, title))
    # Of the usual panels the first may be enough, but none that was asked for is dropped.
    if ax is not None and count_of(ax) < len(panels):
        raise ValueError(f"`show` asks for {len(panels)} panels, so `ax` must be a list of that many axes.")
    return panels


@draw.register(Trajectory | Comparison)
def plot(
    runs: Trajectory | Comparison | Iterable[Trajectory] | Mapping[str, Trajectory],
    path: FilePath | None = None,
    *,
    problem: Problem | None = None,
    answer: ArrayLike | None = None,
    show: Shown | None = None,
    slopes: ArrayLike = (),
    ax: AxesLike = None,
    against: str = "time",
) -> Figure:
    """Draw several runs of one problem together. By default that is one phase portrait, with all their starts.

    Parameters
    ----------
    runs : list or dict of Trajectory
        As `sweep` returns them, or under names. One Trajectory or a Comparison is drawn as by its own `plot`.
    path, problem, answer, show, slopes, ax, against : optional
        As for `Trajectory.plot`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if isinstance(runs, Comparison):
        if problem is not None or answer is not None:
            raise ValueError("A Comparison has its `problem` and its `answer`. Give them to `compare`.")
        return _comparison_figure(runs, path, show, slopes, ax, against)
    named = named_runs([runs] if isinstance(runs, Trajectory) else runs)
    first = next(iter(named.values()))
    problem = problem or first._problem
    n = np.size(first.final)
    point = None if answer is None else as_point(flattened(answer), "answer", n)
    if show is not None or np.size(slopes) or against != "time":
        yardstick = None if problem is None else yardstick_for(problem, first, point)
        panels = shown_panels(named, yardstick, show, slopes, against, ax)
    elif len(named) > 1 and n > 1:
        panels = [portrait_panel(named, problem, point)]
    elif len(named) > 1:
        panels = shown_panels(named, None, {"x": lambda x: x[0]})
    elif is_image(np.shape(first.final)):
        # On too few axes, the last frames are the ones to see.
        frames = frame_panels(first, point)[0 if ax is None else -count_of(ax) :]
        return compose(frames, first.title, path, ax=ax, strip=True)
    else:
        panels = [components_panel(first, point)]
        panels += [portrait_panel(named, problem, point)] if n == 2 else []
    return compose(panels, first.title, path, ax=ax)


def by_family(comparison: Comparison, panel: Panel) -> dict[str, Panel]:
    """The panel once for each family of methods, if they are too many for one."""
    if len(comparison) <= MOST_CURVES or not isinstance(panel, Curves):
        return {"": panel}
    runs = comparison._runs

    def of(family: str, names: list[str]) -> Curves:
        along = panel.along
        if along.label == "n = 1 + t":  # one axis serves both kinds, and each family names its own
            own = abscissa({name: runs[name] for name in names})
            along = along._replace(label=own.label, symbol=own.symbol)
        title = f"{panel.title.removesuffix(' against time')}: {family.lower()}"
        return dataclasses.replace(panel, along=along, focus=names, title=textwrap.fill(title, 40))

    groups = families(comparison._methods, runs)
    return {family: of(family, names) for family, names in groups.items()} if groups else {"": panel}


def error_panel(comparison: Comparison, against: str, slopes: ArrayLike = ()) -> Curves:
    """The residuals stand in where there is no answer."""
    has_answer = comparison.answer is not None
    values: dict[str, np.ndarray | None] = dict.fromkeys(comparison)
    last = dict.fromkeys(comparison, np.nan)
    for name, row in comparison.items():
        if len(row.times) > 1:
            values[name], last[name] = (
                (row.errors, row.error) if has_answer else (row.residuals, row.residual)
            )
    return Curves(
        along=abscissa(comparison._runs, against),
        values=values,
        ylabel=error_label(comparison._yardstick) if has_answer else "residual",
        title=f"{'Error' if has_answer else 'Residual'} against {'work' if against == 'calls' else against}",
        floor=comparison._yardstick.floor if has_answer else 0.0,
        slopes=slopes,
        focus=best_few(last),
    )


def comparison_panels(comparison: Comparison, slopes: ArrayLike = ()) -> dict[str, Panel]:
    runs = comparison._runs
    errors = error_panel(comparison, "time", slopes)
    focus = errors.focus
    panels: dict[str, Panel] = {"time": errors, "work": error_panel(comparison, "calls")}
    if comparison._yardstick.posed.dim > 1:
        panels["plane"] = portrait_panel(runs, comparison.problem, comparison._yardstick.answer, focus)
    if distances := {name: each.resolved for name, each in comparison._from_flows.items()}:
        panels["flow"] = Curves(
            along=abscissa(runs),
            values={name: distances.get(name) for name in runs},
            ylabel="distance",
            title="Each scheme's distance from its flow",
            focus=focus if len(runs) <= MOST_CURVES else list(distances)[:MOST_CURVES],
        )
    return panels


def _comparison_figure(
    comparison: Comparison,
    path: FilePath | None,
    show: Shown | None,
    slopes: ArrayLike,
    ax: AxesLike,
    against: str,
) -> Figure:
    title = comparison.problem.title
    is_crowded = len(comparison) > MOST_CURVES
    if show is not None:
        panels = shown_panels(comparison._runs, comparison._yardstick, show, slopes, against, ax)
    elif against != "time" or (is_crowded if ax is None else count_of(ax) == 1):
        panels = [error_panel(comparison, against, slopes)]
    else:
        panels = list(comparison_panels(comparison, slopes).values())
    if ax is not None or not is_crowded:
        return compose(panels, title, path, ax=ax)
    # A row for each family, and a column for each quantity.
    split = [list(by_family(comparison, panel).values()) for panel in panels]
    grid = [each for each in split if len(each) > 1]
    ordered = [panel for row in zip(*grid, strict=True) for panel in row]
    ordered += [each[0] for each in split if len(each) == 1]
    return compose(ordered, title, path, columns=len(grid) if len(grid) > 1 else None)
