"""Linear maps: dense, sparse, and the block shapes that bifunctions build from them."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .._base.arrays import Array
from .._base.records import Record
from .host_matrices import HostMap
from .packed_rows import PackedRows

# Below this many entries, a matrix is kept dense, which suits the host's factorisations.
SPARSE_FROM = 250_000


class LinearMap(Record):
    """A matrix, known by its products."""

    # Whether it is symmetric by construction, whatever its numbers.
    symmetric: ClassVar[bool] = False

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
    def host(self) -> HostMap:
        """The same for NumPy and SciPy."""

    def apply(self, x: Array) -> Array:
        """`mv`, plus the constant that a map may fold in for accuracy."""
        return self.mv(x)

    def row_norms(self) -> Array:
        return jnp.ones(self.shape[0])


class _Symmetric(LinearMap):
    symmetric = True

    def rmv(self, y: Array) -> Array:
        return self.mv(y)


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

    def host(self) -> HostMap:
        return np.asarray(self.entries)

    def row_norms(self) -> Array:
        return jnp.linalg.norm(jax.lax.stop_gradient(self.entries), axis=1)


class Sparse(LinearMap):
    rows: PackedRows
    columns: PackedRows

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.values.shape[1], self.columns.values.shape[1]

    def mv(self, x: Array) -> Array:
        return self.rows.mv(x)

    def rmv(self, y: Array) -> Array:
        return self.columns.mv(y)

    def host(self) -> HostMap:
        return self.rows.host(self.shape)

    def row_norms(self) -> Array:
        return self.rows.row_norms()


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

    def host(self) -> HostMap:
        block = self.block.host()
        rows, columns = self.block.shape
        if isinstance(block, np.ndarray) and self.shape[0] ** 2 <= 8 * max(block.size, SPARSE_FROM):
            return np.block([[np.zeros((rows, rows)), block], [-block.T, np.zeros((columns, columns))]])
        if not isinstance(block, scipy.sparse.linalg.LinearOperator):
            return scipy.sparse.block_array([[None, block], [-block.T, None]], format="csr")

        def product(x: np.ndarray) -> np.ndarray:
            return np.concatenate([block @ x[rows:], -(block.T @ x[:rows])])

        return scipy.sparse.linalg.LinearOperator(self.shape, product, lambda y: -product(y), dtype=float)


class Gram(_Symmetric):
    """AᵀA, applied as Aᵀ(Ax − target) so that the small residual is formed first."""

    factor: LinearMap
    target: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.factor.shape[1], self.factor.shape[1]

    def mv(self, x: Array) -> Array:
        return self.factor.rmv(self.factor.mv(x))

    def apply(self, x: Array) -> Array:
        return self.factor.rmv(self.factor.mv(x) - self.target)

    def host(self) -> HostMap:
        factor = self.factor.host()
        if self.shape[0] ** 2 > 8 * SPARSE_FROM:  # the product of sparse factors can be full
            factor = scipy.sparse.linalg.aslinearoperator(factor)
        return factor.T @ factor


class Symmetrized(_Symmetric):
    """M + Mᵀ."""

    half: LinearMap

    @property
    def shape(self) -> tuple[int, int]:
        return self.half.shape

    def mv(self, x: Array) -> Array:
        return self.half.mv(x) + self.half.rmv(x)

    def host(self) -> HostMap:
        half = self.half.host()
        return half + half.T


class Diagonal(_Symmetric):
    entries: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entries), len(self.entries)

    def mv(self, x: Array) -> Array:
        return self.entries * x

    def host(self) -> HostMap:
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

    def host(self) -> HostMap:
        size = len(self.segment)
        return scipy.sparse.csr_array((np.ones(size), (self.segment, np.arange(size))), shape=self.shape)

    def row_norms(self) -> Array:
        return jnp.sqrt(self.mv(jnp.ones(len(self.segment))))


def side_of(matrix: LinearMap | Array) -> int | None:
    return matrix.shape[0] if isinstance(matrix, LinearMap) else None


def times(matrix: LinearMap | Array, x: Array) -> Array:
    return matrix.mv(x) if isinstance(matrix, LinearMap) else matrix * x


def transposed_times(matrix: LinearMap | Array, x: Array) -> Array:
    return matrix.rmv(x) if isinstance(matrix, LinearMap) else matrix * x
