"""Sparse rows in a layout that XLA multiplies as quickly as SciPy does CSR."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._base.arrays import Array
from .._base.records import Record
from .host_matrices import Matrix


class PackedRows(Record):
    """Each row's first entries in a rectangle, which XLA gathers quickly, and the overflow as a list."""

    # The rectangle lies on its side, so that each pass over the rows reads memory in order.
    values: Array
    columns: Array
    extra_values: Array
    extra_rows: Array
    extra_columns: Array

    @classmethod
    def pack(cls, given: Matrix) -> "PackedRows":
        matrix = scipy.sparse.csr_array(given)
        counts = np.diff(matrix.indptr)
        # Widen while a quarter of the rows still gain: a scattered entry costs about four gathered ones.
        width = int(np.quantile(counts, 0.75, method="lower"))
        rows = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        place = np.arange(matrix.nnz) - matrix.indptr[rows]
        fits = place < width
        values = np.zeros((width, len(counts)))
        columns = np.zeros((width, len(counts)), np.int32)
        values[place[fits], rows[fits]] = matrix.data[fits]
        columns[place[fits], rows[fits]] = matrix.indices[fits]
        return cls(
            values=values,
            columns=columns,
            extra_values=matrix.data[~fits],
            extra_rows=rows[~fits],
            extra_columns=matrix.indices[~fits].astype(np.int32),
        )

    def mv(self, x: Array) -> Array:
        # XLA would else fuse a chain of products into one pass that works out each entry anew for every use of it.
        x = jax.lax.optimization_barrier(x)
        width = len(self.values)
        if 0 < width <= 32:  # written out, the sum is one pass with no reduction, and a fifth faster
            first, *others = (_gather(x, self.columns[k]) * self.values[k] for k in range(width))
            packed = sum(others, first)
        else:
            packed = jnp.sum(self.values * _gather(x, self.columns), axis=0)
        if not len(self.extra_values):
            return packed
        return self._with_extra(packed, self.extra_values * _gather(x, self.extra_columns))

    def _with_extra(self, sums: Array, extra: Array) -> Array:
        return jnp.asarray(sums).at[self.extra_rows].add(extra, mode="promise_in_bounds")

    def row_norms(self) -> Array:
        squares = self._with_extra(jnp.sum(self.values**2, axis=0), self.extra_values**2)
        return jnp.sqrt(jax.lax.stop_gradient(squares))

    def host(self, shape: tuple[int, int]) -> scipy.sparse.csr_array:
        packed_rows = np.tile(np.arange(shape[0], dtype=np.int32), len(self.values))
        values = np.concatenate([np.ravel(self.values), self.extra_values])
        rows = np.concatenate([packed_rows, self.extra_rows])
        columns = np.concatenate([np.ravel(self.columns), self.extra_columns])
        kept = values != 0
        return scipy.sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=shape)


def _gather(x: Array, index: Array) -> jax.Array:
    return jnp.asarray(x).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
