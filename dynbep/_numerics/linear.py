"""Linear maps: dense, sparse, matrix-free, and the block shapes that bifunctions build from them."""

import abc
import sys
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .arrays import Array, as_array, is_traced
from .packed_rows import PackedRows
from .records import Record
from .user_code.differences import linear_on_host

T = TypeVar("T")
# Below this many entries, a matrix is kept dense, which suits the host's factorisations.
_SPARSE_FROM = 250_000
# A gather takes a loop out of its one kernel, which pays from this many entries. It costs as much as 16 dense ones.
_PACKED_FROM = 30_000
_DENSE_PER_GATHERED = 16


class LinearMap(Record):
    """A matrix, known by its products."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def mv(self, x: Array) -> Array:
        """The product with `x`."""

    @abc.abstractmethod
    def rmv(self, y: Array) -> Array:
        """The transpose's product with `y`."""

    @abc.abstractmethod
    def host(self) -> Any:
        """A NumPy array, a SciPy sparse array, or a SciPy `LinearOperator` if there are no entries."""

    def apply(self, x: Array) -> Array:
        """`mv`, plus the constant that a map may fold in for accuracy."""
        return self.mv(x)

    def row_norms(self) -> Array:
        return jnp.ones(self.shape[0])

    @property
    def symmetric(self) -> bool:
        """Whether the map is symmetric by construction, whatever its numbers."""
        return False


class Dense(LinearMap):
    entries: Array

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.entries.shape
        return rows, columns

    def mv(self, x: Array) -> Array:
        return self.entries @ x

    def rmv(self, y: Array) -> Array:
        return y @ self.entries

    def host(self) -> Any:
        return np.asarray(self.entries)

    def row_norms(self) -> Array:
        return jnp.linalg.norm(jax.lax.stop_gradient(self.entries), axis=1)


class Sparse(LinearMap):
    rows: PackedRows
    columns: PackedRows

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows.values), len(self.columns.values)

    def mv(self, x: Array) -> Array:
        return self.rows.mv(x)

    def rmv(self, y: Array) -> Array:
        return self.columns.mv(y)

    def host(self) -> Any:
        return self.rows.host(self.shape)

    def row_norms(self) -> Array:
        return self.rows.row_norms()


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


class Skew(LinearMap):
    """[[0, M], [−Mᵀ, 0]]."""

    block: LinearMap

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.block.shape), sum(self.block.shape)

    def mv(self, x: Array) -> Array:
        split = self.block.shape[0]
        return jnp.concatenate([self.block.mv(x[split:]), -self.block.rmv(x[:split])])

    def rmv(self, y: Array) -> Array:
        return -self.mv(y)

    def host(self) -> Any:
        block = self.block.host()
        rows, columns = self.block.shape
        if isinstance(block, np.ndarray) and self.shape[0] ** 2 <= 8 * max(block.size, _SPARSE_FROM):
            return np.block([[np.zeros((rows, rows)), block], [-block.T, np.zeros((columns, columns))]])
        if not isinstance(block, scipy.sparse.linalg.LinearOperator):
            return scipy.sparse.block_array([[None, block], [-block.T, None]], format="csr")

        def product(x: np.ndarray) -> np.ndarray:
            return np.concatenate([block @ x[rows:], -(block.T @ x[:rows])])

        return scipy.sparse.linalg.LinearOperator(self.shape, product, lambda y: -product(y), dtype=float)


class Gram(LinearMap):
    """AᵀA, applied as Aᵀ(Ax − target) so that the small residual is formed first."""

    factor: LinearMap
    target: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.factor.shape[1], self.factor.shape[1]

    def mv(self, x: Array) -> Array:
        return self.factor.rmv(self.factor.mv(x))

    def rmv(self, y: Array) -> Array:
        return self.mv(y)

    def apply(self, x: Array) -> Array:
        return self.factor.rmv(self.factor.mv(x) - self.target)

    def host(self) -> Any:
        factor = self.factor.host()
        if self.shape[0] ** 2 > 8 * _SPARSE_FROM:  # the product of sparse factors can be full
            factor = scipy.sparse.linalg.aslinearoperator(factor)
        return factor.T @ factor

    @property
    def symmetric(self) -> bool:
        return True


class Symmetrized(LinearMap):
    """M + Mᵀ."""

    half: LinearMap

    @property
    def shape(self) -> tuple[int, int]:
        return self.half.shape

    def mv(self, x: Array) -> Array:
        return self.half.mv(x) + self.half.rmv(x)

    def rmv(self, y: Array) -> Array:
        return self.mv(y)

    def host(self) -> Any:
        half = self.half.host()
        return half + half.T

    @property
    def symmetric(self) -> bool:
        return True


class Diagonal(LinearMap):
    entries: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entries), len(self.entries)

    def mv(self, x: Array) -> Array:
        return self.entries * x

    def rmv(self, y: Array) -> Array:
        return self.mv(y)

    def host(self) -> Any:
        return scipy.sparse.diags_array(np.asarray(self.entries), format="csr")

    def row_norms(self) -> Array:
        return jnp.abs(jax.lax.stop_gradient(self.entries))


class SegmentSums(LinearMap):
    """Row k adds up the coordinates whose `segment` is k."""

    segment: Array
    count: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, len(self.segment)

    def mv(self, x: Array) -> Array:
        return jax.ops.segment_sum(x, self.segment, self.count, indices_are_sorted=True)

    def rmv(self, y: Array) -> Array:
        return jnp.asarray(y)[self.segment]

    def host(self) -> Any:
        size = len(self.segment)
        return scipy.sparse.csr_array((np.ones(size), (self.segment, np.arange(size))), shape=self.shape)

    def row_norms(self) -> Array:
        return jnp.sqrt(self.mv(jnp.ones(len(self.segment))))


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
    if rows * columns < _SPARSE_FROM:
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
    stored = (value.indices < np.array(value.shape)).all(axis=1)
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


def side_of(matrix: LinearMap | Array) -> int | None:
    return matrix.shape[0] if isinstance(matrix, LinearMap) else None


def times(matrix: LinearMap | Array, x: Array) -> Array:
    return matrix.mv(x) if isinstance(matrix, LinearMap) else matrix * x


def transposed_times(matrix: LinearMap | Array, x: Array) -> Array:
    return matrix.rmv(x) if isinstance(matrix, LinearMap) else matrix * x


def one_per_row(vector: Array, name: str, matrix: LinearMap, matrix_name: str) -> Array:
    """The vector, if it is a number or has an entry for each row."""
    if vector.ndim and len(vector) != matrix.shape[0]:
        raise ValueError(
            f"`{name}` has {len(vector)} entries, but `{matrix_name}` has {matrix.shape[0]} rows. Give one per row."
        )
    return vector
