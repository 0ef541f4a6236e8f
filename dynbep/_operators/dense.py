"""Dense linear solves inside compiled loops.

A call to LAPACK stops XLA from making one kernel of the loop around it. For a small matrix that
costs far more than the arithmetic, so those are eliminated in plain array operations.
"""

from collections.abc import Callable

import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax

from .arrays import Array

INLINE_UP_TO = 24


def _eliminate(augmented: Array) -> Array:
    """Gauss–Jordan elimination with row pivoting, which turns [A | B] into A⁻¹B."""
    n = len(augmented)
    rows = jnp.arange(n)

    def clear_column(k: Array, table: Array) -> Array:
        column = table[:, k]
        pivot = jnp.argmax(jnp.where(rows >= k, jnp.abs(column), -1.0))
        pivot_row = table[pivot] / column[pivot]
        swapped = jnp.where((rows == pivot)[:, None], table[k], table)
        multiples = jnp.where(rows == pivot, column[k], column)
        return jnp.where((rows == k)[:, None], pivot_row, swapped - multiples[:, None] * pivot_row)

    return lax.fori_loop(0, n, clear_column, augmented)[:, n:]


def solve_once(matrix: Array, right: Array) -> Array:
    """One solve that is never differentiated. An infinite slope is left out, for the next step to mend."""
    matrix = jnp.where(jnp.isfinite(matrix), matrix, jnp.eye(len(matrix)))
    if len(matrix) > INLINE_UP_TO:
        return jnp.linalg.solve(matrix, right)
    return _eliminate(jnp.concatenate([matrix, right[:, None]], axis=1))[:, 0]


def factorize(matrix: Array) -> Callable[[Array], Array]:
    """A differentiable solver for this matrix, to be applied many times."""
    fixed = lax.stop_gradient(matrix)
    if len(matrix) > INLINE_UP_TO:
        factors = jax.scipy.linalg.lu_factor(fixed)

        def solve(right: Array, transposed: bool) -> Array:
            return jax.scipy.linalg.lu_solve(factors, right, trans=int(transposed))
    else:
        inverse = _eliminate(jnp.concatenate([fixed, jnp.eye(len(matrix))], axis=1))

        def solve(right: Array, transposed: bool) -> Array:
            return right @ inverse if transposed else inverse @ right

    return lambda right: lax.custom_linear_solve(
        lambda x: matrix @ x, right, lambda _, b: solve(b, False), lambda _, b: solve(b, True)
    )
