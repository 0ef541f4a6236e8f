"""Factors of monotone matrices on the host, which may be singular.

See Vanderbei, "Symmetric quasidefinite matrices", for why a small shift makes any order of pivots possible.
"""

import contextlib
import functools
from typing import Any

import numpy as np
import scipy.linalg.lapack
import scipy.sparse as sp
import scipy.sparse.csgraph
import scipy.sparse.linalg
from scipy.sparse.linalg import LinearOperator

from .._base.budget import Budget
from .elimination import Solver, around_core
from .host_matrices import Matrix, diagonal, entries, from_entries

# Added to the diagonal of a balanced matrix. Singular values well below it count as zero.
RANK_SHIFT = 1e-12
# From this size on, one factorisation can take seconds.
_LONG_FROM = 3000
# Beyond this many entries in the factors, products with the matrix are the cheaper way.
_MOST_FILL = 3e7
# Products cannot tell a singular value below this from zero.
_ITERATIVE_RANK = 1e-13
_MOST_ITERATIONS = 5000
_OUT_OF_ITERATIONS = 7
_NEVER_FACTORISED = 100_000
# A rough solution may leave this share of its right side.
_ROUGH_SOLVE = 1e-4
# From this many entries in a mean row, factors have dense parts.
_CROWDED = 8
# SuperLU's options for pivots that stay on the diagonal.
_ON_DIAGONAL = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class Breakdown(ArithmeticError):
    """A matrix or an operator was not finite, or had no factors."""


class TooLarge(Breakdown):
    """An operator has too many entries to be written out."""


def lu(matrix: Matrix, shift: np.ndarray | float, budget: Budget, *, pivoting: bool = True) -> Solver:
    """A solver for matrix + diag(shift). Without `pivoting`, sparse factors are rougher and a third the size."""
    n = matrix.shape[0]
    if n == 0:
        return lambda right: right
    if isinstance(matrix, np.ndarray):
        shifted = np.array(matrix, order="F")
        shifted.flat[:: n + 1] += shift
        factors, pivots, _ = budget.wait_for(
            lambda: scipy.linalg.lapack.dgetrf(shifted, overwrite_a=True), n > _LONG_FROM
        )
        return lambda right: scipy.linalg.lapack.dgetrs(factors, pivots, right)[0]
    shifted = matrix + diagonal(np.broadcast_to(shift, n)) if np.any(shift) else matrix
    is_crowded = pivoting and shifted.nnz >= _CROWDED * n
    if is_crowded and (solve := around_core(sp.csr_array(shifted), lambda rest: lu(rest, 0.0, budget))):
        return solve
    shifted = sp.csc_array(shifted)
    # Supernodes only cost time in factors as sparse as those of a linear program.
    options = ({} if is_crowded else {"relax": 1, "panel_size": 1}) | ({} if pivoting else _ON_DIAGONAL)
    try:
        return budget.wait_for(lambda: scipy.sparse.linalg.splu(shifted, **options), n > _LONG_FROM).solve
    except RuntimeError as error:
        raise Breakdown from error


def rough_solve(matrix: Matrix, shift: float, right: np.ndarray, budget: Budget) -> np.ndarray:
    """With a balanced monotone matrix. It pivots only where that costs little, or refinement does not do instead."""
    if not isinstance(matrix, np.ndarray) and matrix.nnz <= _CROWDED * len(right):
        with contextlib.suppress(Breakdown):
            solve = lu(matrix, shift, budget, pivoting=False)
            found = solve(right)
            for _ in range(3):
                left = right - matrix @ found - shift * found
                if np.abs(left).max() <= _ROUGH_SOLVE * np.abs(right).max():
                    return found
                found += solve(left)
    return lu(matrix, shift, budget)(right)


class SymmetricFactors:
    """Factors of one sparse pattern with changing values, by QDLDL, for a matrix that is quasi-definite."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.solver: Any = None

    def __call__(self, triangle: Matrix) -> Solver:
        """`triangle` is the upper one, by columns."""
        import qdldl

        long = triangle.shape[0] > _LONG_FROM
        try:
            if self.solver is None:
                self.solver = self.budget.wait_for(lambda: qdldl.Solver(triangle, upper=True), long)
            else:
                self.budget.wait_for(lambda: self.solver.update(triangle, upper=True), long)
        except (RuntimeError, ValueError) as error:
            raise Breakdown from error
        return self.solver.solve


class Refactoriser:
    """`SymmetricFactors` of a matrix of which only the diagonal changes."""

    def __init__(self, symmetric: Matrix, budget: Budget) -> None:
        """`symmetric` has the off-diagonal pattern. Its diagonal is kept, and each call adds to it."""
        n = symmetric.shape[0]
        rows, columns, values = entries(symmetric)
        own = np.arange(n)
        below = rows > columns
        self.triangle = from_entries(
            np.r_[rows[below], own], np.r_[columns[below], own], np.r_[values[below], np.ones(n)], (n, n)
        ).T
        self.own, self.places = symmetric.diagonal(), self.triangle.indptr[1:] - 1
        self.factors = SymmetricFactors(budget)

    def __call__(self, added: np.ndarray) -> Solver:
        self.triangle.data[self.places] = self.own + added
        return self.factors(self.triangle)


def fills_in(matrix: Matrix, most: float | None = None) -> bool:
    """Whether direct factors may have more than `most` entries. By default, those that pay for a few solves."""
    most = _MOST_FILL if most is None else most
    return sp.issparse(matrix) and matrix.shape[0] ** 2 >= 2 * most and envelope(matrix).sum() > most


def envelope(matrix: Matrix) -> np.ndarray:
    """About how long the sparse rows become in the factors, on the large side."""
    n = matrix.shape[0]
    pattern = sp.csr_array(abs(matrix) + abs(matrix).T + sp.eye_array(n))
    sparse_rows = np.diff(pattern.indptr) < 10 * np.sqrt(n)  # an ordering leaves the others to the end
    if not sparse_rows.any():
        return np.zeros(0)
    pattern = pattern[sparse_rows][:, sparse_rows]
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
    pattern = pattern[order][:, order]
    first = np.minimum.reduceat(pattern.indices, pattern.indptr[:-1])
    return (np.arange(len(first)) - first).astype(float)


class Pseudoinverse:
    """Least-norm solves with a balanced monotone matrix, whose null space is also that of its transpose."""

    def __init__(self, matrix: Matrix, budget: Budget) -> None:
        self.matrix = matrix
        self.budget = budget

    @functools.cached_property
    def shifted(self) -> Solver:
        return lu(self.matrix, RANK_SHIFT, self.budget)

    def __call__(self, right: np.ndarray) -> np.ndarray:
        found = self.shifted(right)
        # What is outside the range comes back hugely, along the null space. Each pass removes most of that.
        for _ in range(4):
            before = found
            found = self.shifted(self.matrix @ found)
            change, size = (np.abs(each).max(axis=0, initial=0.0) for each in (before - found, found))
            if (change <= 0.1 * size).all():
                break
        return found

    def null_part(self, vectors: np.ndarray) -> np.ndarray:
        return RANK_SHIFT * self.shifted(RANK_SHIFT * self.shifted(vectors))


class IterativePseudoinverse(Pseudoinverse):
    """The same by products alone, for a matrix whose factors fill in. Factors are the last resort."""

    @functools.cached_property
    def operator(self) -> LinearOperator:
        transposed = sp.csr_array(self.matrix.T)

        def backward(y: np.ndarray) -> np.ndarray:
            self.budget.check()
            return transposed @ y

        return LinearOperator(self.matrix.shape, self.matrix.__matmul__, backward, dtype=float)

    def __call__(self, right: np.ndarray) -> np.ndarray:
        if right.ndim == 2:
            return np.stack([self(column) for column in right.T], axis=1)
        if "shifted" not in vars(self):
            length = np.linalg.norm(right) or 1.0
            found, stop, *_ = scipy.sparse.linalg.lsqr(
                self.operator,
                right / length,
                atol=_ITERATIVE_RANK,
                btol=_ITERATIVE_RANK,
                conlim=0,
                iter_lim=_MOST_ITERATIONS,
            )
            if stop != _OUT_OF_ITERATIONS:
                return length * found
            if len(right) > _NEVER_FACTORISED:
                raise Breakdown
        return super().__call__(right)

    def null_part(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - self(self.matrix @ vectors)
