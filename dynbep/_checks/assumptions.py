"""Properties of a bifunction: exact for affine data, and sampled otherwise."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._inner.parts import Parts
from .._method.verdicts import Finding, Verdict
from .._numerics import spectra
from .._numerics.arrays import Array, divide, norm
from .._problems import scales
from .._problems.scales import Region
from ..bifunctions._base import Bifunction
from ..bifunctions._kinds import Affine, BilinearSaddle, Mixed, Potential
from ..sets._base import ConvexSet

_BATCH = 48
# Up to this size a sample is a whole Jacobian. Beyond it, it is one secant.
_JACOBIANS_UP_TO = 300
_SLACK = 1e-9


@jax.jit
def _project_all(domain: ConvexSet, points: Array) -> Array:
    return jax.lax.map(lambda x: domain._project(x), points)


@jax.jit
def _jacobians(bifunction: Bifunction, points: Array) -> Array:
    return jax.lax.map(jax.jacfwd(lambda x: bifunction._parts()(x)), points)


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


def _cocoercivity(matrix: np.ndarray) -> tuple[float, np.ndarray]:
    """The least ⟨Md, d⟩/‖Md‖², and a direction d that shows it."""
    left, values, right = np.linalg.svd(matrix)
    rank = int((values > _SLACK * values[0]).sum())
    if rank == 0:
        return np.inf, right[0]
    leak = right[rank:] @ left[:, :rank]
    if np.abs(leak).max(initial=0.0) > 1e-6:  # a move in the null space then changes ⟨Md, d⟩ but not Md
        null, column = np.unravel_index(np.abs(leak).argmax(), leak.shape)
        return 0.0, right[column] - right[rank + null] * (right[column] @ left[:, column]) / leak[
            null, column
        ]
    inverse = left[:, :rank].T @ right[:rank].T / values[:rank]
    least, vectors = np.linalg.eigh((inverse + inverse.T) / 2)
    return float(least[0]), right[:rank].T @ (vectors[:, 0] / values[:rank])


class Properties:
    """Findings about one level. A counterexample is a pair of points."""

    def __init__(
        self, name: str, bifunction: Bifunction, region: Region, landmarks: list[np.ndarray]
    ) -> None:
        self.name, self.bifunction, self.region = name, bifunction, region
        self.parts, self.n = scales.parts_of(bifunction), len(region.center)
        self.landmarks = [np.asarray(region.center), np.zeros(self.n), *landmarks]
        self.random = np.random.default_rng(0)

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

    def _around(self, centers: np.ndarray, radii: np.ndarray) -> np.ndarray:
        steps = self.random.normal(size=(_BATCH, self.n))
        steps *= (radii / np.linalg.norm(steps, axis=1))[:, None]
        points = np.asarray(_project_all(self.region.domain, centers + steps))
        return points if self.parts.floor is None else np.maximum(points, 1e-9)

    @functools.cached_property
    def _points(self) -> np.ndarray:
        """Points of the domain at many scales. Half are averages, since projections crowd on the boundary."""
        radii = float(self.region.radius) * np.geomspace(1e-2, 1e3, _BATCH)
        centers = np.tile(self.landmarks[0], (_BATCH, 1))
        radii[: len(self.landmarks)], centers[: len(self.landmarks)] = 0.0, self.landmarks
        points = self._around(centers, radii)
        weights = self.random.dirichlet(np.full(5, 0.7), _BATCH)
        neighbours = np.clip(np.arange(_BATCH)[:, None] + np.arange(-2, 3), 0, _BATCH - 1)
        return np.r_[points, np.einsum("ij,ijk->ik", weights, points[neighbours])]

    def _slopes_at(self, points: np.ndarray) -> list[tuple[Any, ...]]:
        """At each point: the least ⟨Jd, d⟩, the size of J, the point, the direction d, and J if it is small."""
        if self.n <= _JACOBIANS_UP_TO:
            found = zip(points, np.asarray(_jacobians(self.bifunction, points)), strict=True)
            return [
                (least, np.linalg.norm(jacobian, 2), x, direction, jacobian)
                for x, jacobian in found
                if np.isfinite(jacobian).all()
                for least, direction in [spectra.least_eigenpair(jacobian)]
            ]
        others = self._around(points, np.full(_BATCH, 1e-2 * float(self.region.radius)))
        _, _, here, there = map(np.asarray, _pair_values(self.bifunction, points, others))
        return [
            (
                change @ move / (move @ move),
                np.linalg.norm(change) / np.linalg.norm(move),
                x,
                move / np.linalg.norm(move),
                None,
            )
            for x, move, change in zip(points, others - points, there - here, strict=True)
            if move.any() and np.isfinite(change).all()
        ]

    @functools.cached_property
    def _slopes(self) -> list[Any]:
        slopes = self._slopes_at(self._points[:_BATCH]) + self._slopes_at(self._points[_BATCH:])
        for radius in (
            np.geomspace(1, 1e-6, 14) if slopes and self.n <= 30 else ()
        ):  # hunt near the worst point
            worst = min(slopes, key=lambda slope: slope[0])[2]
            radii = radius * float(self.region.radius) * self.random.uniform(0.1, 1, _BATCH)
            slopes += self._slopes_at(self._around(worst, radii))
        return slopes

    @functools.cached_property
    def _least(self) -> tuple[float, float, bool, Any]:
        """The least ⟨Ax − Ay, x − y⟩/‖x − y‖², the size to measure it by, whether it is exact, and a pair."""
        if not self.parts.nonlinear:
            if self.parts.linear:
                least, direction = spectra.least_eigenpair(self._matrix)
            else:
                diagonal = self._matrix.diagonal()
                least, direction = float(diagonal.min()), np.eye(1, self.n, diagonal.argmin())[0]
            exact = spectra.is_small(self._matrix) or not self.parts.linear
            return (
                least,
                float(self._constant.value),
                exact,
                (self.landmarks[0], self.landmarks[0] + direction),
            )
        if not self._slopes:
            return np.nan, 1.0, False, None
        typical = float(np.median([slope[1] for slope in self._slopes[: _BATCH // 2]]))
        least, size, x, direction, _ = min(self._slopes, key=lambda slope: slope[0] + _SLACK * slope[1])
        return least, max(size, typical), False, (x, x + 1e-4 * float(self.region.radius) * direction)

    @functools.cached_property
    def monotone(self) -> Finding:
        least, size, exact, pair = self._least
        truth = None if np.isnan(least) else bool(least >= -(_SLACK if exact else 1e-7) * size)
        shown = 0.0 if abs(least) <= _SLACK * size else least
        return self._finding("operator is monotone", truth, f"least slope {shown:.4g}", exact, pair)

    @functools.cached_property
    def strongly_monotone(self) -> Finding:
        claim, (least, size, exact, pair) = "is strongly monotone", self._least
        truth: bool | None = bool(least > (1e-12 if exact else 1e-6) * size)
        if self.parts.nonlinear or truth or self.monotone.verdict is not Verdict.HOLDS:
            # Lanczos overestimates the least eigenvalue, so a small one proves nothing.
            unsure = np.isnan(least) or (
                truth and not exact and not self.parts.nonlinear and least < 0.05 * size
            )
            return self._finding(
                claim, None if unsure else truth, f"modulus {max(least, 0):.4g}", exact, pair
            )
        if self.parts.floor is not None:
            extent = float(self.region.domain.support(np.ones(self.n)))
            detail = f"modulus at least {float(self.parts.terms[0][0]) / extent:.4g}, from the entropy"
            return self._finding(claim, bool(np.isfinite(extent)), detail, True)
        if self.parts.terms:
            return self._finding(claim, None, "only a distance term could make it so", False)
        return self._finding(claim, False, "modulus 0", exact, pair)

    @functools.cached_property
    def lipschitz(self) -> Finding:
        claim = "operator is Lipschitz"
        if not self.parts.smooth:
            return self._finding(claim, False, "it has a nonsmooth term", True)
        value, source = self._constant
        if not self.parts.nonlinear:
            return self._finding(claim, True, f"L = {value:.6g}", source == "exact")
        if not self._slopes:
            return self._finding(claim, None, "the operator is not finite at any sample", False)
        _, steepest, x, direction, jacobian = max(self._slopes, key=lambda slope: slope[1])
        direction = direction if jacobian is None else np.linalg.svd(jacobian)[2][0]
        truth = (
            True
            if steepest <= 1.001 * value
            else False
            if source == "given" or steepest > 10 * value
            else None
        )
        detail = f"L = {value:.6g} ({source}), and the steepest slope found on the domain is {steepest:.4g}"
        return self._finding(
            claim, truth, detail, False, (x, x + 1e-4 * float(self.region.radius) * direction)
        )

    @functools.cached_property
    def cocoercive(self) -> Finding:
        claim, size = "operator is cocoercive", float(self._constant.value)
        if not self.parts.smooth or self.monotone.verdict is Verdict.FAILS:
            return self._finding(
                claim, False, "it is not both monotone and smooth", True, self.monotone.counterexample
            )
        if all(isinstance(term, Potential) for _, term in self.bifunction._terms()):
            truth = {Verdict.HOLDS: True, Verdict.FAILS: False}.get(self.lipschitz.verdict)
            return self._finding(
                claim, truth, "a convex gradient is so if it is Lipschitz", self.lipschitz.exact
            )
        if self.parts.affine and spectra.is_small(self._matrix):
            samples = [(self.landmarks[0], spectra.to_dense(self._matrix))]
        elif self.n <= _JACOBIANS_UP_TO and self._slopes:
            samples = [(x, jacobian) for _, _, x, _, jacobian in self._slopes[: 2 * _BATCH]]
        else:
            return self._finding(claim, None, "too large to test", False)
        least, direction, x = min(
            ((*_cocoercivity(matrix), x) for x, matrix in samples), key=lambda each: each[0]
        )
        truth = bool(size == 0 or least * size > 1e-7)
        reach = (1.0 if self.parts.affine else 1e-4) / np.linalg.norm(direction)
        return self._finding(
            claim,
            truth,
            f"constant {least if truth else 0:.4g}",
            self.parts.affine,
            (x, x + reach * direction),
        )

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
        return spectra.negative_eigenvalue(total.host_matrix(self.n), float(self._constant.value)) is None

    @functools.cached_property
    def pseudomonotone(self) -> Finding:
        claim = "is pseudomonotone"
        if self._monotone_by_its_data():
            return self._finding(claim, True, "it is monotone", not self.parts.nonlinear)
        rounds = 40 if self.n <= _JACOBIANS_UP_TO else 2
        for attempt in range(rounds):
            xs, ys = self._points[self.random.integers(2 * _BATCH, size=(2, _BATCH))]
            xs = xs + self.random.uniform(0, 0.5, (_BATCH, 1)) * (ys - xs)
            if attempt % 2:  # f(x, y) changes sign across the operator, which is where the property breaks
                forces = _pair_values(self.bifunction, xs, ys)[2]
                half = 0.02 * np.asarray(
                    _across(forces, self._points[self.random.integers(2 * _BATCH, size=_BATCH)] - xs)
                )
                xs, ys = (self._around(xs + sign * half, np.zeros(_BATCH)) for sign in (-1, 1))
            there, back, here, other = map(np.asarray, _pair_values(self.bifunction, xs, ys))
            rounding = 1e-11 * np.sum((np.abs(here) + np.abs(other)) * (np.abs(xs) + np.abs(ys)), axis=1)
            broken = np.flatnonzero(
                (np.minimum(there, back) >= 0) & (np.maximum(there, back) > rounding + 1e-300)
            )
            if len(broken):
                k = broken[0]
                detail = f"a pair has f(x, y) = {there[k]:.3g} and f(y, x) = {back[k]:.3g}"
                return self._finding(claim, False, detail, True, (xs[k], ys[k]))
        return self._finding(claim, True, f"no counterexample among {rounds * _BATCH} pairs", False)
