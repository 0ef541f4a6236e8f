"""The hypotheses that theorems are made of, each judged on one problem."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._method.verdicts import Finding, Verdict
from .._outcomes import Status
from .._problems.posed import Posed
from .._schedules.schedule import Schedule, apply, retimed, values_at
from .._schedules.tail import tail_of
from .._solving.solution import Solution
from .._solving.solve import solve_posed
from ..bifunctions._kinds import Affine
from .assumptions import Properties
from .geometric import judge_pairs
from .pairs import Pairs

_TIMES = np.r_[0:200, np.geomspace(200, 1e12, 200).round()]


@dataclass(frozen=True, eq=False)
class Theorem:
    """`guarantees` is "iterates" or "averages": what converges if every hypothesis holds."""

    name: str
    hypotheses: list[Finding]
    conclusion: str
    guarantees: str = "iterates"
    remark: str = ""

    @property
    def verdict(self) -> Verdict:
        return Verdict.of_all(each.verdict for each in self.hypotheses)


# By exact class: a subclass may change the recursion, and then inherits no theorem.
THEOREMS: dict[type, Callable[[Any, "Facts"], list[Theorem]]] = {}


def theorems_for(*classes: type) -> Callable[[Any], Any]:
    def register(function: Any) -> Any:
        THEOREMS.update(dict.fromkeys(classes, function))
        return function

    return register


class Facts:
    """What is known of the problem. Each fact is worked out when a theorem first asks for it."""

    def __init__(self, constants: Posed, discrete: bool) -> None:
        self.constants, self.discrete = constants, discrete

    @functools.cached_property
    def _solution(self) -> Solution:
        return solve_posed(self.constants, self.constants.start)

    @functools.cached_property
    def solvable(self) -> Finding:
        solution = self._solution
        truth = True if solution.error_estimate < 1e-4 else None
        truth = False if solution.status in (Status.NO_SOLUTION, Status.UNBOUNDED) else truth
        return Finding(
            "a solution exists", Verdict.of(truth), f'`solve` gives the status "{solution.status}"'
        )

    def _properties(self, name: str, bifunction: Any) -> Properties:
        x = self._solution.x
        return Properties(name, bifunction, self.constants.region, [x] if np.isfinite(x).all() else [])

    @functools.cached_property
    def lower(self) -> Properties:
        split = self.constants.statement.second is not None
        return self._properties(
            "the first bifunction" if split else "the lower level", self.constants.statement.lower
        )

    @functools.cached_property
    def upper(self) -> Properties:
        return self._properties("the upper level", self.constants.statement.upper or Affine(0.0))

    @functools.cached_property
    def second(self) -> Properties:
        second = self.constants.second
        return Properties("the second bifunction", second.statement.lower, second.region, [])

    def geometric(self, step: Schedule, penalty: Schedule) -> Finding:
        pairs = Pairs(self.constants)
        report = judge_pairs(pairs, step, penalty, discrete=self.discrete, add_up=False)
        return Finding(
            "the geometric condition", report.verdict, report.reason.rstrip("."), False, report.witness
        )

    def sum_of(self, symbol: str, schedule: Schedule, *, finite: bool) -> Finding:
        tail = tail_of(schedule)
        truth = None if tail.summable is None else tail.summable == finite
        statement = f"{'Σ' if self.discrete else '∫'}{symbol} {'<' if finite else '='} ∞"
        return Finding(statement, Verdict.of(truth), f"{symbol} {tail.description}", tail.exact)


def _of_limits(
    statement: str, symbol: str, schedule: Schedule, test: Callable[[float, float], bool]
) -> Finding:
    tail = tail_of(schedule)
    truth = None if tail.liminf is None or tail.limsup is None else test(tail.liminf, tail.limsup)
    return Finding(statement, Verdict.of(truth), f"{symbol} {tail.description}", tail.exact)


def tends_to(symbol: str, schedule: Schedule, limit: float) -> Finding:
    def reached(low: float, high: float) -> bool:
        return bool(np.isclose(low, limit, rtol=1e-6, atol=0) and np.isclose(high, limit, rtol=1e-6, atol=0))

    return _of_limits(f"{symbol} → {'∞' if limit == np.inf else f'{limit:g}'}", symbol, schedule, reached)


def stays_positive(symbol: str, schedule: Schedule) -> Finding:
    return _of_limits(f"liminf {symbol} > 0", symbol, schedule, lambda low, _: low > 0)


def ends_below(symbol: str, schedule: Schedule, bound: float, bound_text: str) -> Finding:
    # A bound that is met only by rounding is not met.
    return _of_limits(
        f"limsup {symbol} < {bound_text}", symbol, schedule, lambda _, high: high < bound * (1 - 1e-12)
    )


def always(
    statement: str, schedule: Schedule, low: float = 0.0, high: float = np.inf, *, nondecreasing: bool = False
) -> Finding:
    """low ≤ value < high at every sampled n and in the limit."""
    values, tail = values_at(schedule, _TIMES), tail_of(schedule)
    rising = bool((np.diff(values) >= -1e-14 * np.abs(values[1:])).all())
    values = np.r_[values, [limit for limit in (tail.liminf, tail.limsup) if limit is not None]]
    least, most = float(values.min()), float(values.max())
    truth = low <= least and most < high * (1 - 1e-12) and (rising or not nondecreasing)
    detail = f"it is {least:.6g}" if least == most else f"it ranges from {least:.6g} to {most:.6g}"
    detail += ", and decreases" if nondecreasing and not rising else ""
    return Finding(statement, Verdict.of(truth), detail, tail.exact and (least == most or not truth))


def tracks(step: Schedule, penalty: Schedule) -> Finding:
    """β′/(βλ) → 0, with β′/β averaged over [t, 2t], where it does not cancel."""
    growth = apply("abs", apply("log", retimed(penalty, 2.0) / penalty)) / (np.log(2) * Schedule("n"))
    return tends_to("β′/(βλ)", growth / step, 0.0)
