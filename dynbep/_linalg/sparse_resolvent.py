"""Solves with shift·I + weight·M for a constant sparse M, whose factors are kept while the two numbers stay."""

import hashlib
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax

from .._base.arrays import Array, Scalar
from . import host_factors
from .host_factors import Pattern
from .krylov import Product
from .linear import Gram, LinearMap

# A product of sparse matrices may have this many terms, which bounds the memory.
_MOST_TERMS = 20_000_000


def sparse_product(left: sp.csr_array, right: sp.csr_array, most: float = np.inf) -> sp.csr_array | None:
    """None if it takes more than `most` multiplications, or too much memory."""
    terms = np.bincount(left.indices, minlength=left.shape[1]) @ np.diff(right.indptr).astype(float)
    return None if terms > min(most, _MOST_TERMS) else sp.csr_array(left @ right)


def sparse_sum(
    terms: tuple[tuple[Scalar, LinearMap], ...], most_growth: float = np.inf
) -> sp.csr_array | None:
    """The weighted sum of one or more matrices, if they are sparse, however they are stored.

    Forming a product AᵀA may take `most_growth` multiplications for each entry of A.
    """
    summands = []
    for weight, term in terms:
        matrix = (term.factor if isinstance(term, Gram) else term).host()
        if isinstance(matrix, np.ndarray):
            if np.count_nonzero(matrix) > max(matrix.size / 4, max(matrix.shape)):
                return None
        elif not sp.issparse(matrix):
            return None
        matrix = sp.csr_array(matrix)
        if isinstance(term, Gram):
            matrix = sparse_product(sp.csr_array(matrix.T), matrix, most_growth * max(matrix.nnz, 1))
        if matrix is None:
            return None
        summands.append(float(weight) * matrix)
    return sp.csr_array(sum(summands[1:], summands[0]))


class _Entries(eqx.Module):
    """M with its whole diagonal. `key` tells it from other matrices on the host."""

    key: Array
    pattern: Pattern
    values: Array
    on_diagonal: Array

    @classmethod
    def of(cls, matrix: sp.sparray) -> "_Entries":
        own = sp.coo_array(matrix)
        n = matrix.shape[0]
        places = np.r_[own.row, np.arange(n)], np.r_[own.col, np.arange(n)]
        whole = sp.csc_array((np.r_[own.data, np.zeros(n)], places), shape=(n, n))
        whole.sum_duplicates()
        digest = hashlib.blake2b(
            whole.data.tobytes() + whole.indices.tobytes() + whole.indptr.tobytes(), digest_size=7
        )
        return cls(
            # Negative, so that it is none of the numbers that `host_factors` hands out.
            key=np.array(-1 - int.from_bytes(digest.digest())),
            pattern=Pattern(rows=whole.indices, starts=whole.indptr),
            values=whole.data,
            on_diagonal=(whole.indices == np.repeat(np.arange(n), np.diff(whole.indptr))).astype(float),
        )


class SparseDecomposition(eqx.Module):
    """It serves as `spectra.Decomposition` does."""

    entries: _Entries
    # None for a symmetric matrix, of which `entries` has the upper triangle.
    transposed: _Entries | None

    @classmethod
    def of(cls, matrix: sp.csr_array, symmetric: bool) -> "SparseDecomposition":
        if symmetric:
            return cls(entries=_Entries.of(sp.triu(matrix)), transposed=None)
        return cls(entries=_Entries.of(matrix), transposed=_Entries.of(matrix.T))

    def solve(self, shift: Scalar, weight: Scalar, right: Array, product: Product) -> Array:
        """`product` is that with shift·I + weight·M, from which derivatives follow."""
        numbers = lax.stop_gradient(jnp.array([shift, weight], dtype=float))

        def solver(own: _Entries) -> Callable[[Product, Array], Array]:
            return lambda _, right: host_factors.solve_shifted(
                own.key, own.pattern, (own.on_diagonal, own.values), numbers, right, self.transposed is None
            )

        return lax.custom_linear_solve(
            product, right, solver(self.entries), solver(self.transposed or self.entries)
        )
