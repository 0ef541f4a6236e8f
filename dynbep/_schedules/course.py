"""A schedule on its way to the limit: where to read it, and how fast it changes."""

import numpy as np

from .._base.arrays import ROUNDING
from .._base.searches import fitted_power
from . import formula, series
from .landmarks import landmarks
from .schedule import Schedule, apply, from_tree, tree_of, values_at
from .tail import Tail, tail_of

_LAST = 1e12
_LATER = np.geomspace(512, _LAST, 256).round()
_WHOLE_TIMES = np.unique(np.r_[0:512, (_LATER[:, None] + np.arange(3)).ravel()])
# The fractions are no divisors of 1, so that a wave of whole period cannot hide between them.
_ALL_TIMES = np.unique(np.r_[_WHOLE_TIMES, np.arange(0, 16, 0.0317), _WHOLE_TIMES + 0.2371, _LATER + 0.618])
# Beyond these decades, the change of a power of n in one step is lost in rounding.
_DECADES = 10.0 ** np.arange(4, 10)
_INSTANT = 0.01
# A fitted exponent below this is that of a constant.
_LEVEL = 0.02


def times_to_test(schedules: list[Schedule], discrete: bool) -> np.ndarray:
    """Times t from 0 to 10¹², with those at which a schedule jumps or turns. A scheme has whole times only."""
    found = [landmarks(each, 0.0, _LAST) for each in schedules]
    marks = np.concatenate([np.zeros(0), *found])
    if discrete:
        return np.union1d(_WHOLE_TIMES, np.r_[np.floor(marks), np.ceil(marks)])
    between = (marks[1:] + marks[:-1]) / 2
    return np.union1d(_ALL_TIMES, np.r_[marks, marks * (1 - 1e-9), between])


def one_later(schedule: Schedule) -> Schedule:
    def shifted(leaf: formula.Tree) -> formula.Tree:
        return ("+", leaf, ("number", 1.0)) if leaf in (("name", "n"), ("name", "t")) else leaf

    return from_tree(formula.rewrite(tree_of(schedule), shifted), schedule.clock)


def mean_growth(schedule: Schedule) -> Schedule:
    """|s′/s|, averaged over [t, 2t]."""
    return apply("abs", apply("log", schedule.retimed(2.0) / schedule)) / (np.log(2) * Schedule("n"))


def lag_of(schedule: Schedule, scale: Schedule, discrete: bool) -> Tail:
    """The tail of |s′/s|/scale, with s′ read at each time. A scheme has differences in its place."""
    if series.has_expansion(tree_of(schedule)):  # its slope is in the end monotone, so the mean has its order
        return tail_of(mean_growth(schedule) / scale, discrete)
    width = 1.0 if discrete else _INSTANT
    times = _DECADES[:, None] * np.geomspace(1, 10, 97)
    times = np.round(times) if discrete else times
    times = np.c_[times, _steepest(schedule, times, width)]
    with np.errstate(all="ignore"):
        change = np.abs(np.log(values_at(schedule, times + width) / values_at(schedule, times)))
        peaks = np.max(np.where(change < ROUNDING, 0.0, change) / width / values_at(scale, times), axis=1)
    if not np.isfinite(peaks).all():
        return Tail(False, None, None, None, "is not a number far out")
    if not peaks[-2:].any():
        return Tail(False, 0.0, 0.0, True, "vanishes far out")
    seen = peaks > 0
    power = fitted_power(_DECADES[seen], peaks[seen]) if seen.sum() > 1 else 0.0
    limit = 0.0 if power < -_LEVEL else np.inf if power > _LEVEL else float(peaks.max())
    return Tail(False, limit, limit, None, f"has peaks that go as n^{power:.3f}")


def _steepest(schedule: Schedule, times: np.ndarray, width: float) -> np.ndarray:
    """For each row of times, where the schedule changes most within `width`. Halving finds a jump."""
    rows = np.arange(len(times))
    while True:
        with np.errstate(all="ignore"):
            changes = np.abs(np.diff(np.log(np.abs(values_at(schedule, times))), axis=1))
        k = changes.argmax(axis=1)
        low = times[rows, k]
        high = times[rows, k + 1]
        if (high - low <= width).all():
            return low
        middle = (low + high) / 2
        times = np.c_[low, np.floor(middle) if width == 1 else middle, high]
        times[:, 1] = np.where(times[:, 1] > low, times[:, 1], high)
