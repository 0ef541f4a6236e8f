"""Evidence about a nonlinear operator: Jacobians at sampled points, and differences between them."""

import functools
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from .._base.arrays import TINY, Array
from .._jax.tiers import Tiered
from .._problems import scales
from .._problems.classifier import JACOBIANS_UP_TO, Classifier, jacobians
from .._problems.scales import Region
from ..bifunctions._base import Bifunction
from ..sets._base import ConvexSet

BATCH = 48
# A difference counts if it is above this share of the values that it is formed from.
_REAL = 1e-9
_HALVINGS = 24
Pair: TypeAlias = tuple[np.ndarray, np.ndarray]


@Tiered
def _project_all(domain: ConvexSet, points: Array) -> Array:
    return jax.lax.map(lambda x: domain._project(x), points)


@Tiered
def values_of(bifunction: Bifunction, points: Array) -> Array:
    return jax.lax.map(bifunction._parts(), points)


@Tiered
def _norms(bifunction: Bifunction, points: Array) -> Array:
    return jax.lax.map(lambda x: scales.slope_at(lambda z: bifunction._parts().single_valued(z), x), points)


class Slope(NamedTuple):
    """⟨Ax − Ay, x − y⟩/‖x − y‖² or ‖Ax − Ay‖/‖x − y‖, and the pair that has it."""

    value: float
    pair: Pair


class Samples:
    def __init__(
        self, bifunction: Bifunction, region: Region, landmarks: list[np.ndarray], beyond: float = 0.0
    ) -> None:
        """Points lie in the domain, or up to the share `beyond` of the region's radius outside it."""
        self.bifunction = bifunction
        self.region = region
        self.beyond = beyond
        self.n = len(region.center)
        self.radius = float(region.radius)
        self.floor = scales.parts_of(bifunction).floor
        self.landmarks = [np.asarray(region.center), np.zeros(self.n), *landmarks]
        self.random = np.random.default_rng(0)

    def around(self, centers: np.ndarray, radii: np.ndarray) -> np.ndarray:
        steps = self.random.normal(size=(BATCH, self.n))
        wanted = centers + steps * (radii / np.linalg.norm(steps, axis=1))[:, None]
        domain = self.region.domain
        if domain._direct:
            points = np.asarray(_project_all(domain, wanted))
        else:
            points = np.array([domain.project(each) for each in wanted])
        outward = wanted - points
        reach = self.beyond * self.radius * self.random.uniform(size=(BATCH, 1)) ** 2
        points = points + outward * np.minimum(
            1, reach / (np.linalg.norm(outward, axis=1, keepdims=True) + TINY)
        )
        return points if self.floor is None else np.maximum(points, self.floor + _REAL * self.radius)

    def either_side(self, centers: np.ndarray, moves: np.ndarray) -> Pair:
        return self.around(centers - moves, np.zeros(BATCH)), self.around(centers + moves, np.zeros(BATCH))

    @functools.cached_property
    def points(self) -> np.ndarray:
        """At many scales, the nearest first. Half are averages, since projections crowd on the boundary."""
        radii = self.radius * np.geomspace(1e-2, 10 if self.beyond else 1e3, BATCH)
        centers = np.tile(self.landmarks[0], (BATCH, 1))
        radii[: len(self.landmarks)] = 0.0
        centers[: len(self.landmarks)] = self.landmarks
        points = self.around(centers, radii)
        weights = self.random.dirichlet(np.full(5, 0.7), BATCH)
        neighbours = np.clip(np.arange(BATCH)[:, None] + np.arange(-2, 3), 0, BATCH - 1)
        return np.r_[points, np.einsum("ij,ijk->ik", weights, points[neighbours])]

    def values(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [np.asarray(values_of(self.bifunction, each)) for each in np.split(points, len(points) // BATCH)]
        )

    def _jacobians_at(self, points: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        found = np.asarray(jacobians(self.bifunction, points))
        return [(x, matrix) for x, matrix in zip(points, found, strict=True) if np.isfinite(matrix).all()]

    @functools.cached_property
    def _first_jacobians(self) -> list[tuple[np.ndarray, np.ndarray]]:
        if self.n > JACOBIANS_UP_TO:
            return []
        return self._jacobians_at(self.points[:BATCH]) + self._jacobians_at(self.points[BATCH:])

    @functools.cached_property
    def usual(self) -> np.ndarray:
        """The size of each entry of the Jacobian near the start."""
        return np.quantile(
            [np.abs(matrix) for _, matrix in self._first_jacobians[: BATCH // 2]], 0.75, axis=0
        )

    @functools.cached_property
    def jacobians(self) -> list[tuple[np.ndarray, Classifier]]:
        """Each with its point."""
        found = [(x, Classifier(matrix, self.usual)) for x, matrix in self._first_jacobians]
        hunts = 6 if found and self.n <= 30 and self.region.domain._direct else 0
        for radius in np.geomspace(1, 1e-5, hunts):  # near the worst point
            worst = min(found, key=lambda each: each[1].least[0])[0]
            points = self.around(worst, radius * self.radius * self.random.uniform(0.1, 1, BATCH))
            found += [(x, Classifier(matrix, self.usual)) for x, matrix in self._jacobians_at(points)]
        return found

    def steepest_jacobians(self) -> list[Slope]:
        """Their norms at the first points, which include the answer. A large one's comes from its products."""
        if self.n > JACOBIANS_UP_TO:
            points = self.points[:BATCH]
            norms = np.asarray(_norms(self.bifunction, points))
            return [Slope(size, (x, x)) for size, x in zip(norms, points, strict=True) if np.isfinite(size)]
        found = [(x, np.linalg.svd(matrix)) for x, matrix in self._first_jacobians]
        return [Slope(svd.S[0], (x, x + 1e-4 * self.radius * svd.Vh[0])) for x, svd in found]

    def extreme_secant(self, xs: np.ndarray, ys: np.ndarray, steepest: bool) -> Slope | None:
        """The least or the steepest slope beyond rounding. Each segment is halved towards it, which finds a jump."""
        best = None
        at_x, at_y = (self.values(xs), self.values(ys))

        def slopes(xs: np.ndarray, ys: np.ndarray, at_x: np.ndarray, at_y: np.ndarray) -> np.ndarray:
            """Signed so that the least is wanted, and infinite where there is no evidence."""
            move = ys - xs
            change = at_y - at_x
            size = np.abs(at_x) + np.abs(at_y)
            if self._first_jacobians:
                size = size + (np.abs(xs) + np.abs(ys)) @ self.usual.T
            length = np.linalg.norm(move, axis=1)
            if steepest:
                value = -np.linalg.norm(change, axis=1)
                noise = 1e4 * _REAL * np.linalg.norm(size, axis=1)
            else:
                value = np.sum(change * move, axis=1) / length
                noise = _REAL * np.sum(size * np.abs(move), axis=1) / length
            return np.nan_to_num(
                np.where(np.abs(value) > noise, value / length, np.inf if steepest else 0 * value),
                nan=np.inf,
                posinf=np.inf,
            )

        with np.errstate(all="ignore"):
            for _ in range(_HALVINGS):
                own = slopes(xs, ys, at_x, at_y)
                if np.isfinite(own.min()) and (best is None or own.min() < best.value):
                    best = Slope(float(own.min()), (xs[own.argmin()], ys[own.argmin()]))
                at_middle = self.values(middle := (xs + ys) / 2)
                left = (slopes(xs, middle, at_x, at_middle) <= slopes(middle, ys, at_middle, at_y))[:, None]
                xs, at_x, ys, at_y = (
                    np.where(left, *each)
                    for each in ((xs, middle), (at_x, at_middle), (middle, ys), (at_middle, at_y))
                )
        return best and best._replace(value=-best.value if steepest else best.value)

    @functools.cached_property
    def segments(self) -> tuple[np.ndarray, np.ndarray]:
        """Between neighbouring scales, and across them."""
        return self.points, np.r_[
            np.roll(self.points[:BATCH], 1, axis=0), self.random.permutation(self.points)[:BATCH]
        ]
