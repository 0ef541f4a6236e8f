"""Solves with diag(shift) + Σ weight·M for constant sparse M, whose factors are kept while the numbers stay."""

import hashlib
from collections.abc import Callable, Sequence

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
    """Matrices on one pattern, which has the whole diagonal. `key` tells them from others on the host."""

    key: Array
    pattern: Pattern
    # A row for each matrix.
    values: Array
    # The places of the diagonal's entries.
    on_diagonal: Array

    @classmethod
    def of(cls, matrices: Sequence[sp.sparray]) -> "_Entries":
        n = matrices[0].shape[0]
        whole = sp.csc_array(sum(map(abs, matrices), sp.eye_array(n)))
        whole.sort_indices()
        columns = np.repeat(np.arange(n), np.diff(whole.indptr))
        values = np.array([sp.csr_array(each)[whole.indices, columns] for each in matrices])
        digest = hashlib.blake2b(
            values.tobytes() + whole.indices.tobytes() + whole.indptr.tobytes(), digest_size=7
        )
        return cls(
            # Negative, so that it is none of the numbers that `host_factors` hands out.
            key=np.array(-1 - int.from_bytes(digest.digest())),
            pattern=Pattern(rows=whole.indices, starts=whole.indptr),
            values=values,
            on_diagonal=np.flatnonzero(whole.indices == columns),
        )


class SparseDecomposition(eqx.Module):
    """It serves as `spectra.Decomposition` does, and also for several matrices, or a shift for each row."""

    entries: _Entries
    # None for symmetric matrices, of which `entries` has the upper triangles.
    transposed: _Entries | None

    @classmethod
    def of(cls, matrices: Sequence[sp.csr_array]) -> "SparseDecomposition":
        if all((each != each.T).nnz == 0 for each in matrices):
            return cls(entries=_Entries.of([sp.triu(each) for each in matrices]), transposed=None)
        return cls(entries=_Entries.of(matrices), transposed=_Entries.of([each.T for each in matrices]))

    def solve(self, shift: Scalar, weights: Scalar, right: Array, product: Product) -> Array:
        """`product` is that with diag(shift) + Σ weight·M, from which derivatives follow."""
        numbers = lax.stop_gradient(jnp.concatenate([jnp.ravel(weights), jnp.ravel(shift)], dtype=float))

        def solver(own: _Entries) -> Callable[[Product, Array], Array]:
            return lambda _, right: host_factors.solve_shifted(
                own.key, own.pattern, (own.values, own.on_diagonal), numbers, right, self.transposed is None
            )

        return lax.custom_linear_solve(
            product, right, solver(self.entries), solver(self.transposed or self.entries)
        )
