"""The matrices that users bring, checked and made linear maps."""

import functools
import sys
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, Union

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._base.arguments import as_array
from .._base.arrays import Array, ArrayLike
from .._jax.differences import linear_on_host
from .host_matrices import HostMap
from .linear import SPARSE_FROM, Dense, Diagonal, LinearMap, Sparse
from .measuring import measured
from .packed_rows import PackedRows

if TYPE_CHECKING:  # they are slow to import
    from jax.experimental.sparse import BCOO
    from lineax import AbstractLinearOperator

T = TypeVar("T")
# A gather takes a loop out of its one kernel, which pays from this many entries. It costs as much as 16 dense ones.
_PACKED_FROM = 30_000
_DENSE_PER_GATHERED = 16
# What a user may give for a matrix.
MatrixLike: TypeAlias = Union[
    ArrayLike,
    LinearMap,
    scipy.sparse.sparray,
    scipy.sparse.spmatrix,
    LinearOperator,
    "AbstractLinearOperator",
    "BCOO",
]


class _Lineax(LinearMap):
    operator: "AbstractLinearOperator"

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.out_size(), self.operator.in_size()

    def mv(self, x: Array) -> Array:
        return self.operator.mv(jnp.asarray(x))

    def rmv(self, y: Array) -> Array:
        return self.operator.T.mv(jnp.asarray(y))

    def host(self) -> HostMap:
        return LinearOperator(
            self.shape,
            lambda x: np.array(self.mv(x.ravel())),
            lambda y: np.array(self.rmv(y.ravel())),
            dtype=float,
        )


class _SciPyOperator(LinearMap):
    operator: LinearOperator = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    def mv(self, x: Array) -> Array:
        return _host_product(self.operator, x)

    def rmv(self, y: Array) -> Array:
        return _host_product(self.operator.T, y)

    def host(self) -> HostMap:
        return self.operator


def _host_product(operator: LinearOperator, x: Array) -> Array:
    def times(matrix: LinearOperator, vector: np.ndarray) -> np.ndarray:
        return np.array(matrix @ vector, dtype=float)

    forward, backward = (functools.partial(times, each) for each in (operator, operator.T))
    return linear_on_host(forward, backward, operator.shape[:1], jnp.asarray(x))


def as_matrix(value: Any, name: str) -> LinearMap:
    """Any of the matrix types that users bring, checked."""
    if isinstance(value, LinearMap):
        return value
    if "lineax" in sys.modules and isinstance(value, sys.modules["lineax"].AbstractLinearOperator):
        return _Lineax(value)
    if isinstance(value, LinearOperator):
        return _SciPyOperator(value)
    if type(value).__name__ == "BCOO":
        if value.n_batch or value.n_dense:
            value = value.update_layout(n_batch=0, n_dense=0)
        return measured(value, on_host=lambda: _from_bcoo(value, name), traced=lambda: _as_list(value))
    if scipy.sparse.issparse(value) and value.ndim == 2:
        return _from_scipy(value, name)
    return Dense(as_array(value, name, (2,)))


def _from_scipy(value: scipy.sparse.sparray, name: str) -> LinearMap:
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


def _from_bcoo(value: "BCOO", name: str) -> LinearMap:
    indices = np.asarray(value.indices)
    stored = (indices < value.shape).all(axis=1)  # BCOO pads with indices past the end
    entries = np.asarray(value.data)[stored]
    return _from_scipy(scipy.sparse.coo_array((entries, tuple(indices[stored].T)), value.shape), name)


def _as_list(value: "BCOO") -> LinearMap:
    """Traced entries cannot be packed by rows."""
    stored = (value.indices < np.array([value.shape])).all(axis=1)
    rows, columns = jnp.where(stored[:, None], value.indices, 0).T
    entries = jnp.where(stored, value.data, 0.0)

    def listed(count: int, first: Array, second: Array) -> PackedRows:
        return PackedRows(np.zeros((0, count)), np.zeros((0, count), np.int32), entries, first, second)

    return Sparse(listed(value.shape[0], rows, columns), listed(value.shape[1], columns, rows))


def packed_where_sparse(tree: T) -> T | None:
    """The tree with its nearly empty dense matrices packed, for a run that multiplies by them. None if it has none."""

    def is_nearly_empty(node: object) -> bool:
        if not isinstance(node, Dense) or node.entries.size < _PACKED_FROM:
            return False
        return bool(_DENSE_PER_GATHERED * np.count_nonzero(node.entries) < node.entries.size)

    def packed(node: LinearMap) -> LinearMap:
        if not is_nearly_empty(node):
            return node
        return Sparse(rows=PackedRows.pack(node.host()), columns=PackedRows.pack(node.host().T))

    if not any(map(is_nearly_empty, jax.tree.leaves(tree, is_leaf=is_nearly_empty))):
        return None
    return jax.tree.map(packed, tree, is_leaf=is_nearly_empty)


def as_square(value: MatrixLike, name: str) -> LinearMap | Array:
    """A square matrix, or a number that stands for that multiple of the identity."""
    if np.isscalar(value) or getattr(value, "shape", None) == ():
        return as_array(value, name, (0,))
    matrix = as_matrix(value, name)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"`{name}` must be square, but has shape {matrix.shape}.")
    return matrix


def one_per_row(
    value: ArrayLike, name: str, matrix: LinearMap, matrix_name: str, infinite: bool = False
) -> Array:
    """A number, or a vector with an entry for each row."""
    vector = as_array(value, name, infinite=infinite)
    if vector.ndim and len(vector) != matrix.shape[0]:
        raise ValueError(
            f"`{name}` has {len(vector)} entries, but `{matrix_name}` has {matrix.shape[0]} rows. Give one per row."
        )
    return vector
