"""The hypotheses that theorems are made of, each judged on one problem."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._method.theorem import Finding, Theorem, Verdict
from .._outcomes import Status
from .._problems import scales
from .._problems.posed import Posed
from .._schedules.schedule import Schedule, apply, exact_text
from .._schedules.tail import tail_of
from .._solving.solution import Solution
from .._solving.solve import solve_posed
from ..bifunctions import Affine
from .assumptions import Properties
from .geometric import judge_pairs
from .pairs import Pairs

_TIMES = np.r_[0:200, np.geomspace(200, 1e12, 200).round()]
# Two values that differ by less than this share are one, so a bound that is met only by rounding is not met.
_SAME = 1e-12
# A limit, or a force at a computed solution, is right if it is so to this share.
_CLOSE = 1e-6


class Facts:
    """What is known of one problem, for a method's `theorems`. Each fact is worked out when first asked for.

    In the methods below, `symbol` is how the `schedule` is written in the report.

    Attributes
    ----------
    lower, upper, second
        Findings about each level: `monotone`, `strongly_monotone`, `lipschitz`, `cocoercive`, `potential`,
        `affine`, `squared_distance`, `pseudomonotone` and `lipschitz_type`. `defined_outside` and `explicit`
        are lists, for a method that reads the level outside the domain.
    discrete : bool
        Whether the method is a scheme, so that totals are sums and not integrals.
    """

    def __init__(self, posed: Posed, discrete: bool) -> None:
        self._posed, self.discrete = posed, discrete
        self._conditions: dict[Any, Finding] = {}

    @functools.cached_property
    def _solution(self) -> Solution:
        return solve_posed(Posed(self._posed.statement, self._posed.start), self._posed.start)

    def _properties(self, name: str, bifunction: Any) -> Properties:
        return Properties(
            name, bifunction, self._posed.region, [self._solution.x] if self._solution._usable else []
        )

    @functools.cached_property
    def lower(self) -> Properties:
        statement = self._posed.statement
        return self._properties(
            "the first bifunction" if statement.second else "the lower level", statement.lower
        )

    @functools.cached_property
    def upper(self) -> Properties:
        return self._properties("the upper level", self._posed.statement.upper or Affine(0.0))

    @functools.cached_property
    def second(self) -> Properties:
        second = self._posed.second
        return Properties("the second bifunction", second.statement.lower, second.region, [])

    def constant(self, name: str) -> float:
        """The problem's constant of this `name`, as formulas have it: "L", "G", "mu", "D", "C", "C2" or "A"."""
        return float(self._posed(name))

    @property
    def lipschitz(self) -> float:
        """The lower level's Lipschitz constant, which is 0 for a constant operator."""
        return float(self._posed.lipschitz.value)

    def claim(self, statement: str, truth: bool | None, detail: str = "", exact: bool = True) -> Finding:
        """A finding of your own: the `statement`, its `truth` or None, its `detail`, and whether that is `exact`."""
        return Finding(statement, Verdict.of(truth), detail, exact)

    @functools.cached_property
    def solvable(self) -> Finding:
        """A solution exists."""
        status = self._solution.status
        truth = False if status in (Status.NO_SOLUTION, Status.UNBOUNDED) else self._solution._usable or None
        return self.claim("a solution exists", truth, f'`solve` gives the status "{status}"')

    @property
    def monotone(self) -> list[Finding]:
        """A solution exists, and both levels are monotone."""
        return [self.solvable, self.lower.monotone, self.upper.monotone]

    @property
    def unconstrained(self) -> Finding:
        """The domain is the whole space."""
        whole = self._posed.statement.domain._whole_space
        return self.claim("the domain is the whole space", whole, "it is" if whole else "it has constraints")

    @functools.cached_property
    def bounded(self) -> Finding:
        """The domain is bounded."""
        domain, n = self._posed.statement.domain, self._posed.dim
        directions = [np.ones(n), *np.random.default_rng(0).normal(size=(4, n))]
        truth = all(np.isfinite(domain.support(sign * each)) for each in directions for sign in (1, -1))
        detail = (
            "its support is finite in ten directions"
            if truth
            else "its support is infinite in some direction"
        )
        return self.claim("the domain is bounded", truth, detail, not truth or domain._bounds is not None)

    @functools.cached_property
    def vanishes_at_solution(self) -> Finding:
        """The lower level's operator is zero at the solution, so that the domain takes up no force."""
        statement, posed = "the lower level's operator vanishes at the solution", self._posed
        if not self._solution._usable:
            return self.claim(statement, None, "the solution is not known")
        force = float(np.linalg.norm(scales.parts_of(posed.statement.lower)(self._solution.x)))
        size = float(posed.lower_size) * max(self._solution._length, float(posed.length))
        vanishes = force <= _CLOSE * size
        return self.claim(statement, vanishes, f"its norm there is {0 if vanishes else force:.4g}")

    def geometric(self, step: Schedule, penalty: Schedule) -> Finding:
        """The geometric condition for this `step` and `penalty`."""
        key = exact_text(step), exact_text(penalty), tuple(map(id, step.callables + penalty.callables))
        if key not in self._conditions:
            report = judge_pairs(self._pairs, step, penalty, discrete=self.discrete, add_up=False)
            self._conditions[key] = Finding(
                "the geometric condition", report.verdict, report.reason.rstrip("."), False, report.witness
            )
        return self._conditions[key]

    @functools.cached_property
    def _pairs(self) -> Pairs:
        return Pairs(self._posed)

    def sum_of(self, symbol: str, schedule: Schedule, *, finite: bool) -> Finding:
        """The total of the `schedule` with this `symbol` is `finite`, or is not."""
        tail = tail_of(schedule)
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
        self, statement: str, symbol: str, schedule: Schedule, test: Callable[[float, float], bool]
    ) -> Finding:
        tail = tail_of(schedule)
        truth = None if tail.liminf is None or tail.limsup is None else test(tail.liminf, tail.limsup)
        return self.claim(statement, truth, f"{symbol} {tail.description}", tail.exact)

    def tends_to(self, symbol: str, schedule: Schedule, limit: float) -> Finding:
        """The `schedule` with this `symbol` tends to `limit`, which may be infinite."""
        statement = f"{symbol} → {'∞' if limit == np.inf else f'{limit:g}'}"
        return self._of_limits(
            statement, symbol, schedule, lambda *ends: bool(np.allclose(ends, limit, _CLOSE, 0))
        )

    def stays_positive(self, symbol: str, schedule: Schedule) -> Finding:
        """The lower limit of the `schedule` with this `symbol` is positive."""
        return self._of_limits(f"liminf {symbol} > 0", symbol, schedule, lambda low, _: low > 0)

    def ends_below(self, symbol: str, schedule: Schedule, bound: float, text: str | None = None) -> Finding:
        """The upper limit of the `schedule` with this `symbol` is below `bound`, which is shown as `text`."""
        statement = f"limsup {symbol} < {text or ('∞' if bound == np.inf else f'{bound:.6g}')}"
        return self._of_limits(statement, symbol, schedule, lambda _, high: high < bound * (1 - _SAME))

    def stable(self, symbol: str, schedule: Schedule, limit: float, *, cocoercive: bool = False) -> Finding:
        """The `schedule` with this `symbol` ends below `limit`/L. With `cocoercive`, 1/L is that constant."""
        inverse = self.lower.cocoercivity if cocoercive else 1 / self.lipschitz if self.lipschitz else np.inf
        if inverse == np.inf:  # the operator is constant
            return self.claim(f"limsup {symbol} < {limit:g}/L", True, "L = 0")
        return self.ends_below(symbol, schedule, limit * inverse, f"{limit:g}/L = {limit * inverse:.6g}")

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
        values, tail = schedule.values(_TIMES), tail_of(schedule)
        if np.isnan(values).any():
            return self.claim(statement, None, "it is not a number at some time", False)
        rising = bool((values[1:] >= values[:-1] - _SAME * np.abs(values[:-1])).all())
        limits = [
            each
            for each in (tail.liminf, tail.limsup)
            if each is not None and (np.isfinite(each) or high < np.inf)
        ]
        least, most = float(min(*values, *limits)), float(max(*values, *limits))
        truth = (
            low <= least and (most < high * (1 - _SAME) or high == np.inf) and (rising or not nondecreasing)
        )
        detail = f"it is {least:.6g}" if least == most else f"it ranges from {least:.6g} to {most:.6g}"
        detail += ", and decreases" if nondecreasing and not rising else ""
        return self.claim(statement, truth, detail, tail.exact and (least == most or not truth))

    def nondecreasing(self, symbol: str, schedule: Schedule) -> Finding:
        """The `schedule` with this `symbol` never falls."""
        return self.always(f"{symbol} is nondecreasing", schedule, -np.inf, nondecreasing=True)

    def is_constant(self, symbol: str, schedule: Schedule) -> Finding:
        """The `schedule` with this `symbol` is constant."""
        first = float(schedule.values(0.0))
        return self.always(
            f"{symbol} is constant", schedule, first * (1 - 1e3 * _SAME), first * (1 + 1e3 * _SAME)
        )

    def growth(self, schedule: Schedule) -> Schedule:
        """The relative rate at which the `schedule` changes, averaged over [t, 2t], where it does not cancel."""
        return apply("abs", apply("log", schedule.retimed(2.0) / schedule)) / (np.log(2) * Schedule("n"))

    def tracks(self, step: Schedule, penalty: Schedule, *, bounded: bool = False) -> Finding:
        """β′/(βλ) tends to 0 for this `step` and `penalty`, or only stays `bounded`."""
        lag = self.growth(penalty) / step
        return self.ends_below("β′/(βλ)", lag, np.inf) if bounded else self.tends_to("β′/(βλ)", lag, 0.0)

    def selecting(self, step: Schedule, penalty: Schedule) -> list[Finding]:
        """What any method needs to follow the Tikhonov path with this `step` and `penalty`."""
        endless = self.sum_of("λ", step, finite=False)
        return [*self.monotone, self.upper.strongly_monotone, endless, self.tends_to("β", penalty, np.inf)]

    def averages_and_iterates(self, name: str, hypotheses: list[Finding], **marks: str) -> list[Theorem]:
        """Two theorems with this `name` and these `marks`.

        The `hypotheses` give the averages, and with a strongly monotone upper level the iterates.
        """
        return [
            Theorem(name, hypotheses, "the λ-weighted averages converge to a solution", "averages", **marks),
            Theorem(
                f"{name}, with a strongly monotone upper level",
                [*hypotheses, self.upper.strongly_monotone],
                "x → the solution",
                **marks,
            ),
        ]
