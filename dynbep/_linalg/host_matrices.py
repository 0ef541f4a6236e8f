"""Matrices on the host, dense or sparse as suits them, and scalings that do not depend on their units.

The scalings follow Curtis and Reid, "On the automatic scaling of matrices for Gaussian elimination", and Ruiz, "A
scaling algorithm to equilibrate both rows and columns norms in matrices".
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator

from .._base.arrays import TINY
from .krylov import conjugate_step, first_iterate

Matrix: TypeAlias = np.ndarray | sp.csr_array
# Or one that has no entries, and is known by its products.
HostMap: TypeAlias = Matrix | LinearOperator

# Up to this size, or from this share of nonzeros, dense arithmetic beats SciPy's bookkeeping.
_DENSE_SIDE = 160
_DENSE_SHARE = 0.1
# An entry this far below its row and its column, once scaled, may be a rounding error, and sets no scale.
_NEGLIGIBLE = 1e-9
# A diagonal that has changed by this factor has outgrown its scaling.
_OUTGROWN = np.log(1e3)
_WEAK_CURVATURE = 0.2
# Passes over the entries gain from the sparse form up to this share of nonzeros, long after factors have ceased to.
_FULL = 0.3


def suits_dense(shape: tuple[int, int], stored: int) -> bool:
    return max(shape) <= _DENSE_SIDE or stored > _DENSE_SHARE * shape[0] * shape[1]


def to_dense(matrix: HostMap) -> np.ndarray:
    if isinstance(matrix, np.ndarray):
        return matrix
    return matrix @ np.eye(matrix.shape[1]) if isinstance(matrix, LinearOperator) else matrix.toarray()


def _stored(matrix: Matrix) -> int:
    return int(np.count_nonzero(matrix)) if isinstance(matrix, np.ndarray) else matrix.nnz


def tidy(matrix: Matrix) -> Matrix:
    """The same matrix in the quicker of the two forms."""
    if suits_dense(matrix.shape, _stored(matrix)):
        return to_dense(matrix)
    return from_entries(*entries(matrix), matrix.shape)


def entries(matrix: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values of the nonzeros."""
    if isinstance(matrix, np.ndarray):
        rows, columns = np.divmod(np.flatnonzero(matrix != 0), matrix.shape[1])
        return rows, columns, matrix[rows, columns]
    if matrix.format not in ("csr", "csc"):
        matrix = matrix.tocsr()
    kept = matrix.data != 0
    places = _rows_of(matrix)[kept], matrix.indices[kept]
    return *(places if matrix.format == "csr" else places[::-1]), matrix.data[kept]


def assemble(size: int, blocks: list[tuple[int, int, Matrix]]) -> Matrix:
    """The square sum of blocks, each given with its first row and column."""
    if suits_dense((size, size), sum(_stored(block) for _, _, block in blocks)):
        total = np.zeros((size, size))
        for row, column, block in blocks:
            height, width = block.shape
            total[row : row + height, column : column + width] += to_dense(block)
        return total
    large = [_placed(*each, size) for each in blocks if each[2].size > _DENSE_SIDE**2]
    listed = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for row, column, block in blocks:
        if block.size <= _DENSE_SIDE**2:  # of a sparse one, its stored entries
            i, j, values = entries(block)
            listed.append((row + i, column + j, values))
    rows, columns, values = map(np.concatenate, zip(*listed, strict=True))
    return sum(large, from_entries(rows, columns, values, (size, size)))


def _placed(row: int, column: int, block: Matrix, size: int) -> sp.csr_array:
    """A block within a sparse square, with no sorting."""
    block = compressed(block) if isinstance(block, np.ndarray) else block.tocsr()
    starts = np.pad(block.indptr, (row, size - row - block.shape[0]), mode="edge")
    return _csr(block.data, (block.indices + column).astype(np.int32), starts.astype(np.int32), (size, size))


def compressed(block: np.ndarray) -> sp.csr_array:
    """It is read in the order of its memory."""
    if block.flags.f_contiguous and not block.flags.c_contiguous:
        return compressed(block.T).T.tocsr()
    flat = block.ravel()
    firsts = np.arange(len(block) + 1) * block.shape[1]
    places = np.flatnonzero(flat != 0)
    starts = np.searchsorted(places, firsts)
    columns = places - np.repeat(firsts[:-1], np.diff(starts))
    return _csr(flat[places].astype(float), columns.astype(np.int32), starts.astype(np.int32), block.shape)


def as_block_of(size: int, block: Matrix) -> Matrix:
    """A large block in the form that suits the square in which it will stand."""
    is_small = sp.issparse(block) or min(block.shape) <= _DENSE_SIDE
    return block if is_small or suits_dense((size, size), _stored(block)) else compressed(block)


def diagonal(values: np.ndarray) -> Matrix:
    n = len(values)
    if n <= _DENSE_SIDE:
        return np.diag(values)
    places = np.arange(n + 1, dtype=np.int32)
    return _csr(np.array(values, dtype=float), places[:-1].copy(), places, (n, n))


def shifted(matrix: Matrix, shift: float) -> Matrix:
    """The square matrix plus a multiple of the identity, in the same form."""
    n = matrix.shape[0]
    return matrix + diagonal(np.full(n, shift)) if sp.issparse(matrix) else matrix + shift * np.eye(n)


def part(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> Matrix:
    """The block that two masks select."""
    if isinstance(matrix, np.ndarray):
        return matrix[rows][:, columns]
    matrix = matrix.tocsr()
    shape = (int(rows.sum()), int(columns.sum()))
    kept = np.repeat(rows, np.diff(matrix.indptr)) & columns[matrix.indices] & (matrix.data != 0)
    starts = np.r_[0, np.cumsum(kept)][matrix.indptr[np.r_[True, rows]]].astype(np.int32)
    block = _csr(
        matrix.data[kept], (np.cumsum(columns, dtype=np.int32) - 1)[matrix.indices[kept]], starts, shape
    )
    return block.toarray() if suits_dense(shape, block.nnz) else block


def scaled(matrix: Matrix, left: np.ndarray, right: np.ndarray) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * left[:, None] * right
    matrix = matrix.tocsr()
    return with_values(matrix, lambda values: values * left[_rows_of(matrix)] * right[matrix.indices])


def with_values(matrix: Matrix, change: Callable[[np.ndarray], np.ndarray]) -> Matrix:
    """The matrix with `change` applied to its values. It must keep zeros."""
    if isinstance(matrix, np.ndarray):
        return change(matrix)
    matrix = matrix.tocsr()
    return _csr(change(matrix.data), matrix.indices.copy(), matrix.indptr.copy(), matrix.shape)


def times(factor: float, matrix: Matrix) -> Matrix:
    return matrix if factor == 1 else with_values(matrix, lambda values: factor * values)


def magnitudes(matrix: Matrix) -> Matrix:
    return with_values(matrix, np.abs)


def _rows_of(matrix: sp.csr_array) -> np.ndarray:
    return np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))


def _csr(values: np.ndarray, columns: np.ndarray, starts: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    return sp.csr_array((values, columns, starts), shape=shape)


def from_entries(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple[int, int]
) -> sp.csr_array:
    """A sparse matrix. Entries at one place add up."""
    order = np.argsort(rows, kind="stable")
    starts = np.r_[0, np.cumsum(np.bincount(rows, minlength=shape[0]))].astype(np.int32)
    matrix = _csr(np.asarray(values, dtype=float)[order], columns[order].astype(np.int32), starts, shape)
    matrix.sum_duplicates()
    return matrix


def row_maxima(sizes: Matrix, weights: np.ndarray | None = None) -> np.ndarray:
    """Of a matrix without negative entries, whose columns are multiplied by `weights`."""
    if isinstance(sizes, np.ndarray):
        return (sizes if weights is None else sizes * weights).max(axis=1, initial=0.0)
    values = sizes.data if weights is None else sizes.data * weights[sizes.indices]
    maxima = np.zeros(sizes.shape[0])
    filled = np.diff(sizes.indptr) > 0
    maxima[filled] = np.maximum.reduceat(values, sizes.indptr[:-1][filled]) if len(values) else 0.0
    return maxima


def balance(matrix: Matrix, near: np.ndarray | None = None) -> np.ndarray:
    """The d for which each row of D·matrix·D has a largest entry near 1.

    Many d do that. Curtis and Reid's least squares in the logarithms finds one that follows any change of
    units, and Ruiz's sweeps then level the maxima. With `near`, only the sweeps are made, from there.
    """
    is_large = isinstance(matrix, np.ndarray) and len(matrix) > _DENSE_SIDE
    if is_large and np.count_nonzero(matrix) < _FULL * matrix.size:
        matrix = compressed(matrix)
    sizes = magnitudes(matrix)
    sizes = with_values(sizes + sizes.T, lambda values: values / 2)
    if near is not None:
        return _levelled(sizes, near, sweeps=2)
    weights = with_values(sizes, lambda values: (values > 0).astype(float))
    logs = with_values(sizes, lambda values: np.log(values, out=np.zeros_like(values), where=values > 0))
    factors = _levelled(sizes, _fitted(weights, logs), sweeps=3)
    level = scaled(sizes, factors, factors)
    negligible = with_values(level, lambda values: ((values > 0) & (values < _NEGLIGIBLE)).astype(float))
    if (negligible @ np.ones(len(factors))).any():
        weights = with_values(level, lambda values: (values > 0) * np.where(values < _NEGLIGIBLE, 1e-4, 1.0))
        factors = _levelled(sizes, _fitted(weights, logs), sweeps=3)
    return _levelled(sizes, factors, sweeps=2)


def _fitted(weights: Matrix, logs: Matrix) -> np.ndarray:
    """exp(a) for the a that minimises Σ weights·(logs + aᵢ + aⱼ)², by conjugate gradients."""
    ones = np.ones(weights.shape[0])
    counts = weights @ ones
    divisors = np.where(counts > 0, counts, 1.0)
    own = weights if isinstance(weights, np.ndarray) else weights.data
    right = -(with_values(logs, lambda values: values * own) @ ones)
    now = first_iterate(right, right / divisors)
    # A tenth of a scale matters to nobody.
    while now.products < 60 and np.abs(now.residual / divisors).max(initial=0.0) >= 0.1:
        now = conjugate_step(lambda a: counts * a + weights @ a, divisors, now)
    return np.exp(np.clip(now.solution, -300, 300))


def _levelled(sizes: Matrix, factors: np.ndarray, sweeps: int) -> np.ndarray:
    for _ in range(sweeps):
        maxima = factors * row_maxima(sizes, factors)
        factors = factors / np.sqrt(np.where(maxima > 0, maxima, 1.0))
    return factors


class Balancer:
    """Balances blocks of a sequence of matrices, from the last factors while the diagonal stays much the same."""

    def __init__(self, known: np.ndarray | None = None) -> None:
        """`known` has factors for every coordinate of a matrix that does not change."""
        self._known = known
        self._key: bytes | None = None
        self._logs = self._factors = np.zeros(0)

    def __call__(self, matrix: Matrix, chosen: np.ndarray) -> np.ndarray:
        if self._known is not None:
            return balance(matrix, self._known[chosen])
        logs = np.log(np.abs(matrix.diagonal()) + TINY)
        if chosen.tobytes() == self._key and np.abs(logs - self._logs).max(initial=0.0) < _OUTGROWN:
            return balance(matrix, self._factors)
        self._key = chosen.tobytes()
        self._logs = logs
        self._factors = balance(matrix)
        return self._factors


def components(first: np.ndarray, second: np.ndarray, nodes: int) -> tuple[int, np.ndarray]:
    """How many connected parts the graph with these edges has, and the part of each node."""
    return connected_components(
        from_entries(first, second, np.ones(len(first)), (nodes, nodes)), directed=False
    )


def groups(matrix: Matrix, sources: np.ndarray, members: np.ndarray) -> tuple[int, np.ndarray]:
    """Coordinates are in one group if they are `sources` with an entry in the same row, or that row among `members`."""
    rows, columns, _ = entries(matrix)
    n = len(sources)
    kept = sources[columns]
    count, group = components(np.where(members[rows], rows, n + rows)[kept], columns[kept], 2 * n)
    return count, group[:n]


def iteration_units(matrix: Matrix) -> np.ndarray:
    """Units in which products alone solve a sparse saddle-point system fastest.

    The curvature is made even, and about as weak as the weakest of the constraints, whose rows get length 1.
    """
    curved = matrix.diagonal() > 0
    if curved.all() or not curved.any():
        return balance(matrix)
    units = np.zeros(len(curved))
    units[curved] = np.sqrt(_WEAK_CURVATURE) * balance(part(matrix, curved, curved))
    lengths = np.sqrt(with_values(matrix, np.square) @ units**2)
    units = np.where(curved, units, np.divide(1, lengths, out=balance(matrix), where=lengths > 0))
    return units / np.sqrt(np.maximum(units * row_maxima(magnitudes(matrix), units), 1.0))
