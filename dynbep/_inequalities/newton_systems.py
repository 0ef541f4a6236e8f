"""The linear systems of the interior-point method: the Jacobian plus a diagonal that changes at each iteration.

Where signs make it symmetric it is quasidefinite, and has factors in any order without pivoting: Vanderbei,
"Symmetric quasidefinite matrices".
"""

import functools

import numpy as np
import scipy.sparse as sp

from .._base.arrays import ROUNDING
from .._base.budget import Budget
from .._linalg import host_matrices as matrices
from .._linalg.elimination import without_diagonal_block
from .._linalg.factors import RANK_SHIFT, Refactoriser, Solver, lu
from .._linalg.host_matrices import Matrix
from .inequality import Inequality
from .units import Units

# From this many multipliers on, and this many for each other unknown, eliminating them saves more than it costs.
_MANY_ROWS = 150
_ROWS_PER_UNKNOWN = 3
# Factors whose solution leaves more than this share of the right side have lost too many digits to be refined.
_BROKEN = 0.1


def _rows_to_eliminate(problem: Inequality, block: np.ndarray) -> np.ndarray | None:
    """The multipliers of inequalities, if they far outnumber the other unknowns and do not touch each other."""
    rows = (problem.dual & problem.is_bounded)[problem.movable]
    if rows.sum() < max(_MANY_ROWS, _ROWS_PER_UNKNOWN * (~rows).sum()) or rows.all():
        return None
    among = block[rows][:, rows]
    is_diagonal = np.count_nonzero(among) == np.count_nonzero(among.diagonal())
    return rows if is_diagonal else None


class NewtonSystems:
    """Solvers on the movable coordinates. For an affine problem, the matrix is scaled and analysed once."""

    def __init__(self, problem: Inequality, units: Units, budget: Budget) -> None:
        self.problem = problem
        self.budget = budget
        self.balancer = matrices.Balancer()
        self.scales = np.sqrt(units.length / units.force)
        self.signs = np.where(problem.dual[problem.movable], -1.0, 1.0)
        # The Jacobian, with its rows and columns multiplied by the scales.
        self.block: Matrix = np.zeros((0, 0))
        # The two shortcuts of an affine problem: for a sparse quasidefinite matrix, and for a dense one of many rows.
        self.symmetric_factors: Refactoriser | None = None
        self.eliminated: np.ndarray | None = None

    def solver(self, slope: Matrix, diagonal: np.ndarray) -> Solver:
        """For slope + diag(diagonal)."""
        movable = self.problem.movable
        if self.problem.pieces:
            block = matrices.part(slope, movable, movable)
            self.scales = self.balancer(block + matrices.diagonal(diagonal), movable)
            self.block = matrices.scaled(block, self.scales, self.scales)
        elif not self.block.shape[0]:
            self._analyse(matrices.part(slope, movable, movable))
        scales = self.scales
        solve = self._scaled_solver(diagonal * scales**2 + RANK_SHIFT)
        return lambda right: scales * solve(scales * right)

    def _analyse(self, block: Matrix) -> None:
        self.block = matrices.scaled(block, self.scales, self.scales)
        if not sp.issparse(block):
            self.eliminated = _rows_to_eliminate(self.problem, block)
            return
        signed = matrices.scaled(self.block, self.signs, np.ones(len(self.signs)))
        if abs(signed - signed.T).max() <= ROUNDING:
            self.symmetric_factors = Refactoriser(signed, self.budget)

    def _scaled_solver(self, diagonal: np.ndarray) -> Solver:
        if self.eliminated is not None:
            return without_diagonal_block(
                self.block, diagonal, self.eliminated, lambda rest: lu(rest, 0.0, self.budget)
            )
        if self.symmetric_factors is None:
            return lu(self.block, diagonal, self.budget)
        solve = self.symmetric_factors(self.signs * diagonal)
        pivoted = functools.cache(lambda: lu(self.block, diagonal, self.budget))

        def refined(right: np.ndarray) -> np.ndarray:
            """Factors without pivoting lose digits. One refinement wins them back, or else pivoting must."""
            found = solve(self.signs * right)
            residual = right - self.block @ found - diagonal * found
            if not np.abs(residual).max() <= _BROKEN * np.abs(right).max():
                return pivoted()(right)
            return found + solve(self.signs * residual)

        return refined
