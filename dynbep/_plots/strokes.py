"""A run as a line, an ensemble as thin lines under its summary and band, and the rest in grey."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._checks.drawn import Axes
from .._experiments.ensembles import BAND, Summary, summarize
from .canvas import labels_in
from .cast import Cast, Role

# Its two coordinates.
Curve = tuple[np.ndarray, np.ndarray]

KEY = "#555555"
_FAINT: dict[str, Any] = {"color": "#d8d8d8", "linewidth": 0.6, "zorder": 1.5}
_BAND_ALPHA = 0.22
# So many lines of an ensemble are drawn in full colour. More are drawn lighter, so that their density shows.
_SOLID = 10


def add_key(axes: Axes, label: str, **style: Any) -> None:
    """A line of the legend that stands for several things, unless it is there already."""
    if label not in labels_in(axes).values():
        axes.plot([], [], label=label, **style)


def _bundle(axes: Axes, curves: Iterable[Curve], **style: Any) -> None:
    """One artist for them all, which is far quicker than a line for each."""
    from matplotlib.collections import LineCollection

    if lines := [np.column_stack(curve) for curve in curves]:
        axes.add_collection(LineCollection(lines, **style), autolim=False)
        axes.update_datalim(np.concatenate(lines))
        axes.autoscale_view()


def summary_of(cast: Cast, role: Role, curves: Mapping[str, Curve]) -> Summary | None:
    if cast.summary is None or len(role.runs) == 1:
        return None
    nothing = np.zeros(0), np.zeros(0)
    times, values = zip(*(curves.get(name, nothing) for name in role.runs), strict=True)
    return summarize(times, values, cast.summary)


def label_of(cast: Cast, role: Role, summary: Summary | None) -> str:
    """It says so if the summary has lost runs on its way."""
    size = len(role.runs)
    if size == 1:
        return role.name
    if summary is None:
        return f"{role.name}, {size} runs"
    left = summary.runs[np.isfinite(summary.center)]
    loss = " (too few have values)" if not len(left) else f" ({left[-1]} at its end)" * int(left[-1] < size)
    return f"{role.name}, {str(cast.summary).replace('_', ' ')} of {size}{loss}"


def draw_role(
    axes: Axes,
    cast: Cast,
    role: Role,
    curves: Mapping[str, Curve],
    center: Curve | None = None,
    **changes: Any,
) -> None:
    """`center` is the summary's curve, and `changes` are made to the role's style."""
    from matplotlib.patheffects import withStroke

    names = [name for name in cast.sample(role.runs) if name in curves]
    if len(role.runs) == 1:
        for name in names:
            role.plot(axes, *curves[name], **({"zorder": 3} if cast.summary else {}) | changes)
        return
    style = role.style | changes
    if center is not None:
        thin = {"linewidth": 0.4, "alpha": 0.5 if cast.numbers else 0.13}
        # A white edge lifts it off its own runs, in grey too.
        edge = withStroke(linewidth=2.6, foreground="white")
        changes = {"linewidth": 1.6, "zorder": 3, "path_effects": [edge]} | changes
    else:
        thin = {"linewidth": 0.9, "alpha": 1 if cast.numbers else min(1, (_SOLID / len(role.runs)) ** 0.4)}
        changes["marker"] = ""
    if names:
        color = cast.colors(names) if cast.numbers else style["color"]
        lines = (curves[name] for name in names)
        _bundle(axes, lines, color=color, linestyle=[style["linestyle"]], zorder=1.7, **thin)
    role.plot(axes, *(center or ([], [])), **changes)


def draw_band(axes: Axes, role: Role, t: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    axes.fill_between(t, low, high, color=role.style["color"], alpha=_BAND_ALPHA, linewidth=0, zorder=1.6)
    axes.plot(t, low, t, high, color=role.style["color"], linewidth=0.4)


def add_band_key(axes: Axes, cast: Cast) -> None:
    if cast.summary and cast.has_ensembles:
        label = f"{BAND[0]:.0%} to {BAND[1]:.0%} quantiles"
        add_key(axes, label, color=KEY, alpha=_BAND_ALPHA, linewidth=6, solid_capstyle="butt")


def draw_others(axes: Axes, cast: Cast, curves: Mapping[str, Curve], label: str | None = None) -> None:
    named = {name for runs in cast.groups.values() for name in runs}
    if others := [curve for name, curve in curves.items() if name not in named]:
        _bundle(axes, others, **_FAINT)
        add_key(axes, label or f"{len(others)} other{'s' * (len(others) > 1)}", **_FAINT)
