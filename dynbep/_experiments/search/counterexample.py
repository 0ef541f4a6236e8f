"""A problem on which a scheme diverges or stalls, and the theorems that it refutes."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.arguments import as_positive
from ..._base.arrays import ROUNDING, Array
from ..._base.outcomes import DynbepWarning, Status
from ..._checks.drawn import Drawn
from ..._checks.facts import Facts
from ..._checks.hypotheses import theorems_of
from ..._checks.start import starts_unstably
from ..._jax.entry import entry_point
from ..._method.scheme import Scheme
from ..._method.theorem import Verdict
from ..._problems.posed import pose
from ..._problems.problems import Problem
from ..._problems.structure import Structure
from ..._running.iterate import iterate
from ..._running.trajectory import Trajectory
from .family import lower_values, real_problem, require_numbers, upper_values, with_unit_constants
from .plane import radii

_ENDS = [100, 1000, 10_000, 100_000]
# A run that has been this far from the solution has overflowed, for all purposes.
_OVERFLOW = 1e100
# It diverges if it ends beyond the first, and has grown by the second in the last decade.
_FAR = 10.0
_GROWTH = 1.5
# It stalls if it ends beyond the first, and the falls of log ‖x‖ shrink by a steady ratio below the second.
_AWAY = 1e-3
_SHRINKING = 0.8
_STEADY = 0.05
# A fall of log ‖x‖ below this is rounding.
_STILL = 1e-10


@dataclass(frozen=True, eq=False, repr=False)
class Counterexample(Drawn):
    """The result of `find_counterexample`. The problem's only solution is 0.

    Its `plot` draws the path, and its distance from the solution.

    Attributes
    ----------
    kind : {"diverges", "stalls"}
    problem : BilevelProblem or EquilibriumProblem
        It has its start, so `iterate(problem, scheme)` shows the failure again.
    trajectory : Trajectory
        That run, over 100,000 steps or until it overflows.
    b, a : complex
        What B and A^g multiply by, with the first two unknowns read as a complex number.
    limit : float
        What ‖x‖ tends to. For a stall it is extrapolated.
    refuted : list of str
        The names of the scheme's theorems that say x converges, and whose hypotheses all hold here.
    """

    kind: str
    problem: Problem
    trajectory: Trajectory
    b: complex
    a: complex
    limit: float
    refuted: list[str]

    def _text(self) -> str:
        run = self.trajectory
        last = _norms(self.trajectory.final)[0]
        ending = f", and tends to about {self.limit:.6g}" if self.kind == "stalls" else ""
        lines = [
            f"Counterexample: {run.method} {self.kind} for {self.problem.title}, as complex numbers",
            f"  The only solution is 0. From ‖x‖ = 1, after {run.t[-1]:,} steps ‖x‖ = {last:.6g}{ending}.",
        ]
        return "\n".join(
            [*lines, *(f"  Refuted, since its hypotheses hold: {name}" for name in self.refuted)]
        )


class _Fates(NamedTuple):
    diverges: np.ndarray
    stalls: np.ndarray
    is_still: np.ndarray
    limit: np.ndarray


def _norms(points: Array) -> np.ndarray:
    return np.hypot.reduce(np.atleast_2d(points), axis=1)


def _fates(last: np.ndarray, overflowed: np.ndarray | bool) -> _Fates:
    """`last` has ‖x‖ at each of the `_ENDS`."""
    with np.errstate(all="ignore"):
        first, second, third = -np.diff(np.log(last), axis=0)
        earlier = second / first
        ratio = third / second
        shrinks = (np.maximum(abs(earlier), abs(ratio)) < _SHRINKING) & (abs(ratio - earlier) < _STEADY)
        is_still = abs(third) < _STILL
        limit = np.where(is_still, last[-1], last[-1] * np.exp(-third * ratio / (1 - ratio)))
    diverges = overflowed | ((last[-1] > _FAR) & (last[-1] > _GROWTH * last[-2]))
    stalls = ~diverges & (last[-1] > _AWAY) & (shrinks | is_still)
    return _Fates(
        diverges=diverges, stalls=stalls, is_still=is_still, limit=np.where(diverges, np.inf, limit)
    )


def _failing_pairs(scheme: Scheme, mu: float, lower: str) -> list[tuple[complex, complex]]:
    """The plainest failure first, and then the plainest among the problems with more structure."""
    uppers = upper_values(mu) if scheme.solves == "bilevel" else np.zeros(1, complex)
    b, a = (each.ravel() for each in np.meshgrid(lower_values(lower), uppers))
    last, peak = radii(scheme, b, a, _ENDS)
    fates = _fates(last, peak.max(axis=0) > _OVERFLOW)
    require_numbers(scheme, last, has_overflowed=fates.diverges.any())
    # Under a fast turn, a weak pull looks like a stall for long. It is one only if the pull alone stalls too.
    stalled = set(zip(b[fates.stalls], a[fates.stalls], strict=True))
    pull_stalls = np.array([(own, pull) in stalled or not pull for own, pull in zip(b, a.real, strict=True)])
    fails = (fates.diverges | (fates.stalls & (pull_stalls | fates.is_still))) & ((b != 0) | (a != 0))
    turns = np.round(abs(b.imag) + abs(a.imag), 9)
    order = np.lexsort(
        (-turns, -np.round(abs(a), 9), -np.round(abs(b), 9), -(peak > _OVERFLOW).sum(axis=0), ~fates.diverges)
    )
    cocoercive = abs(b - 0.5) <= 0.5 + ROUNDING
    kinds = [
        fails & lower_kind & upper_kind & fate
        for fate in (True, fates.stalls)
        for lower_kind in (True, cocoercive, b.imag == 0)
        for upper_kind in (True, a.real > 0, (a.imag == 0) & (a.real > 0))
    ]
    chosen = dict.fromkeys(order[kind[order]][0] for kind in kinds if kind.any())
    return [(complex(b[k]), complex(a[k])) for k in chosen]


def _replayed(
    scheme: Scheme, problem: Problem, b: complex, a: complex, claims: list[str]
) -> Counterexample | None:
    """None if a true run does not show the failure."""
    saved = np.unique(np.r_[0, np.geomspace(1, _ENDS[-1], 1500).round(), _ENDS])
    with warnings.catch_warnings(action="ignore", category=DynbepWarning):
        run = iterate(problem, scheme, steps=_ENDS[-1], save=saved, throw=False)
    if run.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    norms = _norms(run.x)
    fates = _fates(np.interp(_ENDS, run.t, norms), run.status is Status.DIVERGED or norms.max() > _OVERFLOW)
    if not (fates.diverges or (run.ok and fates.stalls)):
        return None
    kind = "diverges" if fates.diverges else "stalls"
    return Counterexample(
        kind=kind, problem=problem, trajectory=run, b=b, a=a, limit=float(fates.limit), refuted=claims
    )


def _claims(scheme: Scheme, facts: Facts) -> list[str]:
    """The theorems by which x should converge here. An overflow in an unstable start is no fault of theirs."""
    return [
        theorem.name
        for theorem in theorems_of(scheme, facts)
        if theorem.claims_iterates
        and theorem.verdict is Verdict.HOLDS
        and not starts_unstably(facts, scheme, theorem)
    ]


@entry_point
def find_counterexample(scheme: Scheme, *, mu: float = 0, lower: str = "monotone") -> Counterexample | None:
    """Search rotations and scalings of the plane for a problem on which a scheme does not converge.

    Both levels are linear, with Lipschitz constants L = G = 1 at most. So the search cannot see a failure that
    needs a constraint, a nonlinearity, a multiplier, or levels that do not commute.

    Parameters
    ----------
    scheme : Scheme
    mu : float
        The upper level's least modulus of strong monotonicity, from 0 to 1.
    lower : {"monotone", "cocoercive", "potential"}
        The class of the lower level.

    Returns
    -------
    Counterexample or None
        It has `kind`, `problem`, `trajectory`, `refuted` and `plot()`. One that refutes a theorem of the scheme
        is preferred. None never means that the scheme converges.

    Raises
    ------
    TypeError
        If `scheme` is a flow, or is for split problems.
    ValueError
        If `mu` or `lower` is not allowed.

    Examples
    --------
    >>> import discrete, dynbep
    >>> found = dynbep.find_counterexample(discrete.ProximalSplitting("1/n", "n", inertia=0))
    >>> found.kind, round(found.limit, 4), found.refuted
    ('stalls', 0.5216, ['IPSA, Theorems 3.3 and 3.5'])
    """
    mu = float(as_positive(mu, "mu", or_zero=True))
    if mu > 1:
        raise ValueError(f"`mu` is {mu:g}, but a modulus cannot exceed the Lipschitz constant G = 1.")
    filled = with_unit_constants(scheme, mu)
    plainest = None
    for b, a in _failing_pairs(filled, mu, lower):
        problem = real_problem(scheme, b, a, mu)
        posed = pose(problem)
        try:
            filled.review(Structure(posed))
        except ValueError:  # which is how a scheme refuses a problem
            continue
        claims = _claims(filled, Facts(posed, discrete=True))
        found = _replayed(filled, problem, b, a, claims) if claims or plainest is None else None
        if found is not None and claims:
            return found
        plainest = plainest or found
    return plainest
