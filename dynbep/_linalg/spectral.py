"""A scalar function applied to the eigenvalues or singular values of a matrix, with derivatives at ties too.

See Higham, "Functions of Matrices", for the derivative by divided differences.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp

from .._base.arrays import Array, divide, largest

# Eigenvalues closer than this share of the largest count as tied, and take the slope for their quotient.
_TIED = 1e-9
# It takes the values, and then any parameters.
_Function: TypeAlias = Callable[..., Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def of_eigenvalues(function: _Function, matrix: Array, *parameters: Array) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * function(values, *parameters)[None]) @ vectors.T


@of_eigenvalues.defjvp
def _derivative(
    function: _Function, primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[Array, Array]:
    """The formula of Daleckii and Krein. Differentiating the eigenvectors would divide by zero at a tie."""
    matrix, *parameters = primals
    change, *changes = tangents
    values, vectors = jnp.linalg.eigh(matrix)
    mapped, slopes = jax.jvp(
        lambda values: function(values, *parameters), (values,), (jnp.ones_like(values),)
    )
    moved = jax.jvp(lambda *parameters: function(values, *parameters), tuple(parameters), tuple(changes))[1]
    gaps = values[:, None] - values[None]
    tied = jnp.abs(gaps) <= _TIED * largest(values)
    quotients = jnp.where(
        tied,
        (slopes[:, None] + slopes[None]) / 2,
        (mapped[:, None] - mapped[None]) / jnp.where(tied, 1.0, gaps),
    )
    inner = quotients * (vectors.T @ change @ vectors) + jnp.diag(moved)
    return (vectors * mapped[None]) @ vectors.T, vectors @ inner @ vectors.T


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def of_singular_values(odd_function: _Function, matrix: Array, *parameters: Array) -> Array:
    """For |f(σ)| ≤ σ. Then X·V·diag(f(σ)/σ)·Vᵀ is as accurate as U·diag(f(σ))·Vᵀ, and spares U."""
    rows, columns = matrix.shape
    if rows < columns:
        return of_singular_values(odd_function, matrix.T, *parameters).T
    # The triangle of a QR factorisation has the same σ and V.
    square = matrix if rows == columns else jnp.linalg.qr(matrix, mode="r")
    _, values, right = jnp.linalg.svd(square)
    shares = jnp.clip(divide(odd_function(values, *parameters), values), -1.0, 1.0)
    return matrix @ ((right.T * shares[None]) @ right)


@of_singular_values.defjvp
def _singular_derivative(
    odd_function: _Function, primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[Array, Array]:
    """The eigenvalues of [[0, X], [Xᵀ, 0]] are the singular values of X with both signs."""

    def by_eigenvalues(matrix: Array, *parameters: Array) -> Array:
        m, n = matrix.shape
        whole = jnp.block([[jnp.zeros((m, m)), matrix], [matrix.T, jnp.zeros((n, n))]])
        return of_eigenvalues(odd_function, whole, *parameters)[:m, m:]

    return jax.jvp(by_eigenvalues, primals, tangents)
