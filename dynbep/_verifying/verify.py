"""The steps that each claim needs, and the verdict on a certificate."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.arguments import require as require_type
from .._base.outcomes import Status
from .._jax.entry import entry_point
from .._problems.posed import pose
from .._problems.problems import Problem
from .._running.trajectory import Printable
from .certificate import Certificate, Claim, Escape, Normal, Tikhonov, Unproved, require, require_conclusive
from .escapes import lower_escapes, upper_escapes
from .guards import require_near_on_cones
from .levels import WrittenLevels
from .lower import solves_lower
from .monotone import require_monotone
from .normal import normal_selects
from .reading import read
from .tikhonov import tikhonov_selects

# Two solution sets are apart if their gap is this share of its terms, far beyond what step 2 leaves open.
_CLEAR_GAP = 1e-9
# The error that a certificate claims for a coordinate may exceed the stated one by this factor, or by this share.
_SPARE_ERROR = 2.0
_LEAST_ERROR = 1e-10
_OTHER_FORM = "the certificate is for a problem of another form"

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


def _require_well_formed(levels: WrittenLevels, certificate: Certificate) -> None:
    """Each array must be finite, and have the size that the problem gives it."""
    sizes = {
        **dict.fromkeys(("point", "error", "direction", "agreement", "base"), len(levels.polyhedron.lower)),
        **dict.fromkeys(("prices", "price_changes", "row_weights"), len(levels.polyhedron.limits)),
        **dict.fromkeys(("subgradients", "subgradient_changes"), levels.lower.height),
        "upper_subgradients": levels.upper.height,
    }
    for record in filter(None, (certificate, certificate.evidence)):
        for name, values in vars(record).items():
            if name in sizes and (name != "base" or np.size(values)):
                require(np.shape(values) == (sizes[name],), _OTHER_FORM)
                require(np.isfinite(values), "the certificate holds numbers that are not finite")
    require(0 < certificate.length < np.inf, "the certificate has no length")


def _require_gap(levels: WrittenLevels, certificate: Certificate) -> None:
    """At the nearest pair of solutions of a split problem's parts, matrix·x must be clearly off the image."""
    x = certificate.point
    gap = levels.upper.terms[-1].image
    doubt = gap.sizes(_CLEAR_GAP * np.abs(x) + certificate.error)
    require(np.linalg.norm(gap(x)) > np.linalg.norm(doubt), "the two problems' solutions do meet")


def _prove(levels: WrittenLevels, certificate: Certificate, numbers: dict[str, float]) -> None:
    """Return only if the claim holds. Each step adds its `numbers`, so that earlier ones outlast a failure."""
    _require_well_formed(levels, certificate)
    claim = certificate.claim
    evidence = certificate.evidence
    x = certificate.point
    if x.any():  # only an answer of 0 may name a length that is greater than its own
        certificate = replace(certificate, length=min(certificate.length, float(np.linalg.norm(x))))
    if claim is Claim.LOWER_ESCAPES and isinstance(evidence, Escape):
        lower_escapes(levels, certificate, evidence)
        return

    # Step 1, with which every other claim begins.
    found = solves_lower(levels, certificate)
    if claim is not Claim.UPPER_ESCAPES:
        require_near_on_cones(levels, certificate)
    numbers["lower_residual"] = found.residual
    if claim is Claim.UPPER_ESCAPES and isinstance(evidence, Escape):
        upper_escapes(levels, certificate, evidence)
        return
    require(claim in (Claim.ANSWER, Claim.APART), "the certificate has no direction")

    # Step 2. A Tikhonov point is too coarse to show that two sets are apart.
    if isinstance(evidence, Normal):
        numbers["upper_residual"] = normal_selects(levels, certificate, found, evidence)
        numbers["distance"] = 0.0
    elif isinstance(evidence, Tikhonov) and claim is Claim.ANSWER:
        numbers["distance"] = float(np.linalg.norm(evidence.point - x)) / certificate.length
        numbers["upper_residual"] = tikhonov_selects(levels, certificate, found, evidence)
    else:
        require_conclusive(levels.needs_no_selection, "nothing shows that it is selected")
        numbers.update(upper_residual=0.0, distance=0.0)
    require_monotone(levels, certificate)
    if claim is Claim.APART:
        _require_gap(levels, certificate)


def _rests_on_samples(levels: WrittenLevels, certificate: Certificate) -> bool:
    """Whether a user's function was read along a ray."""
    if not isinstance(certificate.evidence, Escape):
        return False
    reads_upper = certificate.claim is not Claim.LOWER_ESCAPES
    return levels.lower.nonlinear is not None or (reads_upper and levels.upper.nonlinear is not None)


def check(levels: WrittenLevels, certificate: Certificate) -> Verification:
    numbers: dict[str, float] = {}
    try:
        with np.errstate(all="ignore"):
            _prove(levels, certificate, numbers)
    except Unproved as unproved:
        return Verification("fails" if unproved.fails else "inconclusive", str(unproved), **numbers)
    reason = _SHOWN[certificate.claim]
    if _rests_on_samples(levels, certificate):
        reason += " (sampled over many decades)"
    return Verification("holds", reason, **numbers)


@entry_point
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
    apart = certificate.claim is Claim.APART
    is_split = hasattr(problem, "second")
    fits = problem.dim in (None, x.size) and len(certificate.anchor) == x.size
    if not fits or (apart and not is_split):
        return Verification("fails", _OTHER_FORM)
    if certificate.claim is Claim.ANSWER:
        # What the user reads is checked, and not the certificate's copy of it.
        prices = np.asarray(solution.prices, float)
        shows_no_prices = solution.status == Status.INACCURATE and np.isnan(prices).all()
        certificate = replace(
            certificate,
            point=np.r_[x.ravel(), certificate.point[x.size :]],
            prices=certificate.prices if shows_no_prices else prices,
        )
    levels = read(pose(problem, np.zeros(x.shape)), certificate.anchor, apart)
    found = check(levels, certificate)
    claimed = np.abs(certificate.error[: x.size]).max()
    allowed = (_SPARE_ERROR * solution.error_estimate + _LEAST_ERROR) * certificate.length
    if certificate.claim is Claim.ANSWER and solution.status == Status.CONVERGED and claimed > allowed:
        return replace(
            found, verdict="fails", reason="the certificate needs a larger error than the solution states"
        )
    if found.verdict != "holds" or solution.status == STATUSES[certificate.claim]:
        return found
    if solution.status == Status.INACCURATE:
        return replace(
            found, verdict="inconclusive", reason="the conditions hold, but x is not known to `tol`"
        )
    return replace(
        found, verdict="fails", reason=f"the certificate is not one of the status {solution.status}"
    )
