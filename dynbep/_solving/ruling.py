"""A candidate gets its estimate and its certificate, and the verifier decides."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._base.budget import Budget
from .._base.outcomes import Status
from .._linalg.factors import Breakdown
from .._verifying.certificate import Certificate, Claim, Escape, Evidence
from .._verifying.levels import WrittenLevels
from .._verifying.verify import STATUSES, Verification, check
from . import evidence
from .candidates import Candidate, FollowedPath, Guess, Pair, Ray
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
    """The status that one candidate has earned."""

    status: Status
    # The point in the model's coordinates, and the words in which a message names its route.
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
    def solves_lower(self) -> bool:
        """Whether the point has passed the verifier's first step."""
        return self.verification is not None and bool(np.isfinite(self.verification.lower_residual))

    @property
    def is_final(self) -> bool:
        """Whether no route could say more.

        An inaccurate ruling is final too if its solution set is exact, and its selection large and degenerate. The
        path could do no better, since it would solve the same problem with a smaller weight.
        """
        if self.status is not Status.INACCURATE:
            return True
        pair = self.candidate
        if not isinstance(pair, Pair):
            return False
        is_exact = pair.selection.is_symmetric and not pair.selection.witness.problem.pieces
        is_large = pair.selected.free.sum() > _WORTH_A_PATH
        return bool(is_exact and pair.selected.is_degenerate and is_large and self.solves_lower)

    @property
    def rank(self) -> tuple[float, int]:
        """Of two rulings that are "inaccurate", the one of lower rank says more."""
        if self.verification is None:
            return self.relative_error, 2
        return self.relative_error, 0 if self.solves_lower else 1


@dataclass(frozen=True, eq=False)
class Judge:
    """One problem, as the routes see it and as the verifier does."""

    model: Model
    levels: WrittenLevels
    tol: float
    budget: Budget

    def rule(self, candidate: Candidate) -> Ruling | None:
        """None if the candidate shows nothing at all."""
        if isinstance(candidate, Guess):
            z = candidate.point[: self.model.lower.size]
            return (
                Ruling(status=Status.INACCURATE, z=z, method=candidate.method)
                if np.isfinite(z).all()
                else None
            )
        try:
            return self._on_ray(candidate) if isinstance(candidate, Ray) else self._on_point(candidate)
        except Breakdown:
            return None

    def _on_point(self, candidate: Pair | FollowedPath) -> Ruling:
        estimate = self._estimate(candidate)
        is_accurate = estimate.error <= self.tol * estimate.length
        certificate, verification = self._certify(candidate, estimate, is_accurate)

        holds = verification.verdict == "holds"
        # An estimate stands if nothing speaks against it, or if it is too large for a certificate to be expected.
        stands = holds or (not is_accurate and np.isfinite(verification.lower_residual))
        return Ruling(
            status=STATUSES[certificate.claim] if holds and is_accurate else Status.INACCURATE,
            z=estimate.z,
            method=candidate.method,
            error=estimate.error if stands else np.inf,
            length=estimate.length,
            certificate=certificate,
            verification=verification,
            candidate=candidate,
        )

    def _estimate(self, candidate: Pair | FollowedPath) -> Estimate:
        if isinstance(candidate, Pair):
            return estimate_pair(self.model, candidate, self.budget)
        return estimate_path(self.model, candidate, self.tol, self.budget)

    def _certify(
        self, candidate: Pair | FollowedPath, estimate: Estimate, is_accurate: bool
    ) -> tuple[Certificate, Verification]:
        """Show the verifier each piece of evidence in turn. The result is the last that it saw."""
        model = self.model
        errors = estimate.errors
        has_prox = model.whole_lower.proximal_pieces or model.upper.proximal_pieces
        if has_prox and not estimate.z[: model.n].any():
            errors = errors + _ZERO_ERROR * estimate.length
        claim = Claim.APART if model.apart else Claim.ANSWER
        certificate = _certificate(model, claim, estimate.z, errors, estimate.length)

        verification = None
        for each in self._evidence(candidate, estimate):
            certificate = dataclasses.replace(certificate, evidence=each)
            verification = check(self.levels, certificate)
            # No other evidence helps a point that is not accurate, or does not solve the lower level.
            if verification.verdict == "holds" or not is_accurate or np.isinf(verification.lower_residual):
                break
        return certificate, verification or check(self.levels, certificate)

    def _evidence(self, candidate: Pair | FollowedPath, estimate: Estimate) -> Iterator[Evidence]:
        if self.levels.needs_no_selection:
            return iter(())
        if isinstance(candidate, Pair):
            return evidence.of_pair(self.model, candidate, estimate, self.tol, self.budget)
        return evidence.of_path(self.model, candidate, estimate)

    def _on_ray(self, ray: Ray) -> Ruling | None:
        model = self.model
        size = model.lower.size
        # A route may give x alone, or multipliers of its own beyond the model's.
        direction, base = (np.r_[each, np.zeros(size)][:size] for each in (ray.direction, ray.base))
        length = float(np.linalg.norm(base[: model.width]))
        if self.levels.lower.nonlinear or self.levels.upper.nonlinear:
            # The base may lie far beyond the scale at which the user's function must be sampled.
            length = min(length or np.inf, float(model.scales.length))
        claim = Claim.UPPER_ESCAPES if ray.of_upper else Claim.LOWER_ESCAPES
        escape = Escape(direction=direction[: model.width], row_weights=direction[model.prices])
        certificate = _certificate(model, claim, base, _BASE_ERROR * np.abs(base), length or 1.0, escape)
        verification = check(self.levels, certificate)
        if verification.verdict != "holds":
            return None
        return Ruling(
            status=STATUSES[claim],
            z=base if ray.of_upper else np.full(size, np.nan),
            method="a direction",
            certificate=certificate,
            verification=verification,
        )


def _certificate(
    model: Model, claim: Claim, z: np.ndarray, errors: np.ndarray, length: float, escape: Escape | None = None
) -> Certificate:
    return Certificate(
        claim=claim,
        point=z[: model.width],
        error=errors[: model.width],
        length=length,
        prices=model.prices_at(z),
        subgradients=z[model.subgradients],
        evidence=escape,
        anchor=model.anchor,
    )
