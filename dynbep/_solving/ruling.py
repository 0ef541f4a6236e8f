"""A candidate gets its estimate and its certificate, and the verifier decides."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._numerics.budget import Budget
from .._numerics.factors import Breakdown
from .._outcomes import Status
from .._verifying.certificate import Certificate, Claim, Escape, Normal, Tikhonov
from .._verifying.levels import Levels
from .._verifying.verify import STATUSES, Verification, check
from . import evidence
from .candidates import Candidate, Guess, Pair, Path, Ray
from .estimates.errors import Estimate
from .estimates.pair import estimate_pair
from .estimates.path import estimate_path
from .model import Model

# The error of a solution of the lower level from which a ray begins, relative to each coordinate.
_BASE_ERROR = 1e-12
# Up to this size a path is cheap, and its extrapolation can do better where a set only touches the solutions.
_WORTH_A_PATH = 150
# An answer of 0 has no terms of its own, but those inside a prox are still rounded.
_ZERO_ERROR = 1e-11


@dataclass(frozen=True, eq=False)
class Ruling:
    status: Status
    z: np.ndarray
    method: str
    # The distance to the answer, and the length that it is measured against.
    error: float = np.inf
    length: float = 1.0
    certificate: Certificate | None = None
    verification: Verification | None = None
    candidate: Candidate | None = None

    @property
    def relative_error(self) -> float:
        return self.error / self.length

    @property
    def is_final(self) -> bool:
        """Whether no route could say more.

        A large degenerate selection from an exact solution set is as near as rounding lets any come: the path would
        solve the same problem with a smaller weight.
        """
        pair = self.candidate
        if self.status is not Status.INACCURATE or not isinstance(pair, Pair) or self.verification is None:
            return self.status is not Status.INACCURATE
        is_exact = pair.selection.is_symmetric and not pair.selection.witness.problem.pieces
        return (
            is_exact
            and pair.selected.is_degenerate
            and pair.selected.free.sum() > _WORTH_A_PATH
            and bool(np.isfinite(self.verification.lower_residual))
        )

    @property
    def rank(self) -> tuple[float, int]:
        """Of two rulings that are "inaccurate", the one of lower rank says more."""
        if self.verification is None:
            return self.relative_error, 2
        return self.relative_error, 0 if np.isfinite(self.verification.lower_residual) else 1


def rule(model: Model, levels: Levels, candidate: Candidate, tol: float, budget: Budget) -> Ruling | None:
    """None if the candidate shows nothing at all."""
    if isinstance(candidate, Guess):
        z = candidate.point[: model.lower.size]
        return Ruling(Status.INACCURATE, z, candidate.method) if np.isfinite(z).all() else None
    try:
        if isinstance(candidate, Ray):
            return _on_ray(model, levels, candidate)
        return _on_point(model, levels, candidate, tol, budget)
    except Breakdown:
        return None


def _certificate(model: Model, claim: Claim, z: np.ndarray, errors: np.ndarray, length: float) -> Certificate:
    return Certificate(
        claim=claim,
        point=z[: model.width],
        error=errors[: model.width],
        length=length,
        prices=model.prices_at(z),
        subgradients=z[model.subgradients],
        evidence=None,
        anchor=model.anchor,
    )


def _on_ray(model: Model, levels: Levels, ray: Ray) -> Ruling | None:
    size = model.lower.size
    direction, base = (np.r_[each, np.zeros(size)][:size] for each in (ray.direction, ray.base))
    length = float(np.linalg.norm(base[: model.width]))
    if levels.lower.nonlinear or levels.upper.nonlinear:  # the base may have run far beyond their own scale
        length = min(length or np.inf, float(model.posed.length))
    claim = Claim.UPPER_ESCAPES if ray.of_upper else Claim.LOWER_ESCAPES
    certificate = dataclasses.replace(
        _certificate(model, claim, base, _BASE_ERROR * np.abs(base), length or 1.0),
        evidence=Escape(direction=direction[: model.width], row_weights=direction[model.prices]),
    )
    verification = check(levels, certificate)
    if verification.verdict != "holds":
        return None
    z = base if ray.of_upper else np.full(size, np.nan)
    return Ruling(STATUSES[claim], z, "a direction", certificate=certificate, verification=verification)


def _evidence(
    model: Model, levels: Levels, candidate: Pair | Path, estimate: Estimate, budget: Budget
) -> Iterator[Normal | Tikhonov | None]:
    if levels.lower.strongly_monotone and not levels.upper.terms:
        yield None
    elif isinstance(candidate, Pair):
        yield from evidence.of_pair(model, candidate, estimate, budget)
    else:
        yield from evidence.of_path(model, candidate, estimate)


def _on_point(model: Model, levels: Levels, candidate: Pair | Path, tol: float, budget: Budget) -> Ruling:
    if isinstance(candidate, Pair):
        estimate = estimate_pair(model, candidate, budget)
    else:
        estimate = estimate_path(model, candidate, tol, budget)
    claim = Claim.APART if model.apart else Claim.ANSWER
    errors = estimate.errors
    has_prox = model.whole_lower.proximal_pieces or model.upper.proximal_pieces
    if has_prox and not estimate.z[: model.n].any():
        errors = errors + _ZERO_ERROR * estimate.length
    certificate = _certificate(model, claim, estimate.z, errors, estimate.length)
    verification = None
    is_accurate = estimate.error <= tol * estimate.length
    for each in _evidence(model, levels, candidate, estimate, budget):
        certificate = dataclasses.replace(certificate, evidence=each)
        verification = check(levels, certificate)
        # No other evidence helps a point that is not accurate, or does not solve the lower level.
        if verification.verdict == "holds" or not is_accurate or np.isinf(verification.lower_residual):
            break
    verification = verification or check(levels, certificate)
    # An estimate stands if nothing speaks against it, or if it is too large for a certificate to be expected.
    stands = verification.verdict == "holds" or (not is_accurate and np.isfinite(verification.lower_residual))
    return Ruling(
        status=STATUSES[claim] if verification.verdict == "holds" and is_accurate else Status.INACCURATE,
        z=estimate.z,
        method=candidate.method,
        error=estimate.error if stands else np.inf,
        length=estimate.length,
        certificate=certificate,
        verification=verification,
        candidate=candidate,
    )
