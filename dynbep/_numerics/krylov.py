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


def conjugate_gradients(
    product: Product, right: Array, weights: Array, most: Array
) -> tuple[Array, Array, Array]:
    """The solution, whether the weighted residual fell to a root mean square of 1, and the products that took."""

    def is_solved(residual: Array) -> Array:
        return jnp.mean((residual * weights) ** 2) < 1

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        found, residual, direction, square, count = state
        image = product(direction)
        length = square / (direction @ image)
        residual = residual - length * image
        following = residual @ residual
        return (
            found + length * direction,
            residual,
            residual + following / square * direction,
            following,
            count + 1,
        )

    first = jnp.zeros_like(right), right, right, right @ right, 0
    found, residual, *_, count = lax.while_loop(
        lambda each: ~is_solved(each[1]) & (each[4] < most), step, first
    )
    return found, is_solved(residual), count


def stabilised_biconjugate_gradients(
    product: Product, right: Array, weights: Array, most: Array
) -> tuple[Array, Array, Array]:
    """The same for a matrix that is not symmetric, by van der Vorst's Bi-CGSTAB."""

    def is_solved(residual: Array) -> Array:
        return jnp.mean((residual * weights) ** 2) < 1

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        found, residual, direction, overlap, count = state
        image = product(direction)
        length = divide(overlap, right @ image)
        halfway = residual - length * image
        smoothed = product(halfway)
        damping = divide(smoothed @ halfway, smoothed @ smoothed)
        found, residual = found + length * direction + damping * halfway, halfway - damping * smoothed
        following = right @ residual
        direction = residual + divide(following * length, overlap * damping) * (direction - damping * image)
        return found, residual, direction, following, count + 2

    first = jnp.zeros_like(right), right, right, right @ right, 0
    found, residual, *_, count = lax.while_loop(
        lambda each: ~is_solved(each[1]) & (each[4] < most), step, first
    )
    return found, is_solved(residual), count
