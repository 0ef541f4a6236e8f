"""Properties of a bifunction: exact for affine data, and sampled otherwise. No verdict depends on the units."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import ROUNDING, TINY, Array, divide, norm
from .._jax.tiers import Tiered
from .._linalg import spectra
from .._method.theorem import Finding, Verdict
from .._operators.parts import Parts
from .._problems import scales
from .._problems.classifier import (
    CLEAR,
    JACOBIANS_UP_TO,
    Classifier,
    is_potential_by_its_data,
    least_cocoercivity,
)
from .._problems.scales import Region
from ..bifunctions._base import Bifunction
from ..bifunctions._kinds import Affine, BilinearSaddle, Mixed, Potential
from ..functions import Proximal
from .samples import BATCH, Pair, Samples

HOLDS, FAILS, INCONCLUSIVE = Verdict.HOLDS, Verdict.FAILS, Verdict.INCONCLUSIVE
# An explicit method leaves the domain by a part of its step, which is less than this share of the problem's length.
BEYOND = 0.3
# Sampling overestimates a least slope, so a sampled modulus is used with this factor.
_SAMPLED_MODULUS = 0.9
# Further from the start than this many lengths, a value that is not finite may be an overflow.
_NEARBY = 10.0
# A slope that is found agrees with a constant up to the first factor, and refutes a sampled one beyond the second.
_AGREES = 1.001
_REFUTES = 10.0


@Tiered
def _pair_values(bifunction: Bifunction, xs: Array, ys: Array) -> tuple[Array, ...]:
    """f(x, y), f(y, x), the operator at x and at y."""

    def values(pair: tuple[Array, Array]) -> tuple[Array, ...]:
        x, y = pair
        operator = bifunction._parts()
        return bifunction._value(x, y), bifunction._value(y, x), operator(x), operator(y)

    return jax.lax.map(values, (xs, ys))


@Tiered
def _across(forces: Array, directions: Array) -> Array:
    """Each direction without its part along the force."""
    units = jax.vmap(lambda force: divide(force, norm(force)))(forces)
    return directions - units * jnp.sum(units * directions, axis=1, keepdims=True)


class Properties:
    """Findings about one level. A counterexample is a pair of points."""

    def __init__(
        self, name: str, bifunction: Bifunction, region: Region, landmarks: list[np.ndarray]
    ) -> None:
        self.name = name
        self.bifunction = bifunction
        self.region = region
        self.parts = scales.parts_of(bifunction)
        self.n = len(region.center)
        self.samples = Samples(bifunction, region, landmarks)

    def _finding(
        self, claim: str, verdict: Verdict, detail: str, pair: Pair | None = None, *, exact: bool = False
    ) -> Finding:
        return Finding(f"{self.name} {claim}", verdict, detail, exact, pair if verdict is FAILS else None)

    def _by_its_data(self, claim: str, truth: bool) -> Finding:
        return self._finding(claim, Verdict.of(truth), "by its data", exact=True)

    def _following(self, claim: str, needed: Finding) -> Finding:
        """A claim that goes no further than one that it needs, which does not hold."""
        return dataclasses.replace(needed, statement=f"{self.name} {claim}")

    @functools.cached_property
    def _affine(self) -> Classifier:
        return Classifier.of(self.parts, self.n)

    @property
    def _classifiers(self) -> list[tuple[np.ndarray, Classifier]]:
        """The affine part or the sampled Jacobians, each with a point. There are none if they are too large."""
        if self.parts.nonlinear:
            return self.samples.jacobians
        return [(self.samples.landmarks[0], self._affine)] if self._affine.is_small else []

    @functools.cached_property
    def _constant(self) -> scales.Constant:
        return scales.lipschitz(self.bifunction, self.region)

    def _along(self, x: np.ndarray, direction: np.ndarray, is_affine: bool) -> Pair:
        """A counterexample. A Jacobian shows only what happens near its point."""
        length = self.samples.radius * (1.0 if is_affine else 1e-4)
        return x, x + length * direction / np.linalg.norm(direction)

    def _affine_finding(self, claim: str, verdict: Verdict, detail: str) -> Finding:
        pair = self._along(self.samples.landmarks[0], self._affine.least[1], is_affine=True)
        return self._finding(claim, verdict, detail, pair, exact=self._affine.is_exact)

    def _sampled_monotone(self, samples: Samples, claim: str) -> Finding:
        xs, ys = samples.segments
        suspects = [(*each.least, x) for x, each in samples.jacobians if each.least[0] < -CLEAR]
        found = [samples.extreme_secant(xs, ys, steepest=False)]
        if suspects:  # only a pair of points is evidence, so look for one there
            _, direction, x = min(suspects, key=lambda each: each[0])
            move = direction * samples.radius * np.geomspace(1e-7, 1, BATCH)[:, None]
            found.append(samples.extreme_secant(*samples.either_side(x, move), steepest=False))
        least = min(filter(None, found), key=lambda each: each.value, default=None)
        if least is None:
            return self._finding(claim, INCONCLUSIVE, "no two samples gave a finite difference")
        if least.value >= 0 and suspects and self.region.domain._whole_space:
            return self._finding(
                claim, INCONCLUSIVE, "a Jacobian has a negative slope, but no pair of points shows it"
            )
        return self._finding(
            claim, Verdict.of(least.value >= 0), f"least slope {least.value:.4g}", least.pair
        )

    @functools.cached_property
    def monotone(self) -> Finding:
        claim = "operator is monotone"
        if self.parts.nonlinear:
            return self._sampled_monotone(self.samples, claim)
        affine = self._affine
        return self._affine_finding(
            claim, Verdict.of(affine.is_monotone), f"least slope {affine.modulus:.4g}"
        )

    @functools.cached_property
    def _entropy_modulus(self) -> float:
        """An entropy's curvature is 1/x, and no coordinate exceeds the greatest sum."""
        weight = sum(float(weight) for weight, term in self.parts.terms if term.function._floor is not None)
        return weight and weight / float(self.region.domain.support(np.ones(self.n)))

    @property
    def modulus(self) -> float:
        """A modulus of strong monotonicity, or 0."""
        if self.strongly_monotone.verdict is not HOLDS:
            return 0.0
        if self.parts.nonlinear:
            return _SAMPLED_MODULUS * min(each.modulus for _, each in self.samples.jacobians)
        return (
            self._affine.modulus * (1.0 if self._affine.is_exact else _SAMPLED_MODULUS)
            or self._entropy_modulus
        )

    def _sampled_strong(self, claim: str) -> Finding:
        jacobians = self.samples.jacobians
        if not jacobians:
            return self._finding(claim, INCONCLUSIVE, "no Jacobian could be sampled")
        # Each Jacobian is measured by the diagonal that is usual near the start, so that a slope which dies away shows.
        root = np.sqrt(np.maximum(np.diag(self.samples.usual), TINY))
        found = [(*spectra.least_eigenpair(each.matrix / root / root[:, None]), x) for x, each in jacobians]
        least, direction, x = min(found, key=lambda each: each[0])
        if least > CLEAR and all(each.least[0] > spectra.SEMIDEFINITE_SLACK for _, each in jacobians):
            return self._finding(claim, HOLDS, f"modulus {min(each.modulus for _, each in jacobians):.4g}")
        if least > ROUNDING * np.sqrt(self.n):
            return self._finding(
                claim, INCONCLUSIVE, f"its least slope is only {least:.2g} of its usual ones"
            )
        return self._finding(claim, FAILS, "modulus 0", self._along(x, direction / root, is_affine=False))

    @functools.cached_property
    def strongly_monotone(self) -> Finding:
        claim = "is strongly monotone"
        if self.monotone.verdict is not HOLDS:
            return self._following(claim, self.monotone)
        if self.parts.nonlinear:
            return self._sampled_strong(claim)
        if self._affine.is_definite:
            verdict = HOLDS if self._affine.is_strongly_monotone else INCONCLUSIVE
            return self._affine_finding(claim, verdict, f"modulus {self._affine.modulus:.4g}")
        if (modulus := self._entropy_modulus) > 0:
            return self._finding(
                claim, HOLDS, f"modulus at least {modulus:.4g}, from the entropy", exact=True
            )
        if any(term.function._dual is None and term.function._floor is None for _, term in self.parts.terms):
            return self._finding(claim, INCONCLUSIVE, "only a term known by its prox could make it so")
        return self._affine_finding(claim, FAILS, "modulus 0")

    @functools.cached_property
    def lipschitz(self) -> Finding:
        claim = "operator is Lipschitz"
        if not self.parts.smooth:
            return self._finding(claim, FAILS, "it has a nonsmooth term", exact=True)
        value, source = self._constant
        detail = f"{'G' if 'upper' in self.name else 'L'} = {value:.6g}"
        if not self.parts.nonlinear:
            return self._finding(claim, HOLDS, detail, exact=source == "exact")
        found = [self.samples.extreme_secant(*self.samples.segments, steepest=True)]
        found += self.samples.steepest_jacobians()
        steepest = max(filter(None, found), key=lambda each: each.value, default=None)
        if steepest is None:
            return self._finding(claim, INCONCLUSIVE, "the operator is not finite at any sample")
        detail += f" ({source}), and the steepest slope found on the domain is {steepest.value:.4g}"
        if steepest.value <= _AGREES * value:
            return self._finding(claim, HOLDS, detail)
        is_refuted = source == "given" or steepest.value > _REFUTES * value
        return self._finding(claim, FAILS if is_refuted else INCONCLUSIVE, detail, steepest.pair)

    @functools.cached_property
    def bounded_subgradients(self) -> Finding:
        """A monotone operator is locally bounded wherever it is defined all around."""
        claim = "has locally bounded subgradients"
        floor = self.parts.floor
        if floor is not None and not np.all(self.region.domain._constraints(self.n).lower > floor):
            return self._finding(
                claim, FAILS, f"its slope is infinite where a coordinate is {floor:g}", exact=True
            )
        opaque = any(isinstance(term.function, Proximal) for _, term in self.parts.terms)
        if not (opaque or self.parts.nonlinear):
            return self._by_its_data(claim, True)
        points = (self._outside if opaque else self.samples).points[:BATCH]
        nearby = np.linalg.norm(points - self.region.center, axis=1) <= _NEARBY * self.samples.radius
        values = _pair_values(self.bifunction, points, points)
        finite = np.isfinite(values[2]).all(axis=1) & (np.isfinite(values[0]) | (not opaque))
        if finite[nearby].all():
            return self._finding(claim, HOLDS, f"it is finite at {nearby.sum()} points")
        return self._finding(claim, INCONCLUSIVE, "it is not finite at a point of the domain or next to it")

    @functools.cached_property
    def defined_outside(self) -> list[Finding]:
        """Nothing where that is plain from the data."""
        if self.region.domain._whole_space or not self.parts.nonlinear:
            return []
        claim = "operator is defined just outside the domain"
        values = self._outside.values(self._outside.points)
        if len(broken := self._outside.points[np.isnan(values).any(axis=1)]):
            return [
                self._finding(claim, FAILS, "it is NaN at a point there", (broken[0], broken[0]), exact=True)
            ]
        finding = self._finding(claim, HOLDS, f"it is so at {len(values)} points")
        return [dataclasses.replace(finding, near_domain_only=True)]

    @functools.cached_property
    def _outside(self) -> Samples:
        return Samples(self.bifunction, self.region, [], BEYOND)

    @functools.cached_property
    def explicit(self) -> list[Finding]:
        """What explicit steps need, which leave the domain."""
        findings = [self.lipschitz, *self.defined_outside]
        if len(findings) > 1 and findings[1].verdict is HOLDS:
            claim = "operator is monotone just outside the domain"
            findings.append(self._sampled_monotone(self._outside, claim))
        return findings

    @property
    def undefined_at_start(self) -> list[Finding]:
        starts = np.broadcast_to(self.region.center, (BATCH, self.n))
        if not self.parts.nonlinear or np.isfinite(self.samples.values(starts)).all():
            return []
        return [self._finding("operator is finite at the start", FAILS, "it is not", exact=True)]

    @property
    def affine(self) -> Finding:
        return self._by_its_data("is affine", self.parts.affine)

    @functools.cached_property
    def potential(self) -> Finding:
        claim = "is a potential"
        if is_potential_by_its_data(self.bifunction):
            return self._by_its_data(claim, True)
        exact = not self.parts.nonlinear
        if not self._classifiers:
            return self._finding(claim, INCONCLUSIVE, "too large to test", exact=exact)
        if all(each.is_symmetric for _, each in self._classifiers[:BATCH]):
            return self._finding(claim, HOLDS, "its Jacobian is symmetric", exact=exact)
        return self._finding(claim, FAILS, "its Jacobian is not symmetric", exact=exact)

    @property
    def squared_distance(self) -> Finding:
        diagonal = self.parts.diagonal if self.parts.affine and not self.parts.linear else None
        is_multiple = diagonal is not None and np.ptp(diagonal) == 0 < np.min(diagonal)
        return self._by_its_data("is a multiple of ½‖x − a‖²", bool(is_multiple))

    @functools.cached_property
    def _cocoercivity(self) -> tuple[float, Verdict, str, Pair | None]:
        if not self.parts.smooth or self.monotone.verdict is FAILS:
            return 0.0, FAILS, "it is not both monotone and smooth", self.monotone.counterexample
        if self.potential.verdict is HOLDS:
            size = float(self._constant.value)
            detail = "a convex gradient is so if it is Lipschitz"
            return 1 / size if size else np.inf, self.lipschitz.verdict, detail, None
        # The affine part alone says nothing of a smooth term beside it.
        samples = self._classifiers if self.parts.affine else self.samples.jacobians[: 2 * BATCH]
        if not samples:
            return 0.0, INCONCLUSIVE, "too large to test", None
        for x, each in samples:
            if (direction := each.against_cocoercivity()) is not None:
                return 0.0, FAILS, "constant 0", self._along(x, direction, self.parts.affine)
        if constant := least_cocoercivity([each for _, each in samples]):
            return constant, HOLDS, f"constant {constant:.4g}", None
        return 0.0, INCONCLUSIVE, "its constant is lost in rounding", None

    @property
    def cocoercivity(self) -> float:
        return self._cocoercivity[0]

    @property
    def cocoercive_slope(self) -> float:
        """The L for which the operator is 1/L-cocoercive. Where there is none, its Lipschitz constant."""
        return 1 / self.cocoercivity if self.cocoercivity else float(self._constant.value)

    @property
    def cocoercive(self) -> Finding:
        claim = "operator is cocoercive"
        return self._finding(claim, *self._cocoercivity[1:], exact=not self.parts.nonlinear)

    @functools.cached_property
    def _lipschitz_type(self) -> scales.Constant:
        return scales.lipschitz_type(self.bifunction, self.region)

    @property
    def lipschitz_type_constant(self) -> float:
        """2·max(c₁, c₂)."""
        return float(self._lipschitz_type.value)

    @property
    def lipschitz_type(self) -> Finding:
        claim = "is of Lipschitz type"
        value, source = self._lipschitz_type
        # A sampled constant is as trustworthy as the operator's own slopes are bounded.
        if source in ("sampled", "given") and self.parts.smooth and self.lipschitz.verdict is not HOLDS:
            return self._following(claim, self.lipschitz)
        return self._finding(claim, HOLDS, f"c₁ = c₂ = {value / 2:.6g}", exact=source == "exact")

    def _monotone_by_its_data(self) -> bool:
        """Whether f(x, y) + f(y, x) ≤ 0 follows from the matrices, with no sampling."""
        total = Parts()
        for weight, term in self.bifunction._terms():
            if isinstance(term, Affine | Mixed):
                total += (term._coupling() if isinstance(term, Mixed) else term._parts()).scaled(weight)
            elif not isinstance(term, BilinearSaddle | Potential):
                return False
        coupling = Classifier.of(total, self.n)
        if coupling.is_monotone or not total.linear:
            return coupling.is_monotone
        return not spectra.two_norm(coupling.matrix) > spectra.SEMIDEFINITE_SLACK * self._constant.value

    @functools.cached_property
    def pseudomonotone(self) -> Finding:
        claim = "is pseudomonotone"
        if self.monotone.verdict is HOLDS and self._monotone_by_its_data():
            return self._finding(claim, HOLDS, "it is monotone", exact=not self.parts.nonlinear)
        points, random = self.samples.points, self.samples.random
        rounds = 40 if self.n <= JACOBIANS_UP_TO and self.region.domain._direct else 4
        for attempt in range(rounds):
            xs, ys = points[random.integers(2 * BATCH, size=(2, BATCH))]
            xs = xs + random.uniform(0, 0.5, (BATCH, 1)) * (ys - xs)
            if attempt % 2:  # f(x, y) changes sign across the operator, which is where the property breaks
                forces = _pair_values(self.bifunction, xs, ys)[2]
                across = _across(forces, points[random.integers(2 * BATCH, size=BATCH)] - xs)
                xs, ys = self.samples.either_side(xs, 0.02 * np.asarray(across))
            there, back, here, other = map(np.asarray, _pair_values(self.bifunction, xs, ys))
            rounding = 1e-11 * np.sum((np.abs(here) + np.abs(other)) * (np.abs(xs) + np.abs(ys)), axis=1)
            is_broken = (np.minimum(there, back) >= 0) & (np.maximum(there, back) > rounding + TINY)
            if is_broken[k := is_broken.argmax()]:
                detail = f"a pair has f(x, y) = {there[k]:.3g} and f(y, x) = {back[k]:.3g}"
                return self._finding(claim, FAILS, detail, (xs[k], ys[k]), exact=True)
        return self._finding(claim, HOLDS, f"no counterexample among {rounds * BATCH} pairs")
