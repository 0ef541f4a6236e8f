"""Figures of trajectories and comparisons."""

import dataclasses
import functools
import textwrap

import numpy as np

from .._base.arguments import as_point, flattened
from .._base.arrays import Array, ArrayLike
from .._checks.drawn import Axes, AxesLike, Figure, Shown
from .._experiments.compare import Comparison
from .._experiments.measure import Yardstick, yardstick_for
from .._files.disk import FilePath
from .._problems.problems import Problem
from .._running.trajectory import Trajectory, draw
from .canvas import Panel, compose, count_of
from .cast import FEW, MOST_CURVES, Cast, Numbers, Runs, cast_runs
from .components import components_of
from .curves import Curves
from .plane import portrait_panel
from .quantities import error_label, quantity_panel, titled
from .series import Abscissa, abscissa, families

_FRAMES = 6


def components_panel(run: Trajectory, answer: Array | None, name: str) -> Panel:
    return components_of({name: run}, Cast.of([name]), abscissa({name: run}), answer)


def frame_panels(run: Trajectory, answer: Array | None, time: str | None = None) -> list[Panel]:
    """Images at times that are evenly spaced on the time axis, on one scale of grey."""
    spaced = np.geomspace if abscissa({"": run}, time=time).is_log else np.linspace
    wanted = spaced(1 + run.t[0], 1 + run.t[-1], _FRAMES) - 1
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
    axis: Abscissa | None = None,
    ax: AxesLike = None,
    cast: Cast | None = None,
) -> list[Panel]:
    """Beside the quantities of `measure`, `show` may name the "phase" portrait and the "components"."""
    axis, cast = axis or abscissa(runs), cast or Cast.of(runs)
    problem, answer = (yardstick.posed.problem, yardstick._given) if yardstick else (None, None)
    panels = []
    for title, quantity in titled("error" if show is None else show):
        key = quantity if isinstance(quantity, str) else None
        if key == "phase":
            panels.append(portrait_panel(runs, problem, answer, cast))
        elif key == "components":
            panels.append(components_of(runs, cast, axis, answer))
        else:
            panels.append(quantity_panel(runs, yardstick, quantity, axis, slopes, title, cast))
    # Of the usual panels the first may be enough, but none that was asked for is dropped.
    if ax is not None and count_of(ax) < len(panels):
        raise ValueError(f"`show` asks for {len(panels)} panels, so `ax` must be a list of that many axes.")
    return panels


@draw.register(Trajectory | Comparison)
def plot(
    runs: Trajectory | Comparison | Runs,
    path: FilePath | None = None,
    *,
    problem: Problem | None = None,
    answer: ArrayLike | None = None,
    show: Shown | None = None,
    slopes: ArrayLike = (),
    ax: AxesLike = None,
    against: str = "time",
    time: str | None = None,
    summary: str | None = None,
    color_by: Numbers | None = None,
) -> Figure:
    """Draw several runs of one problem together. By default that is one phase portrait, with all their starts.

    With `slopes`, `against`, `time` or `summary` it is their errors. Of more than eight runs, those in a list share a
    colour for each method, and five of a dictionary are named, evenly spaced from its first to its last.

    Parameters
    ----------
    runs : list or dict of Trajectory
        As `sweep` returns them, or under names. A name may hold a list, which is an ensemble and has one colour.
        One Trajectory or a Comparison is drawn as by its own `plot`.
    path, problem, answer, show, slopes, ax, against : optional
        As for `Trajectory.plot`.
    time : {"log", "linear"}, optional
        The horizontal axis: 1 + t on a logarithmic scale, or t itself. By default a run of about two decades or less
        takes the linear one.
    summary : {"mean", "median", "geometric_mean"}, optional
        Draws that of each ensemble, or else of all runs, with a band from the 10% to the 90% quantile, over a few
        faint runs picked by lot. At each time it is of the runs that have a value, and it ends when fewer than half do.
    color_by : array_like or dict, optional
        A number for each run, or for each ensemble, which a colour bar shows. {label: numbers} labels the bar.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if isinstance(runs, Comparison):
        if problem is not None or answer is not None:
            raise ValueError("A Comparison has its `problem` and its `answer`. Give them to `compare`.")
        if summary is not None or color_by is not None:
            raise ValueError(
                "`summary` and `color_by` need a list or dictionary of runs, and not a Comparison."
            )
        return _comparison_figure(runs, path, show, slopes, ax, against, time)
    named, cast = cast_runs([runs] if isinstance(runs, Trajectory) else runs, summary, color_by)
    axis = abscissa(named, against, time)
    first = next(iter(named.values()))
    problem = problem or first._problem
    n = np.size(first.final)
    point = None if answer is None else as_point(flattened(answer), "answer", n)
    are_several = len(named) > 1
    if show is not None or np.size(slopes) or against != "time" or (are_several and (time or summary)):
        yardstick = None if problem is None else yardstick_for(problem, first, point)
        panels = shown_panels(named, yardstick, show, slopes, axis, ax, cast)
    elif are_several and n > 1:
        panels = [portrait_panel(named, problem, point, cast)]
    elif are_several:
        panels = shown_panels(named, None, {"x": lambda x: x[0]}, cast=cast)
    elif is_image(np.shape(first.final)):
        # On too few axes, the last frames are the ones to see.
        frames = frame_panels(first, point, time)[0 if ax is None else -count_of(ax) :]
        return compose(frames, first.title, path, ax=ax, strip=True)
    else:
        panels = [components_of(named, cast, axis, point)]
        panels += [portrait_panel(named, problem, point, cast)] if n == 2 else []
    if cast.numbers:
        panels[-1] = functools.partial(_with_color_bar, panels[-1], cast)
    return compose(panels, first.title, path, ax=ax)


def _with_color_bar(panel: Panel, cast: Cast, axes: Axes) -> None:
    panel(axes)
    cast.color_bar(axes)


def by_family(comparison: Comparison, panel: Panel) -> dict[str, Panel]:
    """The panel once for each family of methods, if they are too many for one."""
    if len(comparison) <= MOST_CURVES or not isinstance(panel, Curves):
        return {"": panel}
    runs = comparison._runs

    def of(family: str, names: list[str]) -> Curves:
        along = panel.along
        if along.label == "n = 1 + t":  # one axis serves both kinds, and each family names its own
            own = abscissa({name: runs[name] for name in names}, time="log")
            along = along._replace(label=own.label, symbol=own.symbol)
        title = f"{panel.title.removesuffix(' against time')}: {family.lower()}"
        return dataclasses.replace(
            panel, along=along, cast=Cast.naming(names), title=textwrap.fill(title, 40)
        )

    groups = families(comparison._methods, runs)
    return {family: of(family, names) for family, names in groups.items()} if groups else {"": panel}


def _best(comparison: Comparison) -> Cast:
    """All the methods if they are few, and else those that end lowest, since a comparison is there to rank them."""
    if len(comparison) <= MOST_CURVES:
        return Cast.naming(comparison)

    def last(name: str) -> float:
        row = comparison[name]
        value = row.residual if comparison.answer is None else row.error
        return np.inf if len(row.times) < 2 or np.isnan(value) else value

    return Cast.naming(sorted(comparison, key=last)[:FEW])


def error_panel(
    comparison: Comparison, against: str, slopes: ArrayLike = (), time: str | None = None
) -> Curves:
    """The residuals stand in where there is no answer."""
    has_answer = comparison.answer is not None
    values = {
        name: None if len(row.times) < 2 else row.errors if has_answer else row.residuals
        for name, row in comparison.items()
    }
    return Curves(
        cast=_best(comparison),
        along=abscissa(comparison._runs, against, time),
        values=values,
        ylabel=error_label(comparison._yardstick) if has_answer else "residual",
        title=f"{'Error' if has_answer else 'Residual'} against {'work' if against == 'calls' else against}",
        floor=comparison._yardstick.floor if has_answer else 0.0,
        slopes=slopes,
    )


def comparison_panels(
    comparison: Comparison, slopes: ArrayLike = (), time: str | None = None
) -> dict[str, Panel]:
    runs = comparison._runs
    errors = error_panel(comparison, "time", slopes, time)
    panels: dict[str, Panel] = {"time": errors, "work": error_panel(comparison, "calls")}
    if comparison._yardstick.posed.dim > 1:
        panels["plane"] = portrait_panel(runs, comparison.problem, comparison._yardstick.answer, errors.cast)
    if distances := {name: each.resolved for name, each in comparison._from_flows.items()}:
        panels["flow"] = Curves(
            cast=errors.cast if len(runs) <= MOST_CURVES else Cast.naming(list(distances)[:MOST_CURVES]),
            along=errors.along,
            values={name: distances.get(name) for name in runs},
            ylabel="distance",
            title="Each scheme's distance from its flow",
        )
    return panels


def _comparison_figure(
    comparison: Comparison,
    path: FilePath | None,
    show: Shown | None,
    slopes: ArrayLike,
    ax: AxesLike,
    against: str,
    time: str | None,
) -> Figure:
    title = comparison.problem.title
    is_crowded = len(comparison) > MOST_CURVES
    if show is not None:
        axis = abscissa(comparison._runs, against, time)
        panels = shown_panels(
            comparison._runs, comparison._yardstick, show, slopes, axis, ax, _best(comparison)
        )
    elif against != "time" or (is_crowded if ax is None else count_of(ax) == 1):
        panels = [error_panel(comparison, against, slopes, time)]
    else:
        panels = list(comparison_panels(comparison, slopes, time).values())
    if ax is not None or not is_crowded:
        return compose(panels, title, path, ax=ax)
    # A row for each family, and a column for each quantity.
    split = [list(by_family(comparison, panel).values()) for panel in panels]
    grid = [each for each in split if len(each) > 1]
    ordered = [panel for row in zip(*grid, strict=True) for panel in row]
    ordered += [each[0] for each in split if len(each) == 1]
    return compose(ordered, title, path, columns=len(grid) if len(grid) > 1 else None)
