"""The hypotheses on a method's schedules."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._base.arrays import TINY
from .._method.theorem import Finding, Verdict
from .._schedules.course import lag_of, mean_growth, one_later, times_to_test
from .._schedules.schedule import Schedule
from .._schedules.tail import Tail, tail_of

# Two values that differ by less than this share are one, so a bound that is met only by rounding is not met.
_SAME = 1e-12
# A limit is right if it is so to this share.
_CLOSE = 1e-6
# A bound that is approached like a logarithm is reached only far beyond the times that are tested closely.
FAR_TIMES = np.geomspace(1e13, 1e24, 23)


def end_of_excess(exceeds: Callable[[np.ndarray], np.ndarray], times: np.ndarray, discrete: bool) -> float:
    """The time from which `exceeds` is false. It is infinite if that is not within these times."""
    over = np.flatnonzero(exceeds(times))
    if not len(over):
        return 0.0
    if over[-1] == len(times) - 1:
        return np.inf
    finer = np.linspace(times[over[-1]], times[over[-1] + 1], 1025)
    finer = np.ceil(finer) if discrete else finer
    return float(finer[np.flatnonzero(exceeds(finer[:-1])).max(initial=0) + 1])


class ScheduleFacts:
    """The part of `Facts` that needs no problem."""

    discrete: bool

    def claim(self, statement: str, truth: bool | None, detail: str = "", exact: bool = True) -> Finding:
        """A finding of your own: the `statement`, its `truth` or None, its `detail`, and whether that is `exact`."""
        return Finding(statement, Verdict.of(truth), detail, exact)

    def _if_shown(self, statement: str, is_shown: bool, detail: str, exact: bool) -> Finding:
        """For a test that can confirm the statement, and never refute it."""
        return Finding(statement, Verdict.HOLDS if is_shown else Verdict.INCONCLUSIVE, detail, exact)

    def sum_of(self, symbol: str, schedule: Schedule, *, finite: bool) -> Finding:
        """The total of the `schedule` with this `symbol` is `finite`, or is not."""
        tail = tail_of(schedule, self.discrete)
        truth = None if tail.summable is None else tail.summable == finite
        statement = f"{'Σ' if self.discrete else '∫'}{symbol} {'<' if finite else '='} ∞"
        return self.claim(statement, truth, f"{symbol} {tail.description}", tail.exact)

    def square_summable(self, symbol: str, schedule: Schedule) -> list[Finding]:
        """The `schedule` with this `symbol` has an infinite total, and its square a finite one."""
        return [
            self.sum_of(symbol, schedule, finite=False),
            self.sum_of(f"{symbol}²", schedule**2, finite=True),
        ]

    def vanishes_slowly(self, symbol: str, schedule: Schedule) -> list[Finding]:
        """The `schedule` with this `symbol` tends to 0, with an infinite total."""
        return [self.tends_to(symbol, schedule, 0.0), self.sum_of(symbol, schedule, finite=False)]

    def _of_limits(
        self, statement: str, symbol: str, tail: Tail, test: Callable[[float, float], bool]
    ) -> Finding:
        truth = None if tail.liminf is None or tail.limsup is None else test(tail.liminf, tail.limsup)
        return self.claim(statement, truth, f"{symbol} {tail.description}", tail.exact)

    def _tends_to(self, symbol: str, tail: Tail, limit: float) -> Finding:
        statement = f"{symbol} → {'∞' if limit == np.inf else f'{limit:g}'}"
        return self._of_limits(
            statement, symbol, tail, lambda *ends: bool(np.allclose(ends, limit, _CLOSE, 0))
        )

    def _ends_below(self, symbol: str, tail: Tail, bound: float, text: str | None = None) -> Finding:
        statement = f"limsup {symbol} < {text or ('∞' if bound == np.inf else f'{bound:.6g}')}"
        return self._of_limits(statement, symbol, tail, lambda _, high: high < bound * (1 - _SAME))

    def tends_to(self, symbol: str, schedule: Schedule, limit: float) -> Finding:
        """The `schedule` with this `symbol` tends to `limit`, which may be infinite."""
        return self._tends_to(symbol, tail_of(schedule, self.discrete), limit)

    def stays_positive(self, symbol: str, schedule: Schedule) -> Finding:
        """The lower limit of the `schedule` with this `symbol` is positive."""
        tail = tail_of(schedule, self.discrete)
        return self._of_limits(f"liminf {symbol} > 0", symbol, tail, lambda low, _: low > 0)

    def ends_below(
        self,
        symbol: str,
        schedule: Schedule,
        bound: float,
        text: str | None = None,
        *,
        for_stability: bool = True,
    ) -> Finding:
        """The upper limit of the `schedule` with this `symbol` is below `bound`, which is shown as `text`.

        If the bound is `for_stability`, the report has a reservation for as long as it is exceeded.
        """
        finding = self._ends_below(symbol, tail_of(schedule, self.discrete), bound, text)
        if finding.verdict is not Verdict.HOLDS or bound == np.inf or not for_stability:
            return finding
        times = np.r_[times_to_test([schedule], self.discrete), FAR_TIMES]
        since = end_of_excess(lambda t: schedule.values(t) > bound * (1 + _SAME), times, self.discrete)
        return dataclasses.replace(finding, holds_from=since)

    def extremes(self, schedule: Schedule) -> tuple[float, float]:
        """The least and the greatest value of the `schedule`, its limits included."""
        values = schedule.values(times_to_test([schedule], self.discrete))
        tail = tail_of(schedule, self.discrete)
        values = np.r_[values, [each for each in (tail.liminf, tail.limsup) if each is not None]]
        return float(values.min()), float(values.max())

    def always(
        self,
        statement: str,
        schedule: Schedule,
        low: float = 0.0,
        high: float = np.inf,
        *,
        nondecreasing: bool = False,
    ) -> Finding:
        """The `statement` that `low` ≤ `schedule` < `high` always and in the limit, perhaps `nondecreasing`."""
        values = schedule.values(times_to_test([schedule], self.discrete))
        tail = tail_of(schedule, self.discrete)
        if np.isnan(values).any():
            return self.claim(statement, None, "it is not a number at some time", False)
        rising = bool((values[1:] >= values[:-1] - _SAME * np.abs(values[:-1])).all())
        limits = [each for each in (tail.liminf, tail.limsup) if each is not None]
        values = np.r_[values, [each for each in limits if np.isfinite(each) or high < np.inf]]
        least, most = float(values.min()), float(values.max())
        stays_below = most < high * (1 - _SAME) or high == np.inf
        truth = low <= least and stays_below and (rising or not nondecreasing)
        detail = f"it is {least:.6g}" if least == most else f"it ranges from {least:.6g} to {most:.6g}"
        detail += ", and decreases" if nondecreasing and not rising else ""
        return self.claim(statement, truth, detail, tail.exact and (least == most or not truth))

    def nondecreasing(self, symbol: str, schedule: Schedule) -> Finding:
        """The `schedule` with this `symbol` never falls."""
        return self.always(f"{symbol} is nondecreasing", schedule, -np.inf, nondecreasing=True)

    def is_constant(self, symbol: str, schedule: Schedule) -> Finding:
        """The `schedule` with this `symbol` is constant."""
        first = float(schedule.values(0.0))
        slack = max(1e3 * _SAME * abs(first), TINY)
        return self.always(f"{symbol} is constant", schedule, first - slack, first + slack)

    def growth(self, schedule: Schedule) -> Schedule:
        """The relative rate at which the `schedule` changes, averaged over [t, 2t]. It does not show a wobble."""
        return mean_growth(schedule)

    def following(self, schedule: Schedule) -> Schedule:
        """The `schedule` one iteration later."""
        return one_later(schedule)

    def changes_slowly(self, symbol: str, schedule: Schedule, scale: Schedule, bound: float = 0.0) -> Finding:
        """The relative change of the `schedule` over `scale`, written `symbol`, tends to 0 or ends below `bound`."""
        tail = lag_of(schedule, scale, self.discrete)
        return self._ends_below(symbol, tail, bound) if bound else self._tends_to(symbol, tail, 0.0)

    def tracks(self, step: Schedule, penalty: Schedule, *, bounded: bool = False) -> Finding:
        """β′/(βλ) tends to 0 for this `step` and `penalty`, or only stays `bounded`."""
        return self.changes_slowly("β′/(βλ)", penalty, step, np.inf if bounded else 0.0)

    def never_rushes(self, symbol: str, schedule: Schedule) -> Finding:
        """The `schedule` with this `symbol` does not gather its total in ever shorter bursts."""
        tail = tail_of(schedule, self.discrete)
        bounded = tail.limsup is not None and tail.limsup < np.inf
        # A formula with an exact tail is in the end monotone.
        is_shown = bounded or tail.exact or bool(tail.liminf)
        statement = f"{symbol} is bounded above or away from 0"
        return self._if_shown(statement, is_shown, f"{symbol} {tail.description}", tail.exact)
