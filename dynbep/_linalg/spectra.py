"""Norms, extreme eigenvalues and decompositions of concrete matrices, on the host.

See Golub and Van Loan, "Matrix Computations", for the Schur form and the Lanczos iteration.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from .._base.arrays import DENSE_LIMIT, Array, Scalar, divide, norm
from .._base.budget import one_thread

# Eigenvalues this far below zero, relative to the norm, are taken for rounding in the user's data.
SEMIDEFINITE_SLACK = 1e-10
# A Lanczos coefficient below this share of the others ends an invariant subspace.
_EXHAUSTED = 1e-12
_NORM_STEPS = 20


def add_up(matrices: Sequence[Any]) -> Any:
    """The sum of host matrices, in the least dense form that can hold it."""
    if any(isinstance(matrix, scipy.sparse.linalg.LinearOperator) for matrix in matrices):
        matrices = [scipy.sparse.linalg.aslinearoperator(matrix) for matrix in matrices]
    return sum(matrices[1:], matrices[0])


def to_dense(matrix: Any) -> np.ndarray:
    if isinstance(matrix, scipy.sparse.linalg.LinearOperator):
        return matrix @ np.eye(matrix.shape[1])
    return matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix)


def is_small(matrix: Any) -> bool:
    return bool(max(matrix.shape) <= DENSE_LIMIT)


@one_thread()
def two_norm(matrix: Any) -> float:
    """Exact for a small matrix. For a large one, a Lanczos estimate good to about 1%."""
    if is_small(matrix) or min(matrix.shape) < 3:
        return float(np.linalg.norm(to_dense(matrix), 2))
    transpose = matrix.T
    values, _ = _lanczos(
        lambda x: transpose @ (matrix @ x), matrix.shape[1], steps=_NORM_STEPS, vectors=False
    )
    return float(np.sqrt(max(values[-1], 0.0)))


def traced_two_norm(product: Callable[[Array], Array], transposed: Callable[[Array], Array], n: int) -> Array:
    """The number that `two_norm` gives, from the products of a traced matrix with n columns. It is differentiable."""
    rows = jax.eval_shape(product, jnp.zeros(n)).size
    if max(rows, n) <= DENSE_LIMIT or n < 3:
        return jnp.linalg.norm(jax.vmap(product)(jnp.eye(n)), 2)

    def lanczos_step(state: tuple[Array, Array, Array], _: None) -> tuple[Any, tuple[Array, Array]]:
        previous, current, beside = state
        image = transposed(product(current)) - beside * previous
        diagonal = image @ current
        image -= diagonal * current
        following = jnp.where(norm(image) > _EXHAUSTED * jnp.maximum(diagonal, beside), norm(image), 0.0)
        return (current, divide(image, following), following), (diagonal, following)

    first = jnp.zeros(n), jnp.asarray(_first_vector(n)), jnp.zeros(())
    diagonal, beside = jax.lax.scan(lanczos_step, first, length=_NORM_STEPS)[1]
    tridiagonal = jnp.diag(diagonal) + jnp.diag(beside[:-1], 1) + jnp.diag(beside[:-1], -1)
    return jnp.sqrt(jnp.linalg.eigvalsh(tridiagonal)[-1])


def _first_vector(n: int) -> np.ndarray:
    vector = np.random.default_rng(0).normal(size=n)
    return vector / np.linalg.norm(vector)


def least_eigenpair(matrix: Any) -> tuple[float, np.ndarray]:
    """The least value of ⟨Mx, x⟩ over unit vectors, and a vector that attains it.

    For a large matrix the value is an upper bound, so a negative one is still a proof.
    """
    if is_small(matrix):
        dense = to_dense(matrix)
        values, vectors = np.linalg.eigh((dense + dense.T) / 2)
        return float(values[0]), vectors[:, 0]
    transpose = matrix.T
    values, vector = _lanczos(lambda x: (matrix @ x + transpose @ x) / 2, matrix.shape[0], steps=30)
    return float(values[0]), vector


def _lanczos(product: Any, n: int, steps: int, vectors: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Ritz values, and the least one's vector. ARPACK has no bounded cost on a clustered spectrum."""
    current = _first_vector(n)
    previous = np.zeros(n)
    basis = []
    diagonal: list[float] = []
    beside = [0.0]
    for _ in range(steps):
        if vectors:
            basis.append(current)
        image = product(current) - beside[-1] * previous
        diagonal.append(image @ current)
        image -= diagonal[-1] * current
        beside.append(float(np.linalg.norm(image)))
        if beside[-1] <= _EXHAUSTED * max(*map(abs, diagonal), *beside[:-1]):
            break
        previous = current
        current = image / beside[-1]
    values, coefficients = scipy.linalg.eigh_tridiagonal(diagonal, beside[1:-1])
    if not vectors:
        return values, current
    least = sum(weight * vector for weight, vector in zip(coefficients[:, 0], basis, strict=True))
    return values, least / np.linalg.norm(least)


def negative_eigenvalue(matrix: Any, size: float | None = None) -> float | None:
    """The least eigenvalue of the symmetric part, if it is negative beyond rounding."""
    least, _ = least_eigenpair(matrix)
    if least < 0 and least < -SEMIDEFINITE_SLACK * (two_norm(matrix) if size is None else size):
        return least
    return None


class Decomposition(eqx.Module):
    """M = Z T Zᴴ with T diagonal or triangular. One of these serves every step size."""

    basis: Array
    reduced: Array

    @classmethod
    def of(cls, matrix: np.ndarray, symmetric: bool) -> "Decomposition":
        if symmetric:
            values, basis = np.linalg.eigh(matrix)
            return cls(basis, np.maximum(values, 0.0))
        reduced, basis = scipy.linalg.rsf2csf(*scipy.linalg.schur(matrix))
        return cls(basis, reduced)

    def solve(self, shift: Scalar, weight: Scalar, right: Array, product: Any = None) -> Array:
        """The z with (shift·I + weight·M) z = right. It needs no `product` with that matrix."""
        rotated = right @ jnp.conj(self.basis)
        if self.reduced.ndim == 1:
            return self.basis @ (rotated / (shift + weight * self.reduced))
        triangle = shift * jnp.eye(len(right)) + weight * self.reduced
        return jnp.real(self.basis @ jax.scipy.linalg.solve_triangular(triangle, rotated))
