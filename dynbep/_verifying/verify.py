"""The verdict on a certificate."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._numerics.arrays import require as require_type
from .._numerics.disk_cache import cached_on_disk
from .._outcomes import Status
from .._problems.posed import pose
from .._problems.problems import Problem
from .._running.trajectory import Printable
from .answers import normal_selects, solves_lower, tikhonov_selects
from .certificate import Certificate, Claim, Escape, Normal, Tikhonov, Unproved, require
from .escapes import lower_escapes, upper_escapes
from .levels import Levels, read

# Two solution sets are apart if their gap is this share of its terms, far beyond what step 2 leaves open.
_CLEAR_GAP = 1e-9

STATUSES = {
    Claim.ANSWER: Status.CONVERGED,
    Claim.LOWER_ESCAPES: Status.NO_SOLUTION,
    Claim.APART: Status.NO_SOLUTION,
    Claim.UPPER_ESCAPES: Status.UNBOUNDED,
}
_SHOWN = {
    Claim.ANSWER: "x solves the lower level, and the upper level selects it",
    Claim.LOWER_ESCAPES: "the lower level has no solution: it pushes along a direction in which the domain never ends",
    Claim.APART: "no solution of the first problem is mapped to one of the second",
    Claim.UPPER_ESCAPES: "the upper level selects no solution: it pushes along a direction in which "
    "the lower level's solutions never end",
}


@dataclass(frozen=True, repr=False)
class Verification(Printable):
    """What `verify` has found. A number that it did not reach is infinite.

    Attributes
    ----------
    verdict : str
        "holds", "fails", or "inconclusive" where no condition is violated but nothing is proved.
    reason : str
        What was shown, or the first step that did not go through.
    lower_residual, upper_residual : float
        The optimality conditions of each level, against the size of their own terms.
    distance : float
        From x to the point w that solves f + εg, relative to the length of x. It is 0 for the limit ε → 0.
    """

    verdict: str
    reason: str
    lower_residual: float = np.inf
    upper_residual: float = np.inf
    distance: float = np.inf

    def _text(self) -> str:
        numbers = {
            "lower residual": self.lower_residual,
            "upper residual": self.upper_residual,
            "distance of w": self.distance,
        }
        lines = [f"  {name + ':':<17}{value:.1e}" for name, value in numbers.items() if np.isfinite(value)]
        return "\n".join(
            [f"Verification: {self.verdict}", f"  {self.reason[0].upper()}{self.reason[1:]}.", *lines]
        )


def _require_fit(levels: Levels, certificate: Certificate) -> None:
    sizes = {
        **dict.fromkeys(("point", "error", "direction", "agreement"), len(levels.polyhedron.lower)),
        **dict.fromkeys(("prices", "price_changes", "row_weights"), len(levels.polyhedron.limits)),
        **dict.fromkeys(("subgradients", "subgradient_changes"), levels.lower.height),
        "upper_subgradients": levels.upper.height,
    }
    for record in (certificate, certificate.evidence):
        for name in sizes.keys() & vars(record).keys() if record else ():
            values = getattr(record, name)
            require(np.shape(values) == (sizes[name],), "the certificate is for a problem of another form")
            require(np.isfinite(values), "the certificate holds numbers that are not finite")
    require(0 < certificate.length < np.inf, "the certificate has no length")


def _steps(levels: Levels, certificate: Certificate, numbers: dict[str, float]) -> None:
    """Each step adds its `numbers`, so that those of the earlier ones outlast a failure."""
    _require_fit(levels, certificate)
    claim = certificate.claim
    evidence = certificate.evidence
    x = certificate.point
    if x.any():  # only an answer of 0 may name a length that is not its own
        certificate = replace(certificate, length=min(certificate.length, float(np.linalg.norm(x))))
    if claim is Claim.LOWER_ESCAPES and isinstance(evidence, Escape):
        lower_escapes(levels, certificate, evidence)
        return
    found = solves_lower(levels, certificate)
    numbers["lower_residual"] = found.residual
    if claim is Claim.UPPER_ESCAPES and isinstance(evidence, Escape):
        upper_escapes(levels, certificate, evidence)
        return
    require(claim in (Claim.ANSWER, Claim.APART), "the certificate has no direction")
    if isinstance(evidence, Normal):
        numbers.update(upper_residual=normal_selects(levels, certificate, found, evidence), distance=0.0)
    elif isinstance(evidence, Tikhonov) and claim is Claim.ANSWER:
        numbers["distance"] = float(np.linalg.norm(evidence.point - x)) / certificate.length
        numbers["upper_residual"] = tikhonov_selects(levels, certificate, evidence)
    else:
        # With one solution there is nothing to select, unless the upper level is a constraint.
        has_one = levels.lower.strongly_monotone and not levels.upper.terms
        require(has_one, "nothing shows that it is selected", fails=False)
        numbers.update(upper_residual=0.0, distance=0.0)
    if claim is Claim.APART:
        gap = levels.upper.terms[-1].image
        doubt = gap.sizes(_CLEAR_GAP * np.abs(x) + certificate.error)
        require(np.linalg.norm(gap(x)) > np.linalg.norm(doubt), "the two problems' solutions do meet")


def check(levels: Levels, certificate: Certificate) -> Verification:
    numbers: dict[str, float] = {}
    try:
        with np.errstate(all="ignore"):
            _steps(levels, certificate, numbers)
    except Unproved as unproved:
        return Verification("fails" if unproved.fails else "inconclusive", str(unproved), **numbers)
    read_along_ray = (
        [levels.lower] if certificate.claim is Claim.LOWER_ESCAPES else [levels.lower, levels.upper]
    )
    is_sampled = isinstance(certificate.evidence, Escape) and any(
        each.nonlinear is not None for each in read_along_ray
    )
    return Verification(
        "holds", _SHOWN[certificate.claim] + " (sampled over many decades)" * is_sampled, **numbers
    )


@cached_on_disk
def verify(problem: Problem, solution: Any) -> Verification:
    """Recheck a solution's certificate against a problem, with code that solves nothing.

    Parameters
    ----------
    problem : BilevelProblem, EquilibriumProblem or SplitProblem
    solution : Solution
        From `solve` or `load`. Its own `x`, `prices` and `status` are what is checked.

    Returns
    -------
    Verification
        Its `verdict` is "holds", "fails" or "inconclusive", and its `reason` and residuals say why.

    Examples
    --------
    >>> import dynbep
    >>> problem = dynbep.catalog.line()
    >>> dynbep.verify(problem, dynbep.solve(problem)).verdict
    'holds'
    """
    require_type(problem, Problem, "problem", "a BilevelProblem, EquilibriumProblem or SplitProblem")
    if not hasattr(solution, "certificate"):
        raise TypeError(f"`solution` must be a Solution from `solve`, but is a {type(solution).__name__}.")
    certificate = solution.certificate
    x = np.asarray(solution.x, float)
    if certificate is None:
        return Verification("inconclusive", "the solution has no certificate")
    is_split = hasattr(problem, "second")
    fits = problem.dim in (None, x.size) and len(certificate.anchor) == x.size
    if not fits or (certificate.claim is Claim.APART and not is_split):
        return Verification("fails", "the certificate is for a problem of another form")
    if certificate.claim is Claim.ANSWER:
        point = np.r_[x.ravel(), certificate.point[x.size :]]
        certificate = replace(certificate, point=point, prices=np.asarray(solution.prices, float))
    posed = pose(problem, np.zeros(x.shape))
    found = check(read(posed, certificate.anchor, certificate.claim is Claim.APART), certificate)
    if found.verdict != "holds" or solution.status == STATUSES[certificate.claim]:
        return found
    if solution.status == Status.INACCURATE:
        return replace(
            found, verdict="inconclusive", reason="the conditions hold, but x is not known to `tol`"
        )
    return replace(
        found, verdict="fails", reason=f"the certificate is not one of the status {solution.status}"
    )
