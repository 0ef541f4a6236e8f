"""Linear solves from products alone, inside compiled code."""

from collections.abc import Callable

import jax.numpy as jnp
import jax.scipy.sparse.linalg
from jax import lax

from .arrays import Array, divide, largest, norm

_RESTARTS = 25
Product = Callable[[Array], Array]


def gmres(product: Product, right: Array, tol: float, restart: int, accepted: float = jnp.inf) -> Array:
    """The solution, or NaN if its relative residual is above `accepted`.

    JAX's GMRES would give its transpose the forward solve's absolute tolerance, so that a small cotangent
    came back wrong. Here each direction is a solve of its own.
    """

    def solve(product: Product, right: Array) -> Array:
        size = largest(right)
        right = divide(right, size)
        found, _ = jax.scipy.sparse.linalg.gmres(product, right, tol=tol, restart=restart, maxiter=_RESTARTS)
        return size * jnp.where(norm(product(found) - right) > accepted * norm(right), jnp.nan, found)

    return lax.custom_linear_solve(product, right, solve, solve)
