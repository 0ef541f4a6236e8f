"""Short rows around a dense core, such as sums beside a network's costs, eliminated so that LAPACK gets the core.

The core is then a Schur complement. See Benzi, Golub and Liesen, "Numerical solution of saddle point problems".
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from . import host_matrices as matrices
from .host_matrices import Matrix

Solver = Callable[[np.ndarray], np.ndarray]

# A row is short below this share of the mean length.
_SHORT = 0.25
# A round that removes fewer than this share of the rows costs more than it saves.
_WORTHWHILE = 0.1


def _pivots(matrix: Matrix, short: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, columns and values of pivots that do not touch each other. Each is the largest of its row."""
    rows, columns, values = matrices.entries(matrix[short])
    order = np.lexsort((-np.abs(values), rows))
    best = order[np.diff(rows[order], prepend=-1) > 0]
    # Of rows that meet in a pivot's column, the first one stays.
    claimant = np.full(matrix.shape[1], len(short))
    np.minimum.at(claimant, columns[best], rows[best])
    met = (claimant[columns] != rows) & (claimant[columns] < len(short))
    best = best[~np.isin(rows[best], np.maximum(rows, claimant[columns])[met])]
    return short[rows[best]], columns[best], values[best]


def without_diagonal_block(
    matrix: np.ndarray, added: np.ndarray, chosen: np.ndarray, factorise: Callable[[Matrix], Solver]
) -> Solver:
    """A solver for a dense matrix + diag(added), whose block on the `chosen` coordinates is diagonal and positive."""
    rest = ~chosen
    pivots = (matrix.diagonal() + added)[chosen]
    across = matrix[rest][:, chosen] / pivots
    down = matrix[chosen][:, rest]
    solve_rest = factorise(matrix[rest][:, rest] + np.diag(added[rest]) - across @ down)

    def once(right: np.ndarray) -> np.ndarray:
        found = np.empty(len(right))
        found[rest] = solve_rest(right[rest] - across @ right[chosen])
        found[chosen] = (right[chosen] - down @ found[rest]) / pivots
        return found

    # Small pivots lose digits, and one refinement wins them back.
    def solve(right: np.ndarray) -> np.ndarray:
        found = once(right)
        return found + once(right - matrix @ found - added * found)

    return solve


def around_core(matrix: sp.csr_array, factorise: Callable[[Matrix], Solver]) -> Solver | None:
    """A solver from `factorise` of what its short rows leave. None if it has no dense core."""
    n = matrix.shape[0]
    lengths = np.diff(matrix.indptr)
    short = np.flatnonzero(lengths < _SHORT * matrix.nnz / n)
    core = n - len(short)
    if core < _SHORT * n or not matrices.suits_dense((core, core), matrix.nnz):
        return None
    rows, columns, pivots = _pivots(matrix, short)
    if len(rows) < _WORTHWHILE * n:
        return None
    kept = np.setdiff1d(np.arange(n), columns)
    other_rows = np.setdiff1d(np.arange(n), rows)
    i, j, values = matrices.entries(matrix[rows][:, kept])
    # Every x that meets the short rows with a right side of 0, in terms of its kept coordinates.
    basis = matrices.from_entries(
        np.r_[kept, columns[i]],
        np.r_[np.arange(len(kept)), j],
        np.r_[np.ones(len(kept)), -values / pivots[i]],
        (n, len(kept)),
    )
    others = matrix[other_rows]
    solve_rest = factorise(matrices.tidy(others @ basis))

    def solve(right: np.ndarray) -> np.ndarray:
        found = np.zeros(right.shape)
        found[columns] = (right[rows].T / pivots).T
        return found + basis @ solve_rest(right[other_rows] - others @ found)

    return solve
