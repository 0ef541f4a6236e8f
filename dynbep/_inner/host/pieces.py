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
from .conic.forms import ConicForm

# A Jacobian is formed this many entries at a time, and keeps at most this many.
_CHUNK, _MOST_ENTRIES = 4_000_000, 50_000_000
# A force this small is about to underflow, and would then pass for a solution.
_VANISHING = 1e-200
# A derivative that is NaN at a point, as that of a norm at 0, is read this share of the point away.
_NUDGE = 1e-13
# The slopes of a prox lie between 0 and 1, and are known to about this.
_SLOPE_ROUNDING = 20 * EPS


@jax.jit
def _value(function: Any, x: Array, *fixed: Array) -> Array:
    return function(x, *fixed)


@functools.partial(jax.jit, static_argnums=0)
def _columns(count: int, function: Any, x: Array, first: Array, *fixed: Array) -> Array:
    """`count` columns of the Jacobian, as rows. With a count of 0, its product with a vector of ones."""
    units = jnp.arange(len(x)) == first + jnp.arange(count)[:, None] if count else jnp.ones((1, len(x)))
    return jax.vmap(lambda unit: jax.jvp(lambda x: function(x, *fixed), (x,), (unit,))[1])(
        units.astype(float)
    )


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
    count, blocks = int(np.clip(_CHUNK // max(n, height), 1, n)), []
    if count == n:
        return matrices.tidy(np.asarray(columns(0, n).T))
    for first in range(0, n, count):
        budget.check()
        blocks.append(sp.csr_array(columns(first, count)[: n - first]))
        if blocks[0].nnz * n > _MOST_ENTRIES * count:
            raise Breakdown
    return matrices.tidy(sp.vstack(blocks).T)


def jacobian_of(function: Any, x: np.ndarray, budget: Budget, *fixed: Any, separable: bool = False) -> Matrix:
    def columns(first: int, count: int) -> np.ndarray:
        found = np.asarray(_columns(count, function, x, first, *fixed))
        if np.isfinite(found).all():
            return found
        nearby = np.asarray(_columns(count, function, _nudged(x), first, *fixed))
        return np.where(np.isfinite(found), found, np.where(np.isfinite(nearby), nearby, 0.0))

    return (
        matrices.diagonal(columns(0, 0)[0])
        if separable
        else gathered_columns(columns, len(x), len(x), budget)
    )


@jax.jit
def _products(function: Any, x: Array, directions: Array, *fixed: Array) -> Array:
    return jax.vmap(lambda each: jax.jvp(lambda x: function(x, *fixed), (x,), (each,))[1])(directions)


def grouped_jacobian(function: Any, x: np.ndarray, groups: np.ndarray, *fixed: Any) -> Matrix:
    """Where groups of entries do not interact, one product gives a column of every group's block."""
    order = np.argsort(groups, kind="stable")
    rank = np.empty(len(x), int)
    rank[order] = np.arange(len(x)) - np.searchsorted(groups[order], groups[order])
    products = np.asarray(
        _products(function, x, (rank == np.arange(rank.max() + 1)[:, None]).astype(float), *fixed)
    )
    members = sp.csr_array((np.ones(len(x)), (np.arange(len(x)), groups)))
    rows, columns = (members @ members.T).nonzero()
    return matrices.tidy(sp.csr_array((products[rank[columns], rows], (rows, columns)), (len(x), len(x))))


@dataclass(frozen=True, eq=False)
class SmoothPiece:
    """A user's operator on a stretch of the coordinates."""

    function: Any
    first_row: int
    count: int
    budget: Budget

    def value(self, z: np.ndarray, blur: float) -> np.ndarray:
        return value_of(self.function, z[self.first_row : self.first_row + self.count])

    def slope(self, z: np.ndarray, blur: float) -> tuple[list[tuple[int, Matrix]], np.ndarray]:
        x = z[self.first_row : self.first_row + self.count]
        jacobian = matrices.as_block_of(len(z), jacobian_of(self.function, x, self.budget))
        with np.errstate(over="ignore", invalid="ignore"):
            terms = abs(jacobian) @ np.abs(x) + np.abs(value := self.value(z, blur))
        if ((value != 0) & (terms < _VANISHING) & (x != 0) & (np.abs(x) > np.sqrt(_VANISHING))).all():
            raise Breakdown
        return [(self.first_row, jacobian)], terms

    def tuned(self, z: np.ndarray, most: float = np.inf) -> "SmoothPiece":
        return self

    def facing(self, forces: np.ndarray) -> "SmoothPiece":
        return self


def _without_rounding(slope: Matrix) -> Matrix:
    """What rounding leaves of a prox's slope of 0 or 1 would be balanced into a constraint."""
    return matrices.with_values(slope, lambda values: np.where(np.abs(values) < _SLOPE_ROUNDING, 0.0, values))


def _term_prox(function: Any, weight: Array, v: Array, step: Array, mu: Array) -> Array:
    return function._outer_prox(v, weight * step, mu)


def _projection(region: Any, v: Array, step: Array, mu: Array) -> Array:
    return region._rounded_project(v, mu)


def prox_of_term(function: Any, weight: float) -> Any:
    return Partial(_term_prox, function, weight)


def _projections(regions: Any, count: Array, v: Array, step: Array, mu: Array) -> Array:
    blocks = v.reshape(len(count), -1)
    return jax.vmap(lambda region, block: region._rounded_project(block, mu))(regions, blocks).ravel()


def prox_of_sets(regions: list[Any]) -> Any:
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
    groups: np.ndarray | None = None
    # A bound on x itself, towards which the term's slope grows without end.
    floor: float | None = None
    conic_form: ConicForm | None = None

    @property
    def rows(self) -> slice:
        """The coordinates of y."""
        return slice(self.first_row, self.first_row + self.matrix.shape[0])

    @property
    def columns(self) -> slice:
        return slice(self.first_column, self.first_column + self.matrix.shape[1])

    def _read(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return z[self.columns], z[self.rows]

    def value(self, z: np.ndarray, blur: float) -> np.ndarray:
        x, y = self._read(z)
        image = self.matrix @ x
        return (
            value_of(self.prox, image + self.step * y, self.step, blur * np.sqrt(self.step * self.work))
            - image
        )

    def slope(self, z: np.ndarray, blur: float) -> tuple[list[tuple[int, Matrix]], np.ndarray]:
        x, y = self._read(z)
        fixed = self.step, blur * np.sqrt(self.step * self.work)
        point = self.matrix @ x + self.step * y
        if self.groups is None:
            inner = jacobian_of(self.prox, point, self.budget, *fixed, separable=self.separable)
        else:
            inner = grouped_jacobian(self.prox, point, self.groups, *fixed)
        lever = self.step * np.abs(y)
        if self.floor is not None:  # there y grows without end, while its effect on x vanishes
            lever = np.minimum(lever, np.abs(x).max() or self.length)
        terms = abs(self.matrix) @ np.abs(x) + lever
        held = _without_rounding(matrices.tidy(inner - matrices.diagonal(np.ones(len(y)))))
        inner = _without_rounding(inner)
        blocks = [(self.first_column, held @ self.matrix), (self.first_row, self.step * inner)]
        return blocks, terms if self.separable else np.full(len(y), terms.max())

    def tuned(self, z: np.ndarray, most: float = np.inf) -> "ProximalPiece":
        """With step·y about as large as Cx, the equations keep the digits of both."""
        x, y = self._read(z)
        length, force = float((abs(self.matrix) @ np.abs(x)).max()), float(np.abs(y).max())
        if self.floor is not None:
            force = self.work / self.length
        # A set far from the origin keeps its own length, as does a Cx that is zero but for rounding.
        length = np.clip(self.length, 1e-4 * length, length) if length > _NUDGE * self.length else self.length
        if not 0 < force < np.inf:
            return self
        return dataclasses.replace(
            self, step=float(np.clip(0.3 * length / force, self.step / most, self.step * most))
        )

    def facing(self, forces: np.ndarray) -> "ProximalPiece":
        """A set pushes back as hard as the other forces on x are."""
        own = forces[self.columns]
        if not self.is_set or not (own > 0).any():
            return self
        force = float(np.quantile(own[own > 0], 0.25))
        return dataclasses.replace(self, step=self.length / force, work=self.length * force)
