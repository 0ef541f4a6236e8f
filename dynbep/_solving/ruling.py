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
        prices=z[model.prices],
        subgradients=z[model.subgradients],
        evidence=None,
        anchor=model.anchor,
    )


def _on_ray(model: Model, levels: Levels, ray: Ray) -> Ruling | None:
    size = model.lower.size
    direction, base = (np.r_[each, np.zeros(size)][:size] for each in (ray.direction, ray.base))
    length = min(float(np.linalg.norm(base[: model.width])) or np.inf, float(model.posed.length))
    claim = Claim.UPPER_ESCAPES if ray.of_upper else Claim.LOWER_ESCAPES
    certificate = dataclasses.replace(
        _certificate(model, claim, base, _BASE_ERROR * np.abs(base), length),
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
    certificate = _certificate(model, claim, estimate.z, estimate.errors, estimate.length)
    verification, is_accurate = None, estimate.error <= tol * estimate.length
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
