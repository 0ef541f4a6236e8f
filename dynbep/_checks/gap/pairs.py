"""Pairs (u, p) of a lower-level solution and a vector normal to the solution set there."""

import functools
from collections.abc import Iterator

import numpy as np

from ..._base.arguments import as_point, flattened
from ..._base.arrays import ArrayLike, scrambled
from ..._base.outcomes import Status
from ..._jax.tiers import Tiered
from ..._problems import scales
from ..._problems.posed import Posed
from ..._problems.residuals import lower_residual
from ..._solving.solution import Solution
from ..._solving.solve import solve_posed
from ...bifunctions._gap import Gap
from . import faces
from .concavity import is_concave
from .ray import Ray

# Seeded points are projected from so many lengths away, and from the last of these onwards in search of far faces.
_NEAR_RADII = (0.3, 3.0)
_FAR_RADIUS = 30.0
_MOST_FACES = 4
# Projections of a line that move by less than this share of a usual coordinate's move have come to rest.
_AT_REST = 0.05
# The relative error of a pair that we compute, and of one that a user gives.
_ACCURATE = 1e-7
_ACCEPTED = 1e-6
# A solution below this share of the problem's length is 0.
_ZERO = 1e-9

residual_of = Tiered(lower_residual)

# The most by which a slope is believed to exceed a secant.
_STEEPEST = 1e3
# Above this share of its reference force, a multiplier cannot be put down to rounding.
_DOUBTFUL_MULTIPLIER = 1e-7


class Pairs:
    def __init__(self, posed: Posed) -> None:
        if posed.statement.second is not None:
            raise TypeError(
                "`problem` is a SplitProblem, which has no geometric condition. Check one of its halves."
            )
        self.constants = posed
        self.problem = posed.problem
        self.start = np.asarray(posed.start)
        self.statement = posed.lower_alone.statement
        self._nearest: dict[bytes, Solution] = {}

    @functools.cached_property
    def is_zero(self) -> bool:
        """Whether the level is 0 on the whole space, so that every point solves it and has no normal but 0."""
        parts = scales.parts_of(self.statement.lower)
        if not (parts.affine and self.statement.domain._whole_space):
            return False
        return not (self.constants.lipschitz.value or parts.host_constant(len(self.start)).any())

    def length(self, x: np.ndarray) -> float:
        """The scale of the unknowns near x. A solution that is zero but for its error gives none."""
        size = float(np.linalg.norm(x))
        unit = float(np.linalg.norm(self.start)) or float(self.constants.length)
        return size if size > _ZERO * unit else unit

    def ray(self, u: np.ndarray, p: np.ndarray, u_error: float) -> Ray:
        length = self.length(u)
        concave = is_concave(self.statement, u, length)
        gap = Gap(self.statement.lower, self.statement.domain, u, length, concave)
        return Ray(gap, p, u_error, self._size_near(u, gap), _FAR_RADIUS * float(self.constants.length))

    def _size_near(self, u: np.ndarray, gap: Gap) -> float:
        """A sampled slope may be huge at one point, as that of |x|^1.5 is at 0. A secant is not."""
        size = float(self.constants.lower_size)
        if not gap.cost.nonlinear or gap.cost.kinks:
            return size
        move = self.length(u) * scrambled(len(u), np) / np.sqrt(len(u))
        here = gap.cost.single_valued(u)
        secant = np.max([np.linalg.norm(gap.cost.single_valued(u + side * move) - here) for side in (1, -1)])
        return min(size, _STEEPEST * float(secant / np.linalg.norm(move))) if secant > 0 else size

    def _from(self, solution: Solution, reference: float, scale: float = 1.0) -> Ray | None:
        """The solution's pair. A multiplier that is only the error of a force of size `reference` is zero."""
        if not solution.error_estimate <= _ACCURATE or not np.isfinite(solution.multiplier).all():
            return None
        error = solution.error_estimate * solution._length
        real = np.linalg.norm(solution.multiplier) > 1e7 * (solution.error_estimate + 1e-15) * reference
        if not real and np.linalg.norm(solution.multiplier) > _DOUBTFUL_MULTIPLIER * reference:
            # Too small to be known to seven digits, so project again from further out along it.
            far = solution.x + solution.multiplier * self.length(solution.x) / np.linalg.norm(
                solution.multiplier
            )
            again = self.nearest(far)
            direction = again.multiplier / (np.linalg.norm(again.multiplier) or 1.0)
            return self.ray(solution.x, scale * np.linalg.norm(solution.multiplier) * direction, error)
        return self.ray(solution.x, scale * solution.multiplier * real, error)

    def nearest(self, z: np.ndarray) -> Solution:
        key = np.asarray(z).tobytes()
        if key not in self._nearest:
            self._nearest[key] = solve_posed(Posed(self.statement, z), z)
        return self._nearest[key]

    @functools.cached_property
    def selected(self) -> tuple[Solution, Ray | None]:
        """The selected solution with its multiplier. A problem with no upper level has the multiplier 0."""
        solution = solve_posed(Posed(self.constants.statement, self.start), self.start)
        if self.constants.statement.upper is None:
            return solution, self._from(solution, 0.0, scale=0.0)
        length = self.length(solution.x)
        return solution, self._from(solution, float(self.constants.upper_size * length))

    @functools.cached_property
    def further(self) -> list[Ray | None]:
        found = self.selected[0]
        rays: list[Ray | None] = []
        for ray in self._projections(found.x if found._usable else self.start):
            rays.append(ray)
            if ray is None:  # that rules out "holds", and each further failure would be as slow
                break
        return rays

    def _projections(self, around: np.ndarray) -> Iterator[Ray | None]:
        """Projections of seeded points, near and far. None stands for one that could not be computed."""
        random = np.random.default_rng(0)
        length = self.length(around)

        def heading() -> np.ndarray:
            direction = random.normal(size=len(around))
            return direction / np.linalg.norm(direction)

        for radius in (*_NEAR_RADII, _FAR_RADIUS):
            direction = heading()
            for sign in (1, -1):
                yield self._projection(around + length * radius * (sign * direction), around)
        # An affine level's solutions have no face but the domain's.
        if not (scales.parts_of(self.statement.lower).affine and self.statement.domain._whole_space):
            for each in direction, -direction:
                yield from self._on_far_faces(around, each)
            for normal in faces.shown_normals(self.statement, around, length, direction):
                yield self._projection(around + length * _FAR_RADIUS * normal, around)
                yield from self._on_far_faces(around, normal)

    def _on_far_faces(self, around: np.ndarray, direction: np.ndarray) -> Iterator[Ray | None]:
        """The projections of a line move along the solutions. Where they would leave those, a face begins."""
        length = self.length(around)
        radius = length * _FAR_RADIUS
        for _ in range(_MOST_FACES):
            least_move = _AT_REST * radius / np.sqrt(len(around))
            far = self.nearest(around + radius * direction)
            if np.linalg.norm(far.x - around) < least_move:
                return
            near = self.nearest(around + radius / 2 * direction)
            if not (far._usable and near._usable):
                yield None
                return
            moved = float(np.linalg.norm(far.x - near.x))
            if moved <= least_move / 2:
                return
            distance = faces.way_out(
                self.statement,
                far.x,
                heading=(far.x - near.x) / moved,
                doubt=sum(each.error_estimate * each._length for each in (near, far)) / moved,
                length=length,
                slope=float(self.constants.lower_size),
            )
            if distance is None:
                return
            radius *= 2 + distance / moved
            z = around + radius * direction
            yield self._from(self.nearest(z), float(np.linalg.norm(z)))

    def _projection(self, z: np.ndarray, around: np.ndarray) -> Ray | None:
        """Any point will do as a sample, so one whose projection is rough gives way to a nearer one."""
        for point in (z, around + (z - around) / 30):
            ray = self._from(self.nearest(point), float(np.linalg.norm(point)))
            if ray is not None and (ray.p_norm or point is z):
                return ray
        return None

    def given(self, point: ArrayLike, normal: ArrayLike) -> tuple[Ray, bool]:
        """The user's pair, and whether it could be confirmed. It is refused if it is none."""
        u = np.asarray(as_point(flattened(point), "u", len(self.start)))
        p = np.asarray(as_point(flattened(normal), "p", len(self.start)))
        length = self.length(u)
        size = float(np.linalg.norm(p))
        outside = u + p * (length / size if size else 0.0)
        found = self.nearest(outside)
        if found.status is Status.NO_SOLUTION:
            raise ValueError("`u` is not a solution of the lower level, which has none.")
        miss = float(np.linalg.norm(found.x - u))
        known = found.error_estimate * found._length
        residual = float(residual_of(self.statement, u, self.constants.lower_size))
        if miss > _ACCEPTED * length + 10 * known or not residual <= _ACCEPTED * length:
            own = self.nearest(u)
            distance = max(float(np.linalg.norm(own.x - u)), residual)
            if not distance <= _ACCEPTED * length + 10 * own.error_estimate * length:
                raise ValueError(
                    f"`u` is not a solution of the lower level: the nearest one is {distance:.3g} away. "
                    "Leave out `u` and `p` to have pairs computed."
                )
            raise ValueError(
                "`p` is not normal to the lower level's solution set at `u`: u + p does not project back on u. "
                "Leave out `u` and `p` to have pairs computed."
            )
        if miss > 1e-13 * length + 10 * known:  # right to six digits or more, and we know it better
            return self.ray(found.x, (outside - found.x) * size / length, known), True
        return self.ray(u, p, residual), bool(found._usable)
