"""Users' functions and proximal maps as pieces of an inequality. Each is compiled alone, and driven from the host.

A piece adds its `value` to consecutive equations from `first_row` on. Its `slope` is the Jacobian's blocks, each with
its first column, and its `terms`. `smoothing`, from 0 to 1, rounds off its kinks.

That a proximal map turns y ∈ ∂h(s) into an equation is in Parikh and Boyd, "Proximal Algorithms". For its smoothing,
see Chen and Mangasarian, "A class of smoothing functions for nonlinear and mixed complementarity problems".
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.tree_util import Partial

from .._base.arrays import EPS, Array
from .._base.budget import Budget
from .._jax.evaluation import Map
from .._linalg import host_matrices as matrices
from .._linalg.factors import Breakdown
from .._linalg.host_matrices import Matrix
from .._operators.conic_forms import ConicForm
from .._operators.traits import Composite, Domain
from .jacobians import Groups, jacobian_of, value_of

# A force this small is about to underflow, and would then pass for a solution.
_VANISHING = 1e-200
# The slopes of a prox lie between 0 and 1, and are known to about this.
_SLOPE_ROUNDING = 20 * EPS
# From this many unknowns on, a Jacobian is kept until it misses the change of the value by the second share.
_COSTLY_FROM = 500
_STALE = 0.05
# A prox has a kink if over a move of the first share of its argument, its slope changes by the second.
_KINK_MOVE = 1e-8
_KINK_SHARE = 1e-3
# Tuning makes step·y this share of Cx.
_STEP_SHARE = 0.3
# A Cx below this share of the piece's own length is zero but for rounding.
_ZERO_IMAGE = 1e-13
# A set far from the origin keeps its own length, down to this share of Cx. Below it, step·y would lose its digits.
_LEAST_LENGTH = 1e-4


class _Linearized(NamedTuple):
    x: np.ndarray
    value: np.ndarray
    jacobian: Matrix

    def predicts(self, x: np.ndarray, value: np.ndarray) -> bool:
        move = x - self.x
        change = value - self.value
        miss = np.abs(change - self.jacobian @ move)
        return bool(miss @ np.abs(move) < _STALE * np.abs(change) @ np.abs(move))


@dataclass(eq=False)
class SmoothPiece:
    """A user's operator on `count` consecutive coordinates."""

    function: Map
    first_row: int
    count: int
    budget: Budget
    # The coordinates that are not fixed.
    moving: np.ndarray
    # The last value and the last Jacobian, each with its point. Both are often asked for again.
    _evaluated: tuple[np.ndarray, np.ndarray] | None = None
    _linearized: _Linearized | None = None

    @property
    def is_costly(self) -> bool:
        """Whether its Jacobian is worth reusing from an earlier point."""
        return self.count > _COSTLY_FROM

    def _own(self, z: np.ndarray) -> np.ndarray:
        return z[self.first_row : self.first_row + self.count]

    def value(self, z: np.ndarray, smoothing: float) -> np.ndarray:
        x = self._own(z)
        if self._evaluated is None or not np.array_equal(x, self._evaluated[0]):
            self._evaluated = x.copy(), value_of(self.function, x)
        return self._evaluated[1]

    def _jacobian(self, z: np.ndarray, may_be_old: bool) -> Matrix:
        x = self._own(z)
        value = self.value(z, 0.0)
        earlier = self._linearized
        if earlier is not None:
            is_same_point = not (x - earlier.x).any()
            if is_same_point or (may_be_old and earlier.predicts(x, value)):
                return earlier.jacobian
        jacobian = matrices.as_block_of(
            len(z), jacobian_of(self.function, x, self.budget, moving=self.moving)
        )
        self._linearized = _Linearized(x=x.copy(), value=value, jacobian=jacobian)
        return jacobian

    def slope(self, z: np.ndarray, smoothing: float) -> tuple[list[tuple[int, Matrix]], np.ndarray]:
        x = self._own(z)
        # A solver that still smooths is only on its way, and can do with a Jacobian that is nearly right.
        jacobian = self._jacobian(z, may_be_old=smoothing > 0 and self.is_costly)
        with np.errstate(over="ignore", invalid="ignore"):
            value = self.value(z, smoothing)
            terms = abs(jacobian) @ np.abs(x) + np.abs(value)
        # As with exp(−x) far out. A force that is small because x is does not count.
        underflows = (value != 0) & (terms < _VANISHING) & (np.abs(x) > np.sqrt(_VANISHING))
        if underflows.all():
            raise Breakdown
        return [(self.first_row, jacobian)], terms

    def terms(self, z: np.ndarray) -> np.ndarray:
        return self.slope(z, 0.0)[1]


def prox_of_sets(regions: list[Domain]) -> Map:
    """The `prox` of a `ProximalPiece`, for sets of one kind, on consecutive blocks."""
    if len(regions) == 1:
        return Partial(_projection, regions[0])
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *regions)
    return Partial(_projections, stacked, np.arange(len(regions)))


def prox_of_term(function: Composite, weight: Array, v: Array, step: Array, mu: Array) -> Array:
    """The same for the term weight·function, once those two are bound."""
    return function._outer_prox(v, weight * step, mu)


def _projection(region: Domain, v: Array, step: Array, mu: Array) -> Array:
    return region._project(v, mu)


def _projections(regions: Domain, positions: Array, v: Array, step: Array, mu: Array) -> Array:
    """`positions` is there for its length: a cone has no data that could tell how many are stacked."""
    blocks = v.reshape(len(positions), -1)
    return jax.vmap(lambda region, block: region._project(block, mu))(regions, blocks).ravel()


def _without_rounding(slope: Matrix) -> Matrix:
    """What rounding leaves of a prox's slope of 0 or 1 would be balanced into a constraint."""
    return matrices.with_values(slope, lambda values: np.where(np.abs(values) < _SLOPE_ROUNDING, 0.0, values))


@dataclass(frozen=True, eq=False)
class ProximalPiece:
    """The equations prox(Cx + step·y) = Cx, which say that y is a subgradient of h at Cx, whatever the step."""

    # prox(v, step, mu) is the prox of step·h at v, with its kinks smoothed over the radius mu.
    prox: Map
    # C, and where x and y begin in z.
    matrix: Matrix
    first_column: int
    first_row: int
    separable: bool
    budget: Budget
    step: float
    # The size of Cx, and that times the size of y. The second is the weight of the barrier that smooths kinks.
    length: float
    work: float
    # Whether h is the indicator of a set, so that y is a normal.
    is_set: bool = False
    strictly_convex: bool = False
    groups: Groups | None = None
    # A bound on x itself, towards which the term's slope grows without end.
    floor: float | None = None
    conic_form: ConicForm | None = None

    @property
    def rows(self) -> slice:
        """The coordinates of y."""
        return slice(self.first_row, self.first_row + self.matrix.shape[0])

    @property
    def columns(self) -> slice:
        """The coordinates of x."""
        return slice(self.first_column, self.first_column + self.matrix.shape[1])

    @functools.cached_property
    def sizes(self) -> Matrix:
        return matrices.magnitudes(self.matrix)

    def image_size(self, z: np.ndarray) -> float:
        """The size of Cx, as if nothing cancelled in it."""
        return float((self.sizes @ np.abs(z[self.columns])).max())

    def _image_and_argument(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        image = self.matrix @ z[self.columns]
        return image, image + self.step * z[self.rows]

    def _radius(self, smoothing: float) -> float:
        return smoothing * np.sqrt(self.step * self.work)

    def _blend(self, smoothing: float) -> float:
        """A user's prox cannot smooth its kinks, so it is mixed with this share of a square's, whose slope is ½."""
        return 0.0 if self.conic_form or self.strictly_convex else smoothing**2

    def value(self, z: np.ndarray, smoothing: float) -> np.ndarray:
        image, point = self._image_and_argument(z)
        prox = value_of(self.prox, point, self.step, self._radius(smoothing))
        return prox + self._blend(smoothing) * (point / 2 - prox) - image

    def slope(self, z: np.ndarray, smoothing: float) -> tuple[list[tuple[int, Matrix]], np.ndarray]:
        """With J the Jacobian of the prox, the blocks are (J − I)·C for x and step·J for y."""
        fixed = self.step, self._radius(smoothing)
        _, point = self._image_and_argument(z)
        if self.groups is None:
            jacobian = jacobian_of(self.prox, point, self.budget, *fixed, separable=self.separable)
        else:
            jacobian = self.groups.jacobian(self.prox, point, *fixed)
        if blend := self._blend(smoothing):
            jacobian = matrices.shifted((1 - blend) * jacobian, blend / 2)
        for_x = _without_rounding(matrices.shifted(jacobian, -1.0)) @ self.matrix
        for_y = matrices.times(self.step, _without_rounding(jacobian))
        return [(self.first_column, for_x), (self.first_row, for_y)], self.terms(z)

    def terms(self, z: np.ndarray) -> np.ndarray:
        x = z[self.columns]
        from_y = self.step * np.abs(z[self.rows])
        if self.floor is not None:  # there y grows without end, while its effect on x vanishes
            from_y = np.minimum(from_y, np.abs(x).max() or self.length)
        terms = self.sizes @ np.abs(x) + from_y
        # A prox that mixes the entries mixes their rounding errors too.
        return terms if self.separable else np.full(len(terms), terms.max())

    def has_kink(self, z: np.ndarray) -> bool:
        """There the Jacobian shows one side only. A second difference is then as large as the first."""
        _, point = self._image_and_argument(z)
        size = _KINK_MOVE * (np.abs(point).max() or self.length)
        shares = np.random.default_rng(0).uniform(0.5, 1, len(point))
        signs = np.random.default_rng(1).choice([-1, 1], len(point))
        move = size * shares * signs
        before, here, after = (
            value_of(self.prox, point + side * move, self.step, 0.0) for side in (-1, 0, 1)
        )
        return bool(np.abs(before - 2 * here + after).max() > _KINK_SHARE * size)

    def tuned(self, z: np.ndarray, most: float = np.inf) -> "ProximalPiece":
        """With step·y about as large as Cx, the equations keep the digits of both."""
        # Near a floor, y says nothing of the scale.
        force = float(np.abs(z[self.rows]).max()) if self.floor is None else self.work / self.length
        if not 0 < force < np.inf:
            return self
        length = self.length
        image_size = self.image_size(z)
        if image_size > _ZERO_IMAGE * length:
            length = np.clip(length, _LEAST_LENGTH * image_size, image_size)
        step = np.clip(_STEP_SHARE * length / force, self.step / most, self.step * most)
        return dataclasses.replace(self, step=float(step))

    def scaled_to_forces(self, forces: np.ndarray) -> "ProximalPiece":
        """A set pushes back as hard as the other forces on x are. Their lower quartile ignores a few huge ones."""
        own = forces[self.columns]
        if not self.is_set or not (own > 0).any():
            return self
        force = float(np.quantile(own[own > 0], 0.25))
        return dataclasses.replace(self, step=self.length / force, work=self.length * force)


Piece: TypeAlias = SmoothPiece | ProximalPiece
