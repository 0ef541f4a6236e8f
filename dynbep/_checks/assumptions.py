"""Properties of a bifunction: exact for affine data, and sampled otherwise. No verdict depends on the units."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import EPS, Array, divide, norm
from .._linalg import host_matrices, spectra
from .._method.theorem import Finding, Verdict
from .._operators.parts import Parts
from .._problems import scales
from .._problems.scales import Region
from .._problems.structure import cocoercivity
from ..bifunctions._base import Bifunction
from ..bifunctions._kinds import Affine, BilinearSaddle, Mixed, Potential
from ..functions import Proximal
from .samples import BATCH, JACOBIANS_UP_TO, Samples, Slope

# In balanced units, a slope within the first of these of 0 is rounding. A sampled modulus must exceed the second.
_ROUNDING = 1e-10
_CLEAR = 1e-6
# A row whose entries are all below this share of the matrix's largest is what rounding left of a zero row.
_DUST = 4 * EPS
# An explicit method leaves the domain by a part of its step, which is less than this share of the problem's length.
BEYOND = 0.3
# Sampling overestimates a least slope, so a sampled modulus is used with this factor.
_SAMPLED_MODULUS = 0.9
# Further from the start than this many lengths, a value that is not finite may be an overflow.
_NEARBY = 10.0


@jax.jit
def _pair_values(bifunction: Bifunction, xs: Array, ys: Array) -> tuple[Array, ...]:
    """f(x, y), f(y, x), the operator at x and at y."""

    def values(pair: tuple[Array, Array]) -> tuple[Array, ...]:
        x, y = pair
        return (
            bifunction._value(x, y),
            bifunction._value(y, x),
            bifunction._parts()(x),
            bifunction._parts()(y),
        )

    return jax.lax.map(values, (xs, ys))


@jax.jit
def _across(forces: Array, directions: Array) -> Array:
    """Each direction without its part along the force."""
    units = jax.vmap(lambda force: divide(force, norm(force)))(forces)
    return directions - units * jnp.sum(units * directions, axis=1, keepdims=True)


def _balanced_least(matrix: Any) -> tuple[float, float, np.ndarray]:
    """The least slope in balanced units, and in the user's units the slope along its direction, and that direction."""
    if not spectra.is_small(matrix):
        least, direction = spectra.least_eigenpair(matrix)
        return least / (spectra.two_norm(matrix) or 1.0), least, direction
    matrix = spectra.to_dense(matrix)
    sizes = np.abs(matrix) + np.abs(matrix).T
    dust = (sizes.max(axis=1) <= _DUST * sizes.max()) & (np.diag(sizes) < 0.99 * sizes.sum(axis=1))
    units = host_matrices.balance(matrix * ~dust * ~dust[:, None]) * ~dust
    least, vector = spectra.least_eigenpair(host_matrices.scaled(matrix, units, units))
    direction = units * vector if (units * vector).any() else vector
    direction = direction / np.linalg.norm(direction)
    return least, float(direction @ matrix @ direction), direction


def _modulus(matrix: np.ndarray) -> float:
    """The least eigenvalue of a definite symmetric part. It is read off the inverse, which keeps its digits."""
    root = np.sqrt(np.diag(matrix))
    inverse = np.linalg.inv((matrix + matrix.T) / 2 / root / root[:, None]) / root / root[:, None]
    return 1 / float(np.linalg.norm(inverse, 2))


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

    def _finding(self, claim: str, truth: Any, detail: str, exact: bool, pair: Any = None) -> Finding:
        return Finding(
            f"{self.name} {claim}", Verdict.of(truth), detail, exact, pair if truth is False else None
        )

    @functools.cached_property
    def _matrix(self) -> Any:
        return self.parts.host_matrix(self.n)

    @functools.cached_property
    def _constant(self) -> scales.Constant:
        return scales.lipschitz(self.bifunction, self.region)

    @functools.cached_property
    def _affine_least(self) -> tuple[float, float, Any, bool]:
        """The balanced least slope, the slope in the user's units, a pair that has it, and whether it is exact."""
        start = self.samples.landmarks[0]
        if self.parts.linear:
            least, slope, direction = _balanced_least(self._matrix)
        else:
            diagonal = self._matrix.diagonal()
            slope = float(diagonal.min())
            direction = np.eye(1, self.n, diagonal.argmin())[0]
            least = float(np.sign(slope))
        return (
            least,
            slope,
            (start, start + self.samples.radius * direction),
            spectra.is_small(self._matrix) or not self.parts.linear,
        )

    def _sampled_monotone(self, samples: Samples, claim: str) -> Finding:
        xs, ys = samples.segments
        worst = min(samples.jacobians, key=lambda each: each[2], default=None)
        suspect = worst is not None and worst[2] < -_CLEAR
        found = [samples.extreme_secant(xs, ys, steepest=False)]
        if worst is not None and suspect:  # only a pair of points is evidence, so look for one there
            move = samples.least_slope(worst[1])[1] * samples.radius * np.geomspace(1e-7, 1, BATCH)[:, None]
            ends = (samples.around(worst[0] + sign * move, np.zeros(BATCH)) for sign in (-1, 1))
            found.append(samples.extreme_secant(next(ends), next(ends), steepest=False))
        least: Slope | None = min(filter(None, found), key=lambda each: each.value, default=None)
        if least is None:
            return self._finding(claim, None, "no two samples gave a finite difference", False)
        if least.value < 0:
            return self._finding(claim, False, f"least slope {least.value:.4g}", False, least.pair)
        if suspect and self.region.domain._whole_space:
            return self._finding(
                claim, None, "a Jacobian has a negative slope, but no pair of points shows it", False
            )
        return self._finding(claim, True, f"least slope {least.value:.4g}", False)

    @functools.cached_property
    def monotone(self) -> Finding:
        claim = "operator is monotone"
        if self.parts.nonlinear:
            return self._sampled_monotone(self.samples, claim)
        least, slope, pair, exact = self._affine_least
        shown = self._affine_modulus if least > -_ROUNDING else slope
        return self._finding(claim, bool(least > -_ROUNDING), f"least slope {shown:.4g}", exact, pair)

    @functools.cached_property
    def _affine_modulus(self) -> float:
        least, slope, _, _ = self._affine_least
        if least <= 100 * EPS * np.sqrt(self.n):
            return 0.0
        return (
            _modulus(spectra.to_dense(self._matrix))
            if self.parts.linear and spectra.is_small(self._matrix)
            else slope
        )

    @functools.cached_property
    def _sampled_modulus(self) -> float:
        return min(_modulus(matrix) for _, matrix, _ in self.samples.jacobians)

    @functools.cached_property
    def _entropy_modulus(self) -> float:
        """An entropy's curvature is 1/x, and no coordinate exceeds the greatest sum."""
        weight = sum(float(weight) for weight, term in self.parts.terms if term.function._floor is not None)
        return weight and weight / float(self.region.domain.support(np.ones(self.n)))

    @property
    def modulus(self) -> float:
        """A modulus of strong monotonicity, or 0."""
        if self.strongly_monotone.verdict is not Verdict.HOLDS:
            return 0.0
        if self.parts.nonlinear:
            return _SAMPLED_MODULUS * self._sampled_modulus
        if self._affine_modulus > 0:
            return self._affine_modulus * (1.0 if self.strongly_monotone.exact else _SAMPLED_MODULUS)
        return self._entropy_modulus

    def _sampled_strong(self, claim: str) -> Finding:
        samples = self.samples
        if not samples.jacobians:
            return self._finding(claim, None, "no Jacobian could be sampled", False)
        # Each Jacobian is measured by the diagonal that is usual near the start, so that a slope which dies away shows.
        root = np.sqrt(np.maximum(np.diag(samples.usual), 1e-300))
        found = [
            (*spectra.least_eigenpair(matrix / root / root[:, None]), x, matrix)
            for x, matrix, _ in samples.jacobians
        ]
        least, direction, x, _ = min(found, key=lambda each: each[0])
        if least > _CLEAR and min(each[2] for each in samples.jacobians) > _ROUNDING:
            return self._finding(claim, True, f"modulus {self._sampled_modulus:.4g}", False)
        if least > 100 * EPS * np.sqrt(self.n):
            return self._finding(claim, None, f"its least slope is only {least:.2g} of its usual ones", False)
        move = 1e-4 * samples.radius * direction / root / np.linalg.norm(direction / root)
        return self._finding(claim, False, "modulus 0", False, (x, x + move))

    @functools.cached_property
    def strongly_monotone(self) -> Finding:
        claim = "is strongly monotone"
        monotone = self.monotone
        if monotone.verdict is not Verdict.HOLDS:
            truth = False if monotone.verdict is Verdict.FAILS else None
            return self._finding(claim, truth, monotone.detail, monotone.exact, monotone.counterexample)
        if self.parts.nonlinear:
            return self._sampled_strong(claim)
        least, _, pair, exact = self._affine_least
        if (
            self._affine_modulus > 0
        ):  # Lanczos overestimates the least eigenvalue, so a small one proves nothing
            return self._finding(
                claim, exact or least > 0.05 or None, f"modulus {self._affine_modulus:.4g}", exact
            )
        if self._entropy_modulus > 0:
            return self._finding(
                claim, True, f"modulus at least {self._entropy_modulus:.4g}, from the entropy", True
            )
        if any(term.function._dual is None and term.function._floor is None for _, term in self.parts.terms):
            return self._finding(claim, None, "only a term known by its prox could make it so", False)
        return self._finding(claim, False, "modulus 0", exact, pair)

    @functools.cached_property
    def lipschitz(self) -> Finding:
        claim = "operator is Lipschitz"
        if not self.parts.smooth:
            return self._finding(claim, False, "it has a nonsmooth term", True)
        value, source = self._constant
        symbol = "G" if "upper" in self.name else "L"
        if not self.parts.nonlinear:
            return self._finding(claim, True, f"{symbol} = {value:.6g}", source == "exact")
        found = [self.samples.extreme_secant(*self.samples.segments, steepest=True)]
        found += self.samples.steepest_jacobians()
        steepest = max(filter(None, found), key=lambda each: each.value, default=None)
        if steepest is None:
            return self._finding(claim, None, "the operator is not finite at any sample", False)
        broken = source == "given" or steepest.value > 10 * value
        truth = True if steepest.value <= 1.001 * value else False if broken else None
        detail = f"{symbol} = {value:.6g} ({source}), "
        detail += f"and the steepest slope found on the domain is {steepest.value:.4g}"
        return self._finding(claim, truth, detail, False, steepest.pair)

    @functools.cached_property
    def bounded_subgradients(self) -> Finding:
        """A monotone operator is locally bounded wherever it is defined all around."""
        claim = "has locally bounded subgradients"
        floor = self.parts.floor
        if floor is not None:
            lowest = self.region.domain._constraints(self.n).lower
            if not np.all(np.asarray(lowest) > floor):
                return self._finding(
                    claim, False, f"its slope is infinite where a coordinate is {floor:g}", True
                )
        opaque = any(isinstance(term.function, Proximal) for _, term in self.parts.terms)
        if not (opaque or self.parts.nonlinear):
            return self._finding(claim, True, "by its data", True)
        points = (self._outside if opaque else self.samples).points[:BATCH]
        nearby = np.linalg.norm(points - self.region.center, axis=1) <= _NEARBY * self.samples.radius
        values = _pair_values(self.bifunction, points, points)
        finite = np.isfinite(values[2]).all(axis=1) & (np.isfinite(values[0]) | (not opaque))
        if finite[nearby].all():
            return self._finding(claim, True, f"it is finite at {nearby.sum()} points", False)
        return self._finding(claim, None, "it is not finite at a point of the domain or next to it", False)

    @functools.cached_property
    def defined_outside(self) -> list[Finding]:
        """Nothing where that is plain from the data."""
        if self.region.domain._whole_space or not self.parts.nonlinear:
            return []
        claim = "operator is defined just outside the domain"
        values = self._outside.values(self._outside.points)
        broken = np.flatnonzero(np.isnan(values).any(axis=1))
        if len(broken):
            return [
                self._finding(
                    claim, False, "it is NaN at a point there", True, (self._outside.points[broken[0]],) * 2
                )
            ]
        finding = self._finding(claim, True, f"it is so at {len(values)} points", False)
        return [dataclasses.replace(finding, near_domain_only=True)]

    @functools.cached_property
    def _outside(self) -> Samples:
        return Samples(self.bifunction, self.region, [], BEYOND)

    @functools.cached_property
    def explicit(self) -> list[Finding]:
        """What explicit steps need, which leave the domain."""
        findings = [self.lipschitz, *self.defined_outside]
        if len(findings) > 1 and findings[1].verdict is Verdict.HOLDS:
            findings.append(
                self._sampled_monotone(self._outside, "operator is monotone just outside the domain")
            )
        return findings

    @property
    def undefined_at_start(self) -> list[Finding]:
        if (
            not self.parts.nonlinear
            or np.isfinite(self.samples.values(np.tile(self.region.center, (BATCH, 1)))).all()
        ):
            return []
        return [self._finding("operator is finite at the start", False, "it is not", True)]

    @property
    def affine(self) -> Finding:
        return self._finding("is affine", self.parts.affine, "by its data", True)

    @functools.cached_property
    def potential(self) -> Finding:
        claim = "is a potential"
        if all(isinstance(term, Potential) for _, term in self.bifunction._terms()):
            return self._finding(claim, True, "by its data", True)
        if self.parts.nonlinear:
            matrices = [matrix for _, matrix, _ in self.samples.jacobians[:BATCH]]
        else:
            matrices = [spectra.to_dense(self._matrix)] if spectra.is_small(self._matrix) else []
        skew = [
            np.abs(host_matrices.scaled(matrix - matrix.T, units, units)).max()
            for matrix in matrices
            for units in [
                host_matrices.balance(
                    np.maximum(np.abs(matrix), self.samples.usual if self.parts.nonlinear else 0)
                )
            ]
        ]
        truth = bool(max(skew) <= _CLEAR) if skew else None
        detail = {
            True: "its Jacobian is symmetric",
            False: "its Jacobian is not symmetric",
            None: "too large to test",
        }[truth]
        return self._finding(claim, truth, detail, not self.parts.nonlinear)

    @property
    def squared_distance(self) -> Finding:
        parts = self.parts
        truth = (
            parts.affine
            and not parts.linear
            and parts.diagonal is not None
            and np.ptp(parts.diagonal) == 0 < np.min(parts.diagonal)
        )
        return self._finding("is a multiple of ½‖x − a‖²", bool(truth), "by its data", True)

    @functools.cached_property
    def _cocoercivity(self) -> tuple[bool | None, float, str, Any]:
        if not self.parts.smooth or self.monotone.verdict is Verdict.FAILS:
            return False, 0.0, "it is not both monotone and smooth", self.monotone.counterexample
        size = float(self._constant.value)
        if self.potential.verdict is Verdict.HOLDS:
            truth = {Verdict.HOLDS: True, Verdict.FAILS: False}.get(self.lipschitz.verdict)
            return truth, 1 / size if size else np.inf, "a convex gradient is so if it is Lipschitz", None
        if self.parts.affine and spectra.is_small(self._matrix):
            samples = [(self.samples.landmarks[0], spectra.to_dense(self._matrix))]
        elif not (samples := [each[:2] for each in self.samples.jacobians[: 2 * BATCH]]):
            return None, 0.0, "too large to test", None

        def balanced(matrix: np.ndarray) -> tuple[float, np.ndarray]:
            units = host_matrices.balance(
                np.maximum(np.abs(matrix), 0 if self.parts.affine else self.samples.usual)
            )
            least, direction = cocoercivity(host_matrices.scaled(matrix, units, units))
            return least, units * direction

        least, direction, x = min(((*balanced(matrix), x) for x, matrix in samples), key=lambda each: each[0])
        constant = min(cocoercivity(matrix)[0] for _, matrix in samples)
        if least <= 0:
            reach = (1.0 if self.parts.affine else 1e-4) * self.samples.radius / np.linalg.norm(direction)
            return False, 0.0, "constant 0", (x, x + reach * direction)
        return (
            (True, constant, f"constant {constant:.4g}", None)
            if constant > 0
            else (None, 0.0, "its constant is lost in rounding", None)
        )

    @property
    def cocoercivity(self) -> float:
        return self._cocoercivity[1]

    @property
    def cocoercive_slope(self) -> float:
        """The L for which the operator is 1/L-cocoercive. Where there is none, its Lipschitz constant."""
        return 1 / self.cocoercivity if self.cocoercivity else float(self._constant.value)

    @property
    def cocoercive(self) -> Finding:
        truth, _, detail, pair = self._cocoercivity
        return self._finding("operator is cocoercive", truth, detail, not self.parts.nonlinear, pair)

    @functools.cached_property
    def _lipschitz_type(self) -> scales.Constant:
        return scales.lipschitz_type(self.bifunction, self.region)

    @property
    def lipschitz_type_constant(self) -> float:
        """2·max(c₁, c₂)."""
        return float(self._lipschitz_type.value)

    @property
    def lipschitz_type(self) -> Finding:
        value, source = self._lipschitz_type
        # A sampled constant is as trustworthy as the operator's own slopes are bounded.
        own = self.lipschitz if source in ("sampled", "given") and self.parts.smooth else None
        if own is not None and own.verdict is not Verdict.HOLDS:
            return Finding(
                f"{self.name} is of Lipschitz type", own.verdict, own.detail, False, own.counterexample
            )
        return self._finding("is of Lipschitz type", True, f"c₁ = c₂ = {value / 2:.6g}", source == "exact")

    def _monotone_by_its_data(self) -> bool:
        """Whether f(x, y) + f(y, x) ≤ 0 follows from the matrices, with no sampling."""
        total = Parts()
        for weight, term in self.bifunction._terms():
            if isinstance(term, Affine | Mixed):
                total += (term._coupling() if isinstance(term, Mixed) else term._parts()).scaled(weight)
            elif not isinstance(term, BilinearSaddle | Potential):
                return False
        if not total.linear:
            return total.diagonal is None or bool(np.min(total.diagonal) >= 0)
        return (
            _balanced_least(total.host_matrix(self.n))[0] > -_ROUNDING
            or not spectra.two_norm(total.host_matrix(self.n)) > _ROUNDING * self._constant.value
        )

    @functools.cached_property
    def pseudomonotone(self) -> Finding:
        claim = "is pseudomonotone"
        if self.monotone.verdict is Verdict.HOLDS and self._monotone_by_its_data():
            return self._finding(claim, True, "it is monotone", not self.parts.nonlinear)
        rounds = 40 if self.n <= JACOBIANS_UP_TO and self.region.domain._direct else 4
        for attempt in range(rounds):
            xs, ys = self.samples.points[self.samples.random.integers(2 * BATCH, size=(2, BATCH))]
            xs = xs + self.samples.random.uniform(0, 0.5, (BATCH, 1)) * (ys - xs)
            if attempt % 2:  # f(x, y) changes sign across the operator, which is where the property breaks
                forces = _pair_values(self.bifunction, xs, ys)[2]
                half = 0.02 * np.asarray(
                    _across(
                        forces, self.samples.points[self.samples.random.integers(2 * BATCH, size=BATCH)] - xs
                    )
                )
                xs, ys = (self.samples.around(xs + sign * half, np.zeros(BATCH)) for sign in (-1, 1))
            there, back, here, other = map(np.asarray, _pair_values(self.bifunction, xs, ys))
            rounding = 1e-11 * np.sum((np.abs(here) + np.abs(other)) * (np.abs(xs) + np.abs(ys)), axis=1)
            broken = np.flatnonzero(
                (np.minimum(there, back) >= 0) & (np.maximum(there, back) > rounding + 1e-300)
            )
            if len(broken):
                k = broken[0]
                detail = f"a pair has f(x, y) = {there[k]:.3g} and f(y, x) = {back[k]:.3g}"
                return self._finding(claim, False, detail, True, (xs[k], ys[k]))
        return self._finding(claim, True, f"no counterexample among {rounds * BATCH} pairs", False)
