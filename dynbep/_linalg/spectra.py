"""Norms, extreme eigenvalues and decompositions of concrete matrices, on the host.

See Golub and Van Loan, "Matrix Computations", for the Schur form and the Lanczos iteration.
"""

from collections.abc import Callable, Sequence
from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from .._base.arrays import DENSE_LIMIT, Array, Scalar, namespace, norm
from .._base.budget import one_thread
from .dense import combine_rows
from .host_matrices import HostMap, to_dense
from .krylov import Product
from .measuring import measured

# Eigenvalues this far below zero, relative to the norm, are taken for rounding in the user's data.
SEMIDEFINITE_SLACK = 1e-10
# A Lanczos coefficient below this share of the others ends an invariant subspace.
_EXHAUSTED = 1e-12
_NORM_STEPS = 20
_LEAST_STEPS = 30


def add_up(matrices: Sequence[HostMap]) -> HostMap:
    """The sum of host matrices, in the least dense form that can hold it."""
    if any(isinstance(matrix, scipy.sparse.linalg.LinearOperator) for matrix in matrices):
        matrices = [scipy.sparse.linalg.aslinearoperator(matrix) for matrix in matrices]
    return sum(matrices[1:], matrices[0])


def is_small(matrix: HostMap) -> bool:
    return bool(max(matrix.shape) <= DENSE_LIMIT)


@one_thread()
def two_norm(matrix: HostMap) -> float:
    """Exact for a small matrix. For a large one, a Lanczos estimate good to about 1%."""
    if is_small(matrix) or min(matrix.shape) < 3:
        return float(np.linalg.norm(to_dense(matrix), 2))
    transpose = matrix.T
    return float(_largest_singular_value(np, lambda x: transpose @ (matrix @ x), matrix.shape[1]))


def norm_of(owner: object, product: Product, host: Callable[[], HostMap], shape: tuple[int, int]) -> Scalar:
    """The same number for a matrix of the `owner`. A traced one is read by its `product`, and has a derivative."""
    n = shape[1]

    def traced() -> Array:
        if max(shape) <= DENSE_LIMIT or n < 3:
            return jnp.linalg.norm(jax.vmap(lambda x: product(x))(jnp.eye(n)), 2)
        transposed = jax.linear_transpose(lambda x: product(x), jnp.zeros(n))
        return _largest_singular_value(jnp, lambda x: transposed(product(x))[0], n)

    return measured(owner, key="norm", on_host=lambda: two_norm(host()), traced=traced)


def _largest_singular_value(xp: ModuleType, gram: Product, n: int) -> Array:
    return xp.sqrt(xp.maximum(xp.linalg.eigvalsh(_lanczos(xp, gram, n, _NORM_STEPS))[-1], 0.0))


def least_eigenvalue(matrix: Array) -> Array:
    """Of the symmetric part of a dense matrix, which may be traced."""
    return namespace(matrix).linalg.eigvalsh((matrix + matrix.T) / 2)[0]


def least_eigenpair(matrix: HostMap) -> tuple[float, np.ndarray]:
    """The least value of ⟨Mx, x⟩ over unit vectors, and a vector that attains it.

    For a large matrix the value is an upper bound, so a negative one is still a proof.
    """
    if is_small(matrix):
        dense = to_dense(matrix)
        values, vectors = np.linalg.eigh((dense + dense.T) / 2)
        return float(values[0]), vectors[:, 0]
    transpose = matrix.T
    basis = []

    def symmetric_part(x: Array) -> Array:
        basis.append(x)
        return (matrix @ x + transpose @ x) / 2

    values, weights = np.linalg.eigh(_lanczos(np, symmetric_part, matrix.shape[0], _LEAST_STEPS))
    least = sum(weight * vector for weight, vector in zip(weights[:, 0], basis, strict=True))
    return float(values[0]), least / np.linalg.norm(least)


def _lanczos(xp: ModuleType, product: Product, n: int, steps: int) -> Array:
    """The tridiagonal matrix of a symmetric map. ARPACK has no bounded cost on a clustered spectrum."""

    def step(state: tuple[Array, ...], _: None = None) -> tuple[tuple[Array, ...], Array]:
        previous, current, beside, size = state
        image = product(current) - beside * previous
        diagonal = image @ current
        image -= diagonal * current
        length = np.linalg.norm(image) if xp is np else norm(image)
        size = xp.maximum(size, xp.maximum(abs(diagonal), beside))
        beside = xp.where(length > _EXHAUSTED * size, length, 0.0)
        return (current, image / xp.where(beside > 0, beside, np.inf), beside, size), xp.stack(
            [diagonal, beside]
        )

    first = np.random.default_rng(0).normal(size=n)
    state: tuple[Array, ...] = np.zeros(n), first / np.linalg.norm(first), np.zeros(()), np.zeros(())
    if xp is np:
        rows: list[Array] = []
        while len(rows) < steps and (not rows or rows[-1][1] > 0):
            state, row = step(state)
            rows.append(row)
    diagonal, beside = (np.array(rows) if xp is np else jax.lax.scan(step, state, length=steps)[1]).T
    return xp.diag(diagonal) + xp.diag(beside[:-1], 1) + xp.diag(beside[:-1], -1)


def negative_eigenvalue(*summands: HostMap) -> float | None:
    """The least eigenvalue of the sum's symmetric part, if it is negative beyond rounding."""
    least, _ = least_eigenpair(add_up(summands))
    return least if least < 0 and least < -SEMIDEFINITE_SLACK * max(map(two_norm, summands)) else None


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

    def solve(self, shift: Scalar, weight: Scalar, right: Array, product: Product | None = None) -> Array:
        """The z with (shift·I + weight·M) z = right. It needs no `product` with that matrix."""
        rotated = right @ jnp.conj(self.basis)
        if self.reduced.ndim == 1:
            return self.basis @ (rotated / (shift + weight * self.reduced))
        triangle = shift * jnp.eye(len(right)) + weight * self.reduced
        return jnp.real(self.basis @ jax.scipy.linalg.solve_triangular(triangle, rotated))


# Up to here, a product that is written out is quicker than a library's.
_FEW_ROWS = 16


class SharedDecomposition(Decomposition):
    """A diagonal one for many runs under `jax.vmap`. Where they share the matrix, its inverse is formed once."""

    def solve(self, shift: Scalar, weight: Scalar, right: Array, product: Product | None = None) -> Array:
        return _shared_solve(self.basis, shift + weight * self.reduced, right)


def _in_basis(basis: Array, divisors: Array, right: Array) -> Array:
    return basis @ (right @ basis / divisors)


_shared_solve = jax.custom_batching.custom_vmap(_in_basis)


@_shared_solve.def_vmap
def _(count: int, varies: list[bool], basis: Array, divisors: Array, right: Array) -> tuple[Array, bool]:
    if any(varies[:2]) or count < len(divisors):
        return jax.vmap(_in_basis, [0 if each else None for each in varies])(basis, divisors, right), True
    inverse = basis / divisors[None] @ basis.T
    if len(divisors) > _FEW_ROWS:
        return right @ inverse, True
    barrier = jax.lax.optimization_barrier  # or XLA would compute each side again for every term
    return barrier(combine_rows(*barrier((right, inverse)))), True
