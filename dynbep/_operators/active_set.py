"""The projection on a polyhedron, by the dual method of Goldfarb and Idnani, with factors that are kept.

The equalities are factored once. The other rows have a Gram matrix G and an excess r, and their multipliers y ≥ 0
are complementary to their slacks Gy − r ≥ 0. A principal pivot of G lets one row enter or leave, and the pivoted
table is the next warm start. See "A numerically stable dual method for solving strictly convex quadratic programs".
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax

from .._base.arrays import ROUNDING, Array, Count, Flag
from .._jax.control import once_if
from .._linalg.dense import exchanged
from .constraints import Constraints
from .separable import clip

# The table is dense, and so are the rows.
_MOST_ROWS = 400
_MOST_ENTRIES = 4_000_000
# A row this near the span of others lies in it. Between the two sizes, Newton's method decides.
_DEPENDENT = 1e-13
_INDEPENDENT = 1e-5
# In the table that distance is squared.
_LEAST_PIVOT = 1e-11
# The result may be off by this share of the point's size.
_ACCEPTED = 1e-12
_PIVOTS_PER_ROW = 10
# Rows of zeros, which bind nothing, fill the last block. XLA would compile each product again for the remainder.
_ROW_BLOCK = 8


class Table(NamedTuple):
    """G after pivots on the active rows. All zeros means that there is none yet."""

    entries: Array
    active: Array
    known: Flag


class _Search(NamedTuple):
    entries: Array
    active: Array
    # Each active row's multiplier and each other row's slack, and how far it is below zero beyond rounding.
    values: Array
    shortfall: Array
    # The row that is on its way in, or −1.
    entering: Count
    rounds: Count
    is_done: Flag


class FactoredRows(NamedTuple):
    """basis·x = levels with orthonormal rows, and rows·x ≤ bounds with unit rows that are orthogonal to those."""

    basis: Array
    levels: Array
    rows: Array
    bounds: Array
    gram: Array
    # The coordinates' own bounds. They are among the rows, and are then met exactly by clipping.
    lower: Array
    upper: Array

    def project(
        self, x: Array, table: Table | None, is_face_known: bool = False
    ) -> tuple[Array, Flag, Table | None]:
        """The move to the nearest point, whether that passed its test, and the next warm start."""
        if table is None:
            table = Table(entries=self.gram, active=jnp.zeros_like(self.bounds), known=jnp.asarray(False))
        return self._project(x, table, is_face_known)

    # Compiled as a function of its own, so that it is traced once however many places call it.
    @functools.partial(jax.jit, static_argnums=3)
    def _project(self, x: Array, table: Table, is_face_known: bool) -> tuple[Array, Flag, Table | None]:
        move = (self.levels - self.basis @ x) @ self.basis if len(self.basis) else jnp.zeros_like(x)
        if not len(self.rows):
            return move, True, None
        excess = self.rows @ x - self.bounds
        size = lax.stop_gradient(jnp.sqrt(x @ x) + jnp.abs(self.bounds))
        if not is_face_known:
            table = _complementary(self.gram, *lax.stop_gradient((excess, table)), size)

        def refined(count: Count, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            multipliers, _, left = found
            multipliers += table.active * _values(table, left)
            push = multipliers @ self.rows
            return multipliers, push, excess - self.rows @ push

        # The second pass, against the rows themselves, wins back what squaring them in G has lost.
        multipliers, push, left = lax.fori_loop(
            0, 2, refined, (jnp.zeros_like(excess), jnp.zeros_like(x), excess)
        )
        wrong = jnp.maximum(jnp.where(table.active > 0, jnp.abs(left), left), -multipliers)
        ok = jnp.all(wrong <= _ACCEPTED * (size + jnp.sqrt(push @ push)))
        # A table that has gathered rounding errors is made anew next time.
        has_drifted = jnp.any(wrong > 10 * ROUNDING * size)
        return move - push, ok, table._replace(known=~has_drifted)

    def clipped(self, point: Array) -> Array:
        return point + lax.stop_gradient(clip(point, self.lower, self.upper) - point)


def _values(table: Table | _Search, excess: Array) -> Array:
    """The multiplier of each active row, and the slack of each other one. All are nonnegative at the solution."""
    return table.entries @ (table.active * excess) - (1 - table.active) * excess


def _after_pivot(search: _Search) -> _Search:
    index_of = jnp.arange(len(search.active))
    is_active = search.active > 0
    # A warm start may hold negative multipliers. Their rows leave before any row enters.
    has_negative = (search.entering < 0) & jnp.any(is_active & (search.shortfall > 0))
    worst = jnp.argmax(jnp.where(is_active == has_negative, search.shortfall, 0.0))
    entering = jnp.where(search.entering < 0, worst, search.entering)
    # The entering row's multiplier grows until its slack is zero, or until another multiplier is.
    column = lax.dynamic_index_in_dim(search.entries, entering, 1, keepdims=False)
    can_block = jnp.where(index_of == entering, column > _LEAST_PIVOT, is_active & (column < -_LEAST_PIVOT))
    lengths = jnp.where(can_block, -search.values / column, np.inf)
    index = jnp.where(has_negative, worst, jnp.argmax(-lengths))
    is_stuck = ~has_negative & ~can_block.any()
    flips = (index_of == index) & ~is_stuck
    return search._replace(
        entries=jnp.where(is_stuck, search.entries, exchanged(search.entries, index, index, sign=-1.0)),
        active=jnp.where(flips, 1 - search.active, search.active),
        entering=jnp.where(has_negative | (index == entering), -1, entering),
        is_done=is_stuck,
    )


def _complementary(gram: Array, excess: Array, table: Table, size: Array) -> Table:
    zeros = jnp.zeros_like(excess)

    def next_round(search: _Search) -> _Search:
        """The first only tests the warm start, so that the test is compiled once."""
        search = once_if(search.rounds > 0, _after_pivot, search)
        values = _values(search, excess)
        spread = jnp.abs(search.entries) @ (search.active * size) * (1 - search.active)
        shortfall = jnp.where(values < -ROUNDING * (size + spread), -values, 0.0)
        is_solved = (search.entering < 0) & ~jnp.any(shortfall > 0)
        is_done = search.is_done | is_solved | (search.rounds > _PIVOTS_PER_ROW * len(excess))
        return search._replace(values=values, shortfall=shortfall, rounds=search.rounds + 1, is_done=is_done)

    first = _Search(
        entries=jnp.where(table.known, table.entries, gram),
        active=table.known * table.active,
        values=zeros,
        shortfall=zeros,
        entering=-1,
        rounds=0,
        is_done=False,
    )
    last = lax.while_loop(lambda search: ~search.is_done, next_round, first)
    return Table(entries=last.entries, active=last.active, known=True)


def _is_doubtful(distances: np.ndarray) -> bool:
    return bool(((distances > _DEPENDENT) & (distances < _INDEPENDENT)).any())


def factored(constraints: Constraints, n: int) -> FactoredRows | None:
    """None unless the constraints are linear, few enough, and far from nearly dependent."""
    lower, upper = constraints.box(n)
    counts = [rows.matrix.shape[0] for rows in constraints.rows]
    bounded = int(np.isfinite(lower).sum() + np.isfinite(upper).sum())
    inequalities = bounded + sum(
        count for count, rows in zip(counts, constraints.rows, strict=True) if not rows.equality
    )
    if constraints.curved or inequalities > _MOST_ROWS or (bounded + sum(counts)) * n > _MOST_ENTRIES:
        return None
    matrix, sides, is_equation = constraints.unit_rows(n)
    matrix = matrix.toarray()
    binds = matrix.any(axis=1) & np.isfinite(sides)
    basis, levels = matrix[binds & is_equation], sides[binds & is_equation]
    if len(basis):
        left, singular, basis = scipy.linalg.svd(basis, full_matrices=False)
        if _is_doubtful(singular):
            return None
        spanning = singular >= _INDEPENDENT
        basis = basis[spanning]
        levels = (levels @ left)[spanning] / singular[spanning]

    rows, bounds = matrix[binds & ~is_equation], sides[binds & ~is_equation]
    along = rows @ basis.T
    rows = rows - along @ basis
    bounds = bounds - along @ levels
    norms = np.linalg.norm(rows, axis=1)
    if _is_doubtful(norms):
        return None
    kept = norms >= _INDEPENDENT
    padding = -int(kept.sum()) % _ROW_BLOCK
    rows = np.pad(rows[kept] / norms[kept, None], ((0, padding), (0, 0)))
    bounds = np.pad(bounds[kept] / norms[kept], (0, padding))
    return FactoredRows(
        basis=basis, levels=levels, rows=rows, bounds=bounds, gram=rows @ rows.T, lower=lower, upper=upper
    )
