"""Linear solves and norms from products alone, inside compiled code.

See Saad, "Iterative Methods for Sparse Linear Systems", for conjugate gradients, BiCGSTAB and GMRES.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.sparse.linalg
import numpy as np
from jax import lax

from .._base.arrays import Array, Count, PyTree, divide, largest, namespace, norm, scrambled

_RESTARTS = 25
# A new direction below this share of its product is rounding.
_INVARIANT = 1e-12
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


class Task(NamedTuple):
    """product(x) = right, until the weighted residual has a root mean square below 1, or for `most` products."""

    product: Product
    right: Array
    weights: Array
    most: Array
    # Jacobi's preconditioner: about the matrix's diagonal, which is positive.
    diagonal: Array

    def is_solved(self, residual: Array) -> Array:
        return jnp.mean((residual * self.weights) ** 2) < 1


class Iterate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    # The inner product that the next length is a quotient of.
    overlap: Array
    products: Count


def first_iterate(right: Array, direction: Array) -> Iterate:
    solution = namespace(right).zeros_like(right)
    return Iterate(
        solution=solution, residual=right, direction=direction, overlap=right @ direction, products=0
    )


def _iterated(task: Task, step: Callable[[Iterate], Iterate], direction: Array) -> Iterate:
    first = first_iterate(task.right, direction)
    return lax.while_loop(lambda now: ~task.is_solved(now.residual) & (now.products < task.most), step, first)


def conjugate_step(product: Product, diagonal: Array, now: Iterate) -> Iterate:
    """One step of conjugate gradients under Jacobi's preconditioner, in compiled code or on the host."""
    image = product(now.direction)
    length = now.overlap / (now.direction @ image)
    residual = now.residual - length * image
    preconditioned = residual / diagonal
    overlap = residual @ preconditioned
    return Iterate(
        solution=now.solution + length * now.direction,
        residual=residual,
        direction=preconditioned + overlap / now.overlap * now.direction,
        overlap=overlap,
        products=now.products + 1,
    )


def conjugate_gradients(task: Task) -> Iterate:
    """For a symmetric matrix."""
    return _iterated(
        task, lambda now: conjugate_step(task.product, task.diagonal, now), task.right / task.diagonal
    )


def stabilised_biconjugate_gradients(task: Task) -> Iterate:
    """For any other, by van der Vorst's Bi-CGSTAB, preconditioned from the right."""

    def step(now: Iterate) -> Iterate:
        image = task.product(now.direction / task.diagonal)
        length = divide(now.overlap, task.right @ image)
        halfway = now.residual - length * image
        smoothed = task.product(halfway / task.diagonal)
        damping = divide(smoothed @ halfway, smoothed @ smoothed)
        residual = halfway - damping * smoothed
        overlap = task.right @ residual
        kept_share = divide(overlap * length, now.overlap * damping)
        return Iterate(
            solution=now.solution + (length * now.direction + damping * halfway) / task.diagonal,
            residual=residual,
            direction=residual + kept_share * (now.direction - damping * image),
            overlap=overlap,
            products=now.products + 2,
        )

    return _iterated(task, step, task.right)


def arnoldi(product: Product, first: Array, steps: int) -> tuple[Array, Array]:
    """An orthonormal basis of the Krylov space as rows, and the map's Hessenberg matrix in it, with one row more.

    Once the space is invariant, both go on with zeros.
    """

    def step(last: PyTree, place: Array) -> tuple[PyTree, Array]:
        basis, newest = last
        basis = basis + jnp.outer(place[:-1], newest)
        rest = image = product(newest)
        for _ in range(2):  # Gram and Schmidt's way needs a second pass to be exact
            rest = rest - (basis @ rest) @ basis
        length = jnp.linalg.norm(rest)
        length = jnp.where(length > _INVARIANT * jnp.linalg.norm(image), length, 0.0)
        return (basis, divide(rest, length)), jnp.append(basis @ image, 0.0) + length * jnp.roll(place, 1)

    empty = jnp.zeros((steps, len(first))), divide(first, jnp.linalg.norm(first))
    (basis, _), columns = lax.scan(step, empty, np.eye(steps, steps + 1))
    return basis, columns.T


def power_iteration(product: Product, n: int, steps: int) -> Array:
    """The last image of a unit vector. Its length nears the largest eigenvalue's size from below."""
    return lax.fori_loop(0, steps, lambda _, v: product(divide(v, norm(v))), jnp.asarray(scrambled(n, np)))
