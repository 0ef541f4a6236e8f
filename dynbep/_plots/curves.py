"""Curves on logarithmic axes, with reference slopes and the floor of rounding."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base.arguments import as_array
from .._base.arrays import ArrayLike
from .._checks.drawn import Axes
from .._experiments.rate import floor_of
from .canvas import FAINT, LONG_LABEL, labels_in, legend, legend_below, line_style, say
from .series import Abscissa, best_few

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
    """A panel of curves. A run with None keeps its place, so that it has one style in every panel.

    Those in `focus` are drawn in their styles and named, over the others in grey. `bounds` are drawn thin above
    their curves. With `signed`, the vertical axis is linear.
    """

    along: Abscissa
    values: dict[str, np.ndarray | None]
    ylabel: str
    title: str
    floor: float = 0.0
    slopes: ArrayLike = ()
    focus: Sequence[str] | None = None
    bounds: dict[str, np.ndarray] | None = None
    signed: bool = False

    def _points(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        points = {}
        for name, values in self.values.items():
            if values is None:
                continue
            x = self.along.values[name][: len(values)]
            drawn = (x > 0) & np.isfinite(values) & ((values > 0) | self.signed)
            if drawn.any():
                y = values[drawn]
                points[name] = x[drawn], y if self.signed else np.maximum(y, _DEPTH * y[:3].max())
        return points

    def __call__(self, axes: Axes) -> None:
        points = self._points()
        earlier = len(labels_in(axes))
        axes.set(xlabel=self.along.label, ylabel=self.ylabel)
        axes.set_title(self.title, parse_math=False)
        if not points:
            say(axes, "Nothing to draw: the values are zero or unknown.")
            return
        focus = self.focus or best_few(
            {name: points[name][1][-1] if name in points else np.nan for name in self.values}
        )
        # What the user has drawn already must stay in view.
        limits = None if self.signed or axes.lines else _limits([y for _, y in points.values()])
        axes.set(xscale="log", yscale="linear" if self.signed else "log")
        unresolved = []  # the last point of each curve whose run goes on without resolving it
        for index, name in enumerate(focus, earlier):
            if name not in points:
                continue
            (x, y), values, style = points[name], np.asarray(self.values[name]), line_style(index)
            leaves = limits is not None and y.min() < limits[0]
            axes.plot(x, y, label=f"{name} (to {y.min():.0e})" if leaves else name, **style)
            unresolved += [(x[-1], y[-1])] if np.isnan(values[-1]) else []
            if self.bounds and name in self.bounds:
                times, bound = self.along.values[name], self.bounds[name]
                axes.plot(times, bound, color=style["color"], linewidth=0.6)
                axes.fill_between(times, values, bound, color=style["color"], alpha=0.12, linewidth=0)
        others = [points[name] for name in points if name not in focus]
        label = f"{len(others)} other{'s' * (len(others) > 1)}"
        for position, (x, y) in enumerate(others):  # they share one line of the legend
            axes.plot(x, y, label="" if position else label, **FAINT)
        if unresolved:
            label = "" if _UNRESOLVED in labels_in(axes).values() else _UNRESOLVED
            axes.plot(*np.transpose(unresolved), "k|", markersize=9, label=label)
        if self.bounds:
            axes.plot([], [], color="#555555", linewidth=0.6, label="bound")
        if limits is not None:
            axes.set_ylim(*limits)
        if not self.signed:
            _reference_lines(axes, list(points.values()), self.slopes, self.along.symbol)
            _shade_rounding(axes, list(points.values()), self.floor)
        axes.grid(alpha=0.25, linewidth=0.5)
        lengths = [len(label) for label in labels_in(axes).values()]
        (legend_below if len(lengths) > _SHORT_LEGEND and max(lengths) > LONG_LABEL else legend)(axes)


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


def _reference_lines(
    axes: Axes, curves: list[tuple[np.ndarray, np.ndarray]], slopes: ArrayLike, symbol: str
) -> None:
    """Each begins a little above the median curve, and covers the last third of the axis."""
    if not np.size(slopes):
        return
    ends = np.array([(x[0], x[-1]) for x, _ in curves])
    first = ends.min() ** (1 / 3) * ends.max() ** (2 / 3)
    last = ends.max()
    heights = [y[x >= first].max() for x, y in curves if x[-1] >= first]
    height = min(8 * np.quantile(heights, 0.75, method="higher"), axes.get_ylim()[1])
    for r in np.atleast_1d(as_array(slopes, "slopes")):
        end = height * (last / first) ** -r
        axes.plot([first, last], [height, end], color="black", linewidth=0.5, zorder=1)
        axes.annotate(
            f"${symbol}^{{{-r:g}}}$", (last, end), (2, 0), textcoords="offset points", va="center", fontsize=8
        )


def _shade_rounding(axes: Axes, curves: list[tuple[np.ndarray, np.ndarray]], floor: float) -> None:
    noise = max(floor, *(floor_of(x, y) for x, y in curves))
    if max(min(y.min() for _, y in curves), axes.get_ylim()[0]) >= 10 * noise:
        return
    bottom = min(axes.get_ylim()[0], noise / 10)
    axes.axhspan(bottom, noise, color="#e3e3e3", linewidth=0, zorder=0)
    axes.text(0.02, 0.01, "rounding", transform=axes.transAxes, va="bottom", fontsize=7, color="#555555")
    axes.set_ylim(bottom=bottom)
