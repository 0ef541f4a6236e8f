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


def _eliminate(matrix: Array, right: Array) -> Array:
    """Gauss–Jordan elimination with row pivoting."""
    rows = jnp.arange(len(matrix))

    def clear_column(k: Array, table: Array) -> Array:
        column = table[:, k]
        pivot = jnp.argmax(jnp.where(rows >= k, jnp.abs(column), -1.0))
        pivot_row = table[pivot] / column[pivot]
        swapped = jnp.where((rows == pivot)[:, None], table[k], table)
        multiples = jnp.where(rows == pivot, column[k], column)
        return jnp.where((rows == k)[:, None], pivot_row, swapped - jnp.outer(multiples, pivot_row))

    return lax.fori_loop(0, len(matrix), clear_column, jnp.concatenate([matrix, right[:, None]], axis=1))[
        :, -1
    ]


def _invert(matrix: Array) -> Callable[[Array, bool], Array]:
    """Gauss–Jordan exchange steps with row pivoting, in place. The result applies A⁻¹ or its transpose."""
    n = len(matrix)
    index = jnp.arange(n)

    def exchange(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, used_at = state
        column = table[:, k]
        pivot = jnp.argmax(jnp.where(used_at < 0, jnp.abs(column), -1.0))
        row = jnp.where(index == k, 1.0, table[pivot]) / column[pivot]
        rest = jnp.where((index == pivot)[:, None] | (index == k)[None], 0.0, table)
        exchanged = rest - jnp.outer(jnp.where(index == pivot, -1.0, column), row)
        return exchanged, jnp.where(index == pivot, k, used_at)

    table, used_at = lax.fori_loop(0, n, exchange, (matrix, jnp.full(n, -1)))
    order = (index[:, None] == used_at[None]).astype(float)

    def apply(right: Array, transposed: bool) -> Array:
        return right @ order @ table @ order if transposed else order @ (table @ (order @ right))

    return apply


def _solver(matrix: Array) -> Callable[[Array, bool], Array]:
    if len(matrix) <= _INLINE_UP_TO:
        return _invert(matrix)
    factors = jax.scipy.linalg.lu_factor(matrix)
    return lambda right, transposed: jax.scipy.linalg.lu_solve(factors, right, trans=int(transposed))


def solve_once(matrix: Array, right: Array) -> Array:
    """One solve that is never differentiated. An infinite slope is left out, for the next step to mend."""
    matrix = jnp.where(jnp.isfinite(matrix), matrix, jnp.eye(len(matrix)))
    # Newton's method needs a small residual from a nearly singular matrix, which an inverse does not give.
    return jnp.linalg.solve(matrix, right) if len(matrix) > _ELIMINATE_UP_TO else _eliminate(matrix, right)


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


def _exchange(k: Array, table: Array) -> Array:
    pivot = jnp.arange(len(table)) == k
    row = table[k]
    row = jnp.where(pivot, 1.0, row) / row[k]
    rest = jnp.where(pivot[:, None] | pivot[None], 0.0, table)
    return rest - jnp.outer(jnp.where(pivot, -1.0, table[:, k]), row)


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
        pivots = lax.fori_loop(0, _BLOCK, _exchange, lax.dynamic_slice_in_dim(rows, k, _BLOCK, 1))
        solved = combine_rows(pivots, lax.dynamic_update_slice_in_dim(rows, unit, k, 1))
        columns = lax.dynamic_update_slice_in_dim(columns, -unit, k, 0)
        outside = ((index < k) | (index >= k + _BLOCK)).astype(float)
        table = table * outside[None] * outside[:, None]
        for each in range(_BLOCK):
            table = table - jnp.outer(columns[:, each], solved[each])
        return table

    padded = jnp.pad(matrix, (0, len(index) - n)) + jnp.diag((index >= n).astype(float))
    return lax.fori_loop(0, len(index) // _BLOCK, exchange_block, padded)[:n, :n]
