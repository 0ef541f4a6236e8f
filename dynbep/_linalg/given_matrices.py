"""The matrices that users bring, checked and made linear maps."""

import sys
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .._base.arguments import as_array
from .._base.arrays import Array
from .._jax.differences import linear_on_host
from .._jax.tracing import is_traced
from .linear import SPARSE_FROM, Dense, Diagonal, LinearMap, Sparse
from .packed_rows import PackedRows

T = TypeVar("T")
# A gather takes a loop out of its one kernel, which pays from this many entries. It costs as much as 16 dense ones.
_PACKED_FROM = 30_000
_DENSE_PER_GATHERED = 16


class _Lineax(LinearMap):
    operator: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.out_size(), self.operator.in_size()

    def mv(self, x: Array) -> Array:
        return self.operator.mv(jnp.asarray(x))

    def rmv(self, y: Array) -> Array:
        return self.operator.T.mv(jnp.asarray(y))

    def host(self) -> Any:
        return scipy.sparse.linalg.LinearOperator(
            self.shape,
            lambda x: np.array(self.mv(x.ravel())),
            lambda y: np.array(self.rmv(y.ravel())),
            dtype=float,
        )


class _SciPyOperator(LinearMap):
    operator: Any = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    def mv(self, x: Array) -> Array:
        return _host_product(self.operator, x)

    def rmv(self, y: Array) -> Array:
        return _host_product(self.operator.T, y)

    def host(self) -> Any:
        return self.operator


def _host_product(operator: Any, x: Array) -> Array:
    def times_of(matrix: Any) -> Any:
        return lambda vector: np.array(matrix @ vector, dtype=float)

    return linear_on_host(times_of(operator), times_of(operator.T), operator.shape[:1], jnp.asarray(x))


def as_matrix(value: Any, name: str, *, square: bool = False) -> LinearMap:
    """Any of the matrix types that users bring, checked."""
    matrix: LinearMap
    if isinstance(value, LinearMap):
        matrix = value
    elif "lineax" in sys.modules and isinstance(value, sys.modules["lineax"].AbstractLinearOperator):
        matrix = _Lineax(value)
    elif isinstance(value, scipy.sparse.linalg.LinearOperator):
        matrix = _SciPyOperator(value)
    elif type(value).__name__ == "BCOO":
        matrix = _from_bcoo(value, name)
    elif scipy.sparse.issparse(value) and value.ndim == 2:
        matrix = _from_scipy(value, name)
    else:
        matrix = Dense(as_array(value, name, (2,)))
    if square and matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"`{name}` must be square, but has shape {matrix.shape}.")
    return matrix


def _from_scipy(value: Any, name: str) -> LinearMap:
    rows, columns = value.shape
    if rows * columns < SPARSE_FROM:
        return Dense(as_array(value, name, (2,)))
    matrix = scipy.sparse.csr_array(value)
    if matrix.nnz:
        as_array(matrix.data, f"{name}.data")
    matrix = matrix.astype(float)
    matrix.sum_duplicates()
    if rows == columns and np.count_nonzero(matrix.data) == np.count_nonzero(matrix.diagonal()):
        return Diagonal(matrix.diagonal())
    return Sparse(PackedRows.pack(matrix), PackedRows.pack(matrix.T))


def _from_bcoo(value: Any, name: str) -> LinearMap:
    if not is_traced(value):
        indices = np.asarray(value.indices)
        stored = (indices < value.shape).all(axis=1)  # BCOO pads with indices past the end
        entries = np.asarray(value.data)[stored]
        return _from_scipy(scipy.sparse.coo_array((entries, tuple(indices[stored].T)), value.shape), name)
    stored = (value.indices < np.array([value.shape])).all(axis=1)
    rows, columns = jnp.where(stored[:, None], value.indices, 0).T
    entries = jnp.where(stored, value.data, 0.0)

    def listed(count: int, first: Array, second: Array) -> PackedRows:
        return PackedRows(np.zeros((count, 0)), np.zeros((count, 0), np.int32), entries, first, second)

    return Sparse(listed(value.shape[0], rows, columns), listed(value.shape[1], columns, rows))


def packed_where_sparse(tree: T) -> T | None:
    """The tree with its nearly empty dense matrices packed, for a run that multiplies by them. None if it has none."""

    def is_nearly_empty(node: Any) -> bool:
        if not isinstance(node, Dense) or node.entries.size < _PACKED_FROM:
            return False
        return bool(_DENSE_PER_GATHERED * np.count_nonzero(node.entries) < node.entries.size)

    def packed(node: Any) -> Any:
        if not is_nearly_empty(node):
            return node
        return Sparse(rows=PackedRows.pack(node.host()), columns=PackedRows.pack(node.host().T))

    if not any(map(is_nearly_empty, jax.tree.leaves(tree, is_leaf=is_nearly_empty))):
        return None
    return jax.tree.map(packed, tree, is_leaf=is_nearly_empty)


def as_square(value: Any, name: str) -> LinearMap | Array:
    """A square matrix, or a number that stands for that multiple of the identity."""
    if np.isscalar(value) or getattr(value, "shape", None) == ():
        return as_array(value, name, (0,))
    return as_matrix(value, name, square=True)


def one_per_row(vector: Array, name: str, matrix: LinearMap, matrix_name: str) -> Array:
    """The vector, if it is a number or has an entry for each row."""
    if vector.ndim and len(vector) != matrix.shape[0]:
        raise ValueError(
            f"`{name}` has {len(vector)} entries, but `{matrix_name}` has {matrix.shape[0]} rows. Give one per row."
        )
    return vector
