"""The hypotheses that theorems are made of, each judged on one problem."""

import copy
import functools
from collections.abc import Hashable

import numpy as np

from .._base.outcomes import Status
from .._method.theorem import Finding, Theorem, Verdict
from .._method.two_parts import SmoothPart, takes_apart
from .._problems import scales
from .._problems.posed import Posed
from .._schedules.schedule import Schedule, exact_text
from .._solving.solution import Solution
from .._solving.solve import solve_posed
from ..bifunctions import Affine
from ..bifunctions._base import Bifunction
from .assumptions import Properties
from .gap.pairs import Pairs
from .geometric import judge_pairs
from .limits import ScheduleFacts

# A force at a computed solution is zero if it is so to this share.
_CLOSE = 1e-6
# It says nothing, so reports leave it out.
_NO_TERM = Finding("a nonsmooth term in the backward step is convex", Verdict.HOLDS, "there is none")


class Facts(ScheduleFacts):
    """What is known of one problem, for a method's `theorems`. Each fact is worked out when first asked for.

    In the methods below, `symbol` is how the `schedule` is written in the report.

    Attributes
    ----------
    lower, upper, second
        Findings about each level: `monotone`, `strongly_monotone`, `lipschitz`, `cocoercive`, `potential`,
        `affine`, `squared_distance`, `pseudomonotone`, `lipschitz_type` and `bounded_subgradients`.
        `defined_outside` and `explicit` are lists, for a method that reads the level outside the domain.
        `modulus` and `cocoercivity` are numbers, which are 0 where none is known, and `cocoercive_slope` is the
        inverse of the second. Where the method takes a lower level of two parts apart, `lower` is about its smooth
        part, and a theorem applies only if it lists `nonsmooth_term`.
    discrete : bool
        Whether the method is a scheme, so that totals are sums and not integrals.
    """

    def __init__(self, posed: Posed, discrete: bool, solution: Solution | None = None) -> None:
        self._posed = posed
        self.discrete = discrete
        self._known_solution = solution
        self._conditions: dict[Hashable, Finding] = {}
        # If these are the facts for a method that takes the lower level apart: those of the whole level.
        self._whole: Facts | None = None

    def __repr__(self) -> str:
        return f"<Facts for a {'scheme' if self.discrete else 'flow'} on {self._posed.problem!r}>"

    def _for(self, method: object) -> "Facts":
        """The facts as this method's theorems need them."""
        return (
            self._apart if self._whole is None and takes_apart(method, self._posed.statement.lower) else self
        )

    @functools.cached_property
    def _apart(self) -> "Facts":
        smooth = self._properties("the lower level's smooth part", SmoothPart(self._posed.statement.lower))
        # A convex term changes none of these.
        smooth.potential = self.lower.potential
        apart = copy.copy(self)
        apart._whole = self
        apart.lower = smooth
        return apart

    @functools.cached_property
    def _admission(self) -> Finding:
        assert self._whole is not None
        regular = self._whole.lower.bounded_subgradients
        # Without that, the sum of ∂h and the domain's normal cone need not be maximal. The proofs leave it open.
        statement = "the lower level's nonsmooth term is convex, with locally bounded subgradients"
        return self._if_shown(statement, regular.verdict is Verdict.HOLDS, regular.detail, regular.exact)

    @property
    def nonsmooth_term(self) -> Finding:
        """By listing this, a theorem says that it covers a term h in the backward step."""
        return _NO_TERM if self._whole is None else self._admission

    def _completed(self, hypotheses: list[Finding]) -> list[Finding]:
        """With the hypothesis that a theorem tacitly makes if it does not list `nonsmooth_term`."""
        if self._whole is None or self._admission in hypotheses:
            return [each for each in hypotheses if each is not _NO_TERM]
        tacit = self.claim(
            "the lower level is smooth", False, "it has a nonsmooth term, which this does not cover"
        )
        return [*hypotheses, tacit]

    @functools.cached_property
    def _solution(self) -> Solution:
        start = np.asarray(self._posed.start)
        return self._known_solution or solve_posed(Posed(self._posed.statement, start), start)

    def _properties(self, name: str, bifunction: Bifunction) -> Properties:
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
        """The problem's constant of this `name`, as formulas have it: "L", "G", "mu", "S", "D", "C", "C2" or "A"."""
        return float(self._posed.constant(name) if self._whole is None else self._posed.of_smooth_part(name))

    @property
    def lipschitz(self) -> float:
        """The lower level's Lipschitz constant, which is 0 for a constant operator."""
        return float(self._posed.lipschitz.value)

    @functools.cached_property
    def solvable(self) -> Finding:
        """A solution exists."""
        status = self._solution.status
        detail = f'`solve` gives the status "{status}"'
        if status in (Status.NO_SOLUTION, Status.UNBOUNDED):
            return self.claim("a solution exists", False, detail)
        return self._if_shown("a solution exists", self._solution._usable, detail, exact=True)

    @functools.cached_property
    def has_multiplier(self) -> Finding:
        """At the solution, a subgradient of the upper level is normal to the lower level's solutions."""
        statement = "the solution has a multiplier"
        regular = self.upper.bounded_subgradients
        if regular.verdict is Verdict.HOLDS:
            return self.claim(statement, True, "the upper level's subgradients are bounded", regular.exact)
        if not self._solution._usable:
            return self.claim(statement, None, "the solution is not known")
        force = scales.parts_of(self.upper.bifunction).forward(self._solution.x)
        finite = bool(np.isfinite(self._solution.multiplier).all() and np.isfinite(force).all())
        return self.claim(
            statement, finite, f"the one that `solve` finds is {'' if finite else 'not '}finite", False
        )

    @property
    def monotone(self) -> list[Finding]:
        """A solution exists and has a multiplier, and both levels are monotone."""
        return [self.solvable, self.has_multiplier, self.lower.monotone, self.upper.monotone]

    @property
    def strongly_monotone(self) -> list[Finding]:
        """The same, with a strongly monotone upper level."""
        return [*self.monotone, self.upper.strongly_monotone]

    @property
    def unconstrained(self) -> Finding:
        """The domain is the whole space."""
        whole = self._posed.statement.domain._whole_space
        return self.claim("the domain is the whole space", whole, "it is" if whole else "it has constraints")

    @functools.cached_property
    def bounded(self) -> Finding:
        """The domain is bounded."""
        domain = self._posed.statement.domain
        n = self._posed.dim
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
        statement = "the lower level's operator vanishes at the solution"
        posed = self._posed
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

    def stable(self, symbol: str, schedule: Schedule, limit: float, *, cocoercive: bool = False) -> Finding:
        """The `schedule` with this `symbol` ends below `limit`/L. With `cocoercive`, 1/L is that constant."""
        inverse = self.lower.cocoercivity if cocoercive else 1 / self.lipschitz if self.lipschitz else np.inf
        if inverse == np.inf:  # the operator is constant
            return self.claim(f"limsup {symbol} < {limit:g}/L", True, "L = 0")
        return self.ends_below(symbol, schedule, limit * inverse, f"{limit:g}/L = {limit * inverse:.6g}")

    def selecting(self, step: Schedule, penalty: Schedule) -> list[Finding]:
        """What any method needs to follow the Tikhonov path with this `step` and `penalty`."""
        endless = self.sum_of("λ", step, finite=False)
        return [*self.strongly_monotone, endless, self.tends_to("β", penalty, np.inf)]

    def by_gap(self, name: str, standing: list[Finding], step: Schedule, penalty: Schedule) -> Theorem:
        """The manual's Theorem C, for a method of this `name`, `step`, `penalty` and `standing` hypotheses."""
        hypotheses = [*standing, self.geometric(step, penalty), self.sum_of("λ", step, finite=False)]
        hypotheses += [] if self.discrete else [self.never_rushes("λ", step)]
        return Theorem(f"{name}, from the energy inequality", hypotheses, "x → the solution", basis="proved")

    def by_tracking(self, name: str, standing: list[Finding], step: Schedule, penalty: Schedule) -> Theorem:
        """The manual's Theorem B, for a method of this `name`, `step`, `penalty` and `standing` hypotheses."""
        hypotheses = [
            *standing,
            self.upper.bounded_subgradients,
            self.sum_of("λ", step, finite=False),
            self.ends_below("λ", step, np.inf),
            self.tends_to("β", penalty, np.inf),
            self.tracks(step, penalty),
        ]
        return Theorem(
            f"{name}, by tracking the Tikhonov path", hypotheses, "x → the solution", basis="proved"
        )

    def by_vanishing(self, name: str, standing: list[Finding], step: Schedule, symbol: str = "λ") -> Theorem:
        """The manual's Theorem A for the method of this `name`, whose upper `step` is written `symbol`.

        `standing` has what its descent inequality needs, and that its lower step stays positive.
        """
        hypotheses = [*standing, self.upper.bounded_subgradients, *self.vanishes_slowly(symbol, step)]
        return Theorem(f"{name}, with a vanishing upper step", hypotheses, "x → the solution", basis="proved")

    def by_descent(
        self, name: str, standing: list[Finding], step: Schedule, penalty: Schedule
    ) -> list[Theorem]:
        """Theorems B and A for the method of this `name`, `step` and `penalty`, under the `standing` hypotheses."""
        return [
            self.by_tracking(name, standing, step, penalty),
            self.by_vanishing(name, [*standing, self.stays_positive("λβ", step * penalty)], step),
        ]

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
