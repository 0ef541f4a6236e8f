"""Dense linear solves inside compiled loops.

A call to LAPACK stops XLA from making one kernel of the loop around it. For a small matrix that
costs far more than the arithmetic, so those are eliminated in plain array operations.

See Golub and Van Loan, "Matrix Computations", for the eliminations.
"""

from collections.abc import Callable

import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax

from .._base.arrays import Array, Count

_ELIMINATE_UP_TO = 24
_INLINE_UP_TO = 56
_BLOCKS_UP_TO = 260
_BLOCK = 4


def exchanged(table: Array, row: Count, column: Count, sign: float = 1.0) -> Array:
    """Gauss and Jordan's exchange step: y = table·x, solved for x[column] in the place of y[row].

    That is for the `sign` −1. With 1, both of them are negated. Either way, exchanging every row inverts the table.
    """
    is_row = jnp.arange(table.shape[0]) == row
    is_column = jnp.arange(table.shape[1]) == column
    across = row_of(table, row)
    down = lax.dynamic_index_in_dim(table, column, 1, keepdims=False, allow_negative_indices=False)
    across = jnp.where(is_column, sign, across) / row_of(across, column)
    rest = jnp.where(is_row[:, None] | is_column[None], 0.0, table)
    return rest - jnp.outer(jnp.where(is_row, -sign, down), across)


def _eliminated(table: Array) -> tuple[Array, Array]:
    """The table after an exchange for each row, with row pivoting. And the permutation that puts its rows in order."""
    index = jnp.arange(len(table))

    def exchange(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, used_at = state
        pivot = jnp.argmax(jnp.where(used_at < 0, jnp.abs(table[:, k]), -1.0))
        return exchanged(table, pivot, k), jnp.where(index == pivot, k, used_at)

    table, used_at = lax.fori_loop(0, len(table), exchange, (table, jnp.full(len(table), -1)))
    return table, (index[:, None] == used_at[None]).astype(float)


def _solver(matrix: Array) -> Callable[[Array, bool], Array]:
    """It applies the inverse, or that of the transpose."""
    if len(matrix) > _INLINE_UP_TO:
        factors = jax.scipy.linalg.lu_factor(matrix)
        return lambda right, transposed: jax.scipy.linalg.lu_solve(factors, right, trans=int(transposed))
    table, order = _eliminated(matrix)
    return lambda right, transposed: (
        right @ order @ table @ order if transposed else order @ (table @ (order @ right))
    )


def solve_once(matrix: Array, right: Array) -> Array:
    """One solve that is never differentiated. An infinite slope is left out, for the next step to mend."""
    matrix = jnp.where(jnp.isfinite(matrix), matrix, jnp.eye(len(matrix)))
    # Newton's method needs a small residual from a nearly singular matrix, which an inverse does not give.
    if len(matrix) > _ELIMINATE_UP_TO:
        return jnp.linalg.solve(matrix, right)
    table, order = _eliminated(jnp.concatenate([matrix, right[:, None]], axis=1))
    return order @ table[:, -1]


def factorize(matrix: Array) -> Callable[[Array], Array]:
    """A differentiable solver for this matrix, to be applied many times."""
    solve = _solver(lax.stop_gradient(matrix))
    return lambda right: lax.custom_linear_solve(
        lambda x: matrix @ x, right, lambda _, b: solve(b, False), lambda _, b: solve(b, True)
    )


def row_of(table: Array, index: Count) -> Array:
    """`table[index]` for an index that is known to be in range, which makes it a single operation."""
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def combine_rows(weights: Array, rows: Array) -> Array:
    """weights @ rows, for a few rows. A product of two matrices is a library call, which no kernel can hold."""
    first, *others = (jnp.outer(weights[:, k], rows[k]) for k in range(len(rows)))
    return sum(others, first)


def matrix_of(linear: Callable[[Array], Array], n: int, in_blocks: bool = False) -> Array:
    """The matrix of a linear function. A small one is built a column at a time, so that it stays in the kernel.

    With `in_blocks`, small is what `monotone_inverse` keeps in the kernel.
    """
    if n <= (_BLOCKS_UP_TO if in_blocks else _ELIMINATE_UP_TO):
        return lax.map(linear, jnp.eye(n)).T
    return jax.vmap(linear, out_axes=1)(jnp.eye(n))


def monotone_inverse(matrix: Array) -> Array:
    """Exchange steps by blocks. A matrix with a positive definite symmetric part has no zero pivot."""
    n = len(matrix)
    if n > _BLOCKS_UP_TO:
        return jnp.linalg.inv(matrix)
    index = jnp.arange(n + -n % _BLOCK)
    unit = jnp.eye(_BLOCK)

    def exchange_block(count: Array, table: Array) -> Array:
        k = count * _BLOCK
        rows, columns = (lax.dynamic_slice_in_dim(table, k, _BLOCK, axis) for axis in (0, 1))
        corner = lax.dynamic_slice_in_dim(rows, k, _BLOCK, 1)
        pivots = lax.fori_loop(0, _BLOCK, lambda each, corner: exchanged(corner, each, each), corner)
        solved = combine_rows(pivots, lax.dynamic_update_slice_in_dim(rows, unit, k, 1))
        columns = lax.dynamic_update_slice_in_dim(columns, -unit, k, 0)
        outside = ((index < k) | (index >= k + _BLOCK)).astype(float)
        table = table * outside[None] * outside[:, None]
        for each in range(_BLOCK):
            table = table - jnp.outer(columns[:, each], solved[each])
        return table

    padded = jnp.pad(matrix, (0, len(index) - n)) + jnp.diag((index >= n).astype(float))
    return lax.fori_loop(0, len(index) // _BLOCK, exchange_block, padded)[:n, :n]
