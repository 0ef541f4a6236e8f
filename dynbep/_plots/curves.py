"""Curves of a quantity, with reference slopes and the floor of rounding."""

from dataclasses import dataclass

import numpy as np

from .._base.arguments import as_array
from .._base.arrays import ArrayLike
from .._checks.drawn import Axes
from .._experiments.ensembles import aligned
from .._experiments.rate import floor_of
from .canvas import LONG_LABEL, labels_in, legend, legend_below, say
from .cast import Cast, Role
from .series import Abscissa
from .strokes import (
    KEY,
    Curve,
    add_band_key,
    add_key,
    draw_band,
    draw_others,
    draw_role,
    label_of,
    summary_of,
)

# A diverging run leaves the picture this far above where the curves begin, and a vanishing one this far below.
_HEADROOM = 1e3
_DEPTH = 1e-36
# A curve may leave the picture if it ends further below the median one than so many times that one's own fall,
# and than so many decades.
_FURTHER = 1.25
_LEAST_DECADES = 3.0
# More long labels than this would hide the curves.
_SHORT_LEGEND = 3
_UNRESOLVED = "not resolved beyond"


@dataclass(frozen=True, eq=False, kw_only=True)
class Curves:
    """A panel of curves, without the runs whose values are None.

    `bounds` are drawn thin above their curves. With `signed`, the vertical axis is linear.
    """

    cast: Cast
    along: Abscissa
    values: dict[str, np.ndarray | None]
    ylabel: str
    title: str
    floor: float = 0.0
    slopes: ArrayLike = ()
    bounds: dict[str, np.ndarray] | None = None
    signed: bool = False

    def _visible(self, x: np.ndarray, y: np.ndarray) -> Curve:
        drawn = self.along.shows(x) & np.isfinite(y) & ((y > 0) | self.signed)
        x, y = x[drawn], y[drawn]
        return x, y if self.signed else np.maximum(y, _DEPTH * y[:3].max(initial=0.0))

    def _draw_bound(self, axes: Axes, role: Role, whole: dict[str, Curve]) -> None:
        """An ensemble's is the highest of its runs'."""
        bounds = self.bounds or {}
        if not all(name in bounds for name in role.runs):
            return
        times, table = aligned([whole[name][0] for name in role.runs], [bounds[name] for name in role.runs])
        bound, color = np.fmax.reduce(table), role.style["color"]
        axes.plot(times, bound, color=color, linewidth=0.6)
        if len(role.runs) == 1:
            axes.fill_between(*whole[role.runs[0]], bound, color=color, alpha=0.12, linewidth=0)

    def __call__(self, axes: Axes) -> None:
        cast = self.cast
        whole = {
            name: (self.along.values[name][: len(y)], y if self.signed else np.maximum(y, 0))
            for name, y in self.values.items()
            if y is not None
        }
        points = {name: curve for name, each in whole.items() if len((curve := self._visible(*each))[0])}
        axes.set(xlabel=self.along.label, ylabel=self.ylabel)
        axes.set_title(self.title, parse_math=False)
        if not points:
            say(axes, "Nothing to draw: the values are zero or unknown.")
            return
        roles = cast.roles(axes, len(labels_in(axes)))
        summaries = {role.name: each for role in roles if (each := summary_of(cast, role, whole))}
        centers = {name: self._visible(each.t, each.center) for name, each in summaries.items()}
        hidden = {name for role in roles for name in set(role.runs) - set(cast.sample(role.runs))}
        drawn = [curve for name, curve in points.items() if name not in hidden]
        drawn = drawn + [curve for curve in centers.values() if len(curve[0])] or list(points.values())
        # What the user has drawn already must stay in view.
        limits = None if self.signed or axes.lines else _limits([y for _, y in drawn])
        self.along.set_up(axes)
        axes.set_yscale("linear" if self.signed else "log")
        unresolved = []  # the last point of each lone curve whose run goes on without resolving it
        for role in roles:
            if not (curves := [points[name] for name in role.runs if name in points]):
                continue
            summary, center = summaries.get(role.name), centers.get(role.name)
            label = label_of(cast, role, summary)
            least = min(y.min(initial=np.inf) for _, y in ([center] if center else curves))
            leaves = limits is not None and least < limits[0]
            draw_role(axes, cast, role, points, center, label=label + f" (to {least:.0e})" * bool(leaves))
            if summary is not None:
                # A quantile of 0 has no place on a logarithmic axis.
                bottom = -np.inf if self.signed else min(y.min() for _, y in curves)
                rows = self.along.shows(summary.t)
                draw_band(
                    axes, role, summary.t[rows], *np.maximum([summary.low, summary.high], bottom)[:, rows]
                )
            if len(role.runs) == 1 and np.isnan(whole[role.runs[0]][1][-1]):
                unresolved.append([each[-1] for each in curves[0]])
            self._draw_bound(axes, role, whole)
        draw_others(axes, cast, points)
        add_band_key(axes, cast)
        if unresolved:
            label = "" if _UNRESOLVED in labels_in(axes).values() else _UNRESOLVED
            axes.plot(*np.transpose(unresolved), "k|", markersize=9, label=label)
        if self.bounds:
            add_key(axes, "bound", color=KEY, linewidth=0.6)
        if limits is not None:
            axes.set_ylim(*limits)
        if not self.signed:
            _reference_lines(axes, drawn, self.slopes, self.along)
            _shade_rounding(axes, [(x + self.along.offset, y) for x, y in drawn], self.floor)
        axes.grid(alpha=0.25, linewidth=0.5)
        lengths = [len(label) for label in labels_in(axes).values()]
        is_long = len(lengths) > _SHORT_LEGEND and max(lengths) > LONG_LABEL
        # Matplotlib does not look at an ensemble's lines when it places a legend.
        (legend_below if is_long or cast.has_ensembles else legend)(axes)


def _limits(curves: list[np.ndarray]) -> tuple[float, float] | None:
    """The range of the bulk of the curves, or None if that shows them all."""
    lows = np.log10([y.min() for y in curves])
    highs = np.log10([y.max() for y in curves])
    start = np.log10(max(y[:3].max() for y in curves))
    reach = max(_FURTHER * (start - np.median(lows)), _LEAST_DECADES)
    low = lows[lows >= np.median(lows) - reach].min() if len(curves) > 2 else lows.min()
    high = highs.max() if highs.max() < start + 2 * np.log10(_HEADROOM) else start + np.log10(_HEADROOM)
    if (low, high) == (lows.min(), highs.max()):
        return None
    margin = 0.05 * (high - low) + 0.2
    return 10 ** (low - margin), 10 ** (high + margin)


def _reference_lines(axes: Axes, curves: list[Curve], slopes: ArrayLike, along: Abscissa) -> None:
    """Each begins a little above the median curve, and covers the last third of the axis. A linear one bends it."""
    if not np.size(slopes):
        return
    ends = np.array([(x[0], x[-1]) for x, _ in curves])
    times = (np.geomspace if along.is_log else np.linspace)(ends.min(), ends.max(), 91)[60:]
    heights = [y[x >= times[0]].max() for x, y in curves if x[-1] >= times[0]]
    lift = 8 if along.is_log else 2  # a short run falls by less
    height = min(lift * np.quantile(heights, 0.75, method="higher"), axes.get_ylim()[1])
    # On a linear axis they would not part enough for their labels, so each flatter one begins higher.
    step = 1.0 if along.is_log else np.exp(0.15 * np.ptp(np.log(axes.get_ylim())))
    for k, r in enumerate(np.sort(np.atleast_1d(as_array(slopes, "slopes")))[::-1]):
        line = height * step**k * ((times + along.offset) / (times[0] + along.offset)) ** -r
        axes.plot(times, line, color="black", linewidth=0.5, zorder=1)
        text, end = f"${along.symbol}^{{{-r:g}}}$", (times[-1], line[-1])
        # The longer label of a linear axis stands above its line, where it takes no width from the panel.
        at, shift, va = (end, (2, 0), "center") if along.is_log else ((times[0], line[0]), (4, 1), "bottom")
        axes.annotate(text, at, shift, textcoords="offset points", va=va, fontsize=8)


def _shade_rounding(axes: Axes, curves: list[Curve], floor: float) -> None:
    noise = max(floor, *(floor_of(x, y) for x, y in curves))
    if max(min(y.min() for _, y in curves), axes.get_ylim()[0]) >= 10 * noise:
        return
    bottom = min(axes.get_ylim()[0], noise / 10)
    axes.axhspan(bottom, noise, color="#e3e3e3", linewidth=0, zorder=0)
    axes.text(0.02, 0.01, "rounding", transform=axes.transAxes, va="bottom", fontsize=7, color="#555555")
    axes.set_ylim(bottom=bottom)
