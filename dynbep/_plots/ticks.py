"""Ticks whose labels do not touch, at any size of axes and font. This module imports Matplotlib."""

import re
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

# A range of less than this ratio may hold one power of ten or none, so other numbers are labelled too.
_NARROW = 100.0
# Numbers in between are shorter in full than with an exponent.
_PLAIN = (1e-3, 1e5)
# The width of a digit, and the least room between two labels, in sizes of the font.
_DIGIT = 0.65
_GAP = 0.8
_MOST = 9


class _LogLabels(ticker.Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        low, high = sorted(cast(Axis, self.axis).get_view_interval())
        if high < _NARROW * low and _PLAIN[0] <= low and high < _PLAIN[1]:
            return f"{x:.10g}"
        digits, exponent = f"{x:.9e}".split("e")
        factor = "" if float(digits) == 1 else rf"{float(digits):.10g}\times"
        return rf"$\mathdefault{{{factor}10^{{{int(exponent)}}}}}$"


class _Spaced(ticker.Locator):
    """The finest round numbers whose labels have room, chosen anew whenever the axis is drawn."""

    def __init__(self, default: ticker.Locator) -> None:
        self._default = default

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        return self._default.nonsingular(v0, v1)

    def _candidates(self, axis: Axis, low: float, high: float) -> Iterator[Sequence[float]]:
        if axis.get_scale() == "symlog":
            top = np.log10(max(-low, high, 10.0))
            for stride in range(1, int(top) + 1):
                sizes = 10 ** np.arange(stride, top + 1e-9, stride)
                yield [*-sizes[::-1], 0.0, *sizes]
        elif axis.get_scale() == "log" and high >= _NARROW * low:
            powers = np.arange(np.ceil(np.log10(low)), np.floor(np.log10(high)) + 1)
            for stride in range(1, len(powers) + 1):
                yield list(10 ** powers[powers % stride == 0])
        elif axis.get_scale() == "log" and high >= 10 * low:
            for digits in ((1, 2, 5), (1, 3), (1,)):
                yield ticker.LogLocator(subs=digits, numticks=_MOST).tick_values(low, high)
        else:
            for bins in range(_MOST - 2, 0, -1):
                yield ticker.MaxNLocator(bins, steps=[1, 2, 5, 10], min_n_ticks=1).tick_values(low, high)

    def _has_room(self, axis: Axis, ticks: list[float]) -> bool:
        is_horizontal = axis is axis.axes.xaxis
        scaled = axis.get_transform().transform(np.r_[axis.get_view_interval(), ticks])
        length = axis.axes.bbox.width if is_horizontal else axis.axes.bbox.height
        places = length * scaled[2:] / (scaled[1] - scaled[0])
        font = float(axis.majorTicks[0].label1.get_fontsize()) * axis.axes.figure.dpi / 72
        size = 1.0
        if is_horizontal:
            labels = axis.get_major_formatter().format_ticks(ticks)
            size = _DIGIT * max(len(re.sub(r"\\mathdefault|[${}^]|times", "", each)) for each in labels)
        return bool(np.abs(np.diff(places)).min() >= (size + _GAP) * font)

    def __call__(self) -> Sequence[float]:
        axis = cast(Axis, self.axis)
        low, high = sorted(axis.get_view_interval())
        ticks: list[float] = []
        for candidate in self._candidates(axis, low, high):
            ticks = [each for each in candidate if low <= each <= high]
            if len(ticks) < 2 or (len(ticks) <= _MOST and self._has_room(axis, ticks)):
                return ticks
        return ticks[:1]


def space_ticks(axes: Axes) -> None:
    """Matplotlib's own crowd a short logarithmic axis, and a horizontal one with long numbers. Chosen ticks stay."""
    for axis in (axes.xaxis, axes.yaxis):
        default = axis.get_major_locator()
        if isinstance(default, ticker.LogLocator):
            axis.set_major_locator(_Spaced(default))
            axis.set_major_formatter(_LogLabels())
            axis.set_minor_formatter(ticker.NullFormatter())
        elif isinstance(default, ticker.SymmetricalLogLocator) or (
            isinstance(default, ticker.AutoLocator) and axis is axes.xaxis
        ):
            axis.set_major_locator(_Spaced(default))
