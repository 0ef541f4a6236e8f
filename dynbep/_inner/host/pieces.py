"""Users' functions and proximal maps as pieces of an inequality. Each is compiled alone, and driven from the host."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.tree_util import Partial

from ..._numerics import host_matrices as matrices
from ..._numerics.arrays import EPS, Array
from ..._numerics.budget import Budget
from ..._numerics.factors import Breakdown
from ..._numerics.host_matrices import Matrix
from ..protocols import Composite, Domain
from .conic.forms import ConicForm

# A Jacobian is formed this many entries at a time, and keeps at most this many.
_CHUNK = 4_000_000
_MOST_ENTRIES = 50_000_000
# A force this small is about to underflow, and would then pass for a solution.
_VANISHING = 1e-200
# A derivative that is NaN at a point, as that of a norm at 0, is read this share of the point away.
_NUDGE = 1e-13
# The slopes of a prox lie between 0 and 1, and are known to about this.
_SLOPE_ROUNDING = 20 * EPS
# From this many unknowns on, a Jacobian is kept until it misses the change of the value by the second share.
_COSTLY_FROM = 500
_STALE = 0.05
# A prox has a kink if over a move of the first share of its argument, its slope changes by the second.
_KINK_MOVE = 1e-8
_KINK_SHARE = 1e-3


@jax.jit
def _value(function: Any, x: Array, *fixed: Array) -> Array:
    return function(x, *fixed)


@jax.jit
def _columns(function: Any, x: Array, chosen: Array, *fixed: Array) -> Array:
    """The `chosen` columns of the Jacobian, as rows. With None, its product with a vector of ones."""
    units = jnp.ones((1, len(x))) if chosen is None else (jnp.arange(len(x)) == chosen[:, None]).astype(float)
    return jax.vmap(lambda unit: jax.jvp(lambda x: function(x, *fixed), (x,), (unit,))[1])(units)


def _nudged(x: np.ndarray, times: float = 1.0) -> np.ndarray:
    return x + times * (_NUDGE * np.abs(x).max() * np.random.default_rng(0).uniform(0.5, 1, len(x)) + 1e-100)


def value_of(function: Any, x: np.ndarray, *fixed: Any) -> np.ndarray:
    """A NaN is replaced by the value nearby, unless that grows towards x, as at a pole."""
    value = np.asarray(_value(function, x, *fixed))
    if not np.isnan(value).any():
        return value
    near, farther = (np.asarray(_value(function, _nudged(x, times), *fixed)) for times in (1.0, 1e3))
    return value if np.abs(near).max() > 2 * np.abs(farther).max() else near


def gathered_columns(columns: Any, n: int, height: int, budget: Budget) -> Matrix:
    """A matrix from `columns(first, count)`, which gives that many of its columns as rows."""
    chunks = -(-n * max(n, height) // _CHUNK)
    count = -(-n // chunks)
    blocks = []
    if count == n:
        return matrices.tidy(np.asarray(columns(0, n).T))
    for first in range(0, n, count):
        budget.check()
        blocks.append(matrices.compressed(columns(first, count)[: n - first]))
        if blocks[0].nnz * n > _MOST_ENTRIES * count:
            raise Breakdown
    return matrices.tidy(sp.vstack(blocks).T)


def jacobian_of(
    function: Any,
    x: np.ndarray,
    budget: Budget,
    *fixed: Any,
    separable: bool = False,
    moving: np.ndarray | None = None,
) -> Matrix:
    """Only the columns of the `moving` coordinates are formed. The others are zero."""

    def columns(chosen: np.ndarray | None) -> np.ndarray:
        found = np.asarray(_columns(function, x, chosen, *fixed))
        if np.isfinite(found).all():
            return found
        nearby = np.asarray(_columns(function, _nudged(x), chosen, *fixed))
        return np.where(np.isfinite(found), found, np.where(np.isfinite(nearby), nearby, 0.0))

    if separable:
        return matrices.diagonal(columns(None)[0])
    n = len(x)
    index = np.arange(n) if moving is None or not moving.any() else np.flatnonzero(moving)
    found = gathered_columns(
        lambda first, count: columns(np.resize(index[first:], count)), len(index), n, budget
    )
    if len(index) == n:
        return found
    rows, places, values = matrices.entries(found)
    return matrices.tidy(matrices.from_entries(rows, index[places], values, (n, n)))


@jax.jit
def _products(function: Any, x: Array, directions: Array, *fixed: Array) -> Array:
    return jax.vmap(lambda each: jax.jvp(lambda x: function(x, *fixed), (x,), (each,))[1])(directions)


class Groups:
    """Entries that do not interact across groups. One product then gives a column of every group's block."""

    def __init__(self, labels: np.ndarray) -> None:
        n = len(labels)
        order = np.argsort(labels, kind="stable")
        rank = np.empty(n, int)
        rank[order] = np.arange(n) - np.searchsorted(labels[order], labels[order])
        members = matrices.from_entries(np.arange(n), labels, np.ones(n), (n, labels.max() + 1))
        self.pattern = matrices.from_entries(*matrices.entries(members @ members.T), (n, n))
        self.rows, columns, _ = matrices.entries(self.pattern)
        self.product_of_entry = rank[columns]
        self.directions = (rank == np.arange(rank.max() + 1)[:, None]).astype(float)

    def jacobian(self, function: Any, x: np.ndarray, *fixed: Any) -> Matrix:
        products = np.asarray(_products(function, x, self.directions, *fixed))
        return matrices.tidy(
            matrices.with_values(self.pattern, lambda _: products[self.product_of_entry, self.rows])
        )


@dataclass(frozen=True, eq=False)
class SmoothPiece:
    """A user's operator on a stretch of the coordinates."""

    function: Any
    first_row: int
    count: int
    budget: Budget
    # The coordinates that are not fixed.
    moving: np.ndarray
    # The latest point at which each of the value and the Jacobian was formed. Both are often asked for again.
    _latest: dict[str, Any] = dataclasses.field(default_factory=dict)

    def value(self, z: np.ndarray, smoothing: float) -> np.ndarray:
        x = z[self.first_row : self.first_row + self.count]
        if "value" not in self._latest or not np.array_equal(x, self._latest["value"][0]):
            self._latest["value"] = x.copy(), value_of(self.function, x)
        return self._latest["value"][1]

    @property
    def is_costly(self) -> bool:
        return self.count > _COSTLY_FROM

    def _jacobian(self, z: np.ndarray, is_rough: bool) -> Matrix:
        """On the way, a large Jacobian serves for as long as it predicts the change of the value."""
        x = z[self.first_row : self.first_row + self.count]
        value = self.value(z, 0.0)
        if "jacobian" in self._latest:
            earlier, earlier_value, jacobian = self._latest["jacobian"]
            move = x - earlier
            change = value - earlier_value
            if not move.any():
                return jacobian
            if (
                is_rough
                and self.is_costly
                and np.abs(change - jacobian @ move) @ np.abs(move) < _STALE * np.abs(change) @ np.abs(move)
            ):
                return jacobian
        jacobian = matrices.as_block_of(
            len(z), jacobian_of(self.function, x, self.budget, moving=self.moving)
        )
        self._latest["jacobian"] = x.copy(), value, jacobian
        return jacobian

    def slope(self, z: np.ndarray, smoothing: float) -> tuple[list[tuple[int, Matrix]], np.ndarray]:
        x = z[self.first_row : self.first_row + self.count]
        jacobian = self._jacobian(z, is_rough=smoothing > 0)
        with np.errstate(over="ignore", invalid="ignore"):
            terms = abs(jacobian) @ np.abs(x) + np.abs(value := self.value(z, smoothing))
        if ((value != 0) & (terms < _VANISHING) & (x != 0) & (np.abs(x) > np.sqrt(_VANISHING))).all():
            raise Breakdown
        return [(self.first_row, jacobian)], terms

    def terms(self, z: np.ndarray) -> np.ndarray:
        return self.slope(z, 0.0)[1]

    def tuned(self, z: np.ndarray, most: float = np.inf) -> "SmoothPiece":
        return self

    def scaled_to_forces(self, forces: np.ndarray) -> "SmoothPiece":
        return self


def _without_rounding(slope: Matrix) -> Matrix:
    """What rounding leaves of a prox's slope of 0 or 1 would be balanced into a constraint."""
    return matrices.with_values(slope, lambda values: np.where(np.abs(values) < _SLOPE_ROUNDING, 0.0, values))


def _term_prox(function: Composite, weight: Array, v: Array, step: Array, mu: Array) -> Array:
    return function._outer_prox(v, weight * step, mu)


def _projection(region: Domain, v: Array, step: Array, mu: Array) -> Array:
    return region._rounded_project(v, mu)


def prox_of_term(function: Composite, weight: float) -> Any:
    return Partial(_term_prox, function, weight)


def _projections(regions: Domain, count: Array, v: Array, step: Array, mu: Array) -> Array:
    blocks = v.reshape(len(count), -1)
    return jax.vmap(lambda region, block: region._rounded_project(block, mu))(regions, blocks).ravel()


def prox_of_sets(regions: list[Domain]) -> Any:
    """Sets of one kind, on consecutive blocks."""
    if len(regions) == 1:
        return Partial(_projection, regions[0])
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *regions)
    return Partial(_projections, stacked, np.arange(len(regions)))


@dataclass(frozen=True, eq=False)
class ProximalPiece:
    """The equations prox(Cx + step·y) = Cx, which say that y is a subgradient at Cx, whatever the step."""

    prox: Any
    matrix: Matrix
    first_column: int
    first_row: int
    separable: bool
    budget: Budget
    step: float
    # The size of Cx, and that times the size of y. The second is the weight of the barrier that rounds kinks.
    length: float
    work: float
    is_set: bool = False
    strictly_convex: bool = False
    groups: Groups | None = None
    # A bound on x itself, towards which the term's slope grows without end.
    floor: float | None = None
    conic_form: ConicForm | None = None

    @property
    def is_costly(self) -> bool:
        return False

    @property
    def rows(self) -> slice:
        """The coordinates of y."""
        return slice(self.first_row, self.first_row + self.matrix.shape[0])

    @property
    def columns(self) -> slice:
        return slice(self.first_column, self.first_column + self.matrix.shape[1])

    @functools.cached_property
    def sizes(self) -> Matrix:
        return matrices.magnitudes(self.matrix)

    def _read(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return z[self.columns], z[self.rows]

    def value(self, z: np.ndarray, smoothing: float) -> np.ndarray:
        x, y = self._read(z)
        image = self.matrix @ x
        point = image + self.step * y
        value = value_of(self.prox, point, self.step, smoothing * np.sqrt(self.step * self.work))
        return value + self._blend(smoothing) * (point / 2 - value) - image

    def _blend(self, smoothing: float) -> float:
        """A user's prox cannot round off its kinks, so it is mixed with that of a square, whose slope is ½."""
        return 0.0 if self.conic_form or self.strictly_convex else smoothing**2

    def slope(self, z: np.ndarray, smoothing: float) -> tuple[list[tuple[int, Matrix]], np.ndarray]:
        x, y = self._read(z)
        fixed = self.step, smoothing * np.sqrt(self.step * self.work)
        point = self.matrix @ x + self.step * y
        if self.groups is None:
            inner = jacobian_of(self.prox, point, self.budget, *fixed, separable=self.separable)
        else:
            inner = self.groups.jacobian(self.prox, point, *fixed)
        if blend := self._blend(smoothing):
            inner = matrices.shifted((1 - blend) * inner, blend / 2)
        held = _without_rounding(matrices.shifted(inner, -1.0))
        inner = _without_rounding(inner)
        blocks = [(self.first_column, held @ self.matrix), (self.first_row, matrices.times(self.step, inner))]
        return blocks, self.terms(z)

    def terms(self, z: np.ndarray) -> np.ndarray:
        x, y = self._read(z)
        lever = self.step * np.abs(y)
        if self.floor is not None:  # there y grows without end, while its effect on x vanishes
            lever = np.minimum(lever, np.abs(x).max() or self.length)
        terms = self.sizes @ np.abs(x) + lever
        return terms if self.separable else np.full(len(y), terms.max())

    def has_kink(self, z: np.ndarray) -> bool:
        """There the Jacobian shows one side only. A second difference is then as large as the first."""
        x, y = self._read(z)
        point = self.matrix @ x + self.step * y
        size = _KINK_MOVE * (np.abs(point).max() or self.length)
        move = (
            size
            * np.random.default_rng(0).uniform(0.5, 1, len(y))
            * np.random.default_rng(1).choice([-1, 1], len(y))
        )
        before, here, after = (
            value_of(self.prox, point + side * move, self.step, 0.0) for side in (-1, 0, 1)
        )
        return bool(np.abs(before - 2 * here + after).max() > _KINK_SHARE * size)

    def tuned(self, z: np.ndarray, most: float = np.inf) -> "ProximalPiece":
        """With step·y about as large as Cx, the equations keep the digits of both."""
        x, y = self._read(z)
        length = float((self.sizes @ np.abs(x)).max())
        force = float(np.abs(y).max())
        if self.floor is not None:
            force = self.work / self.length
        # A set far from the origin keeps its own length, as does a Cx that is zero but for rounding.
        length = np.clip(self.length, 1e-4 * length, length) if length > _NUDGE * self.length else self.length
        if not 0 < force < np.inf:
            return self
        return dataclasses.replace(
            self, step=float(np.clip(0.3 * length / force, self.step / most, self.step * most))
        )

    def scaled_to_forces(self, forces: np.ndarray) -> "ProximalPiece":
        """A set pushes back as hard as the other forces on x are."""
        own = forces[self.columns]
        if not self.is_set or not (own > 0).any():
            return self
        force = float(np.quantile(own[own > 0], 0.25))
        return dataclasses.replace(self, step=self.length / force, work=self.length * force)
