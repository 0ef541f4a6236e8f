"""Polyhedra cut by balls, and Clarabel's answers about them.

An answer counts only if its multipliers prove it by weak duality. See Boyd and Vandenberghe, "Convex Optimization",
chapter 5.
"""

import numpy as np

from ..._base.budget import Budget
from ..._linalg.host_matrices import entries
from ..._operators.constraints import Constraints
from .program import Answer, Program

# A row this many radii away is left out until a solution crosses it, since one such row can derail Clarabel.
_FAR = 1e3
# Clarabel's claims are checked to this tolerance.
_CHECKED = 1e-7
# A certificate of emptiness must exclude every point within this many radii.
_EXCLUDED = 1e5


class _Conic:
    """Unit rows, with the origin at the smallest ball's centre and its radius as the unit of length."""

    def __init__(self, constraints: Constraints, n: int) -> None:
        self.balls = [
            (np.arange(n) if piece.index is None else np.asarray(piece.index), *piece.region._ball)
            for piece in constraints.curved
            if piece.region._ball is not None
        ]
        self.origin = np.clip(np.zeros(n), constraints.lower, constraints.upper)
        for index, center, _ in sorted(self.balls, key=lambda ball: -ball[2]):
            self.origin[index] = center
        self.length = min((float(radius) for _, _, radius in self.balls if radius > 0), default=1.0)
        self.rows, right, self.equal = constraints.unit_rows(n)
        self.bounds = (right - self.rows @ self.origin) / self.length

    def minimize(self, cost: np.ndarray, kept: np.ndarray) -> tuple[Answer, np.ndarray, float]:
        """Over the balls, the equations, and the `kept` other rows. With the row and bound that its prices combine."""
        program = Program()
        program.unknowns(cost)
        for chosen, kind in ((self.equal, "zero"), (kept & ~self.equal, "nonnegative")):
            i, j, values = entries(self.rows[chosen])
            program.matrix.append(
                (program.rows(self.bounds[chosen], [(kind, int(chosen.sum()))])[i], j, values)
            )
        for index, center, radius in self.balls:
            constant = np.r_[radius, center - self.origin[index]] / self.length
            rows = program.rows(constant, [("second order", len(constant))])
            program.matrix.append((rows[1:], index, np.ones(len(index))))
        answer = program.solve(1.0, Budget(), force=1.0)
        return answer, *program.combined(answer.multipliers)


def is_empty(constraints: Constraints, n: int) -> bool:
    """Whether Clarabel's certificate shows it. Sets known only by a projection are left out."""
    conic = _Conic(constraints, n)
    answer, row, bound = conic.minimize(np.zeros(n), conic.bounds < _FAR)
    # Every point of the set has ⟨row, x⟩ ≤ bound.
    is_proved = _EXCLUDED * np.abs(row).sum() < -bound
    return "PrimalInfeasible" in answer.status and bool(is_proved)


def support(constraints: Constraints, p: np.ndarray) -> float | None:
    """The support function, or None if Clarabel's answer does not pass."""
    conic = _Conic(constraints, len(p))
    cost = -p / np.abs(p).max()
    for kept in (conic.bounds < _FAR, np.isfinite(conic.bounds)):
        answer, row, bound = conic.minimize(cost, kept)
        size = 1 + np.abs(answer.unknowns).max()
        primal_residual = (conic.rows @ answer.unknowns - conic.bounds).max(initial=0.0) / size
        dual_residual = np.abs(row + cost).max()
        gap = abs(cost @ answer.unknowns + bound) / size
        if "Solved" in answer.status and max(primal_residual, dual_residual, gap) < _CHECKED:
            return float(p @ (conic.origin + conic.length * answer.unknowns))
    return None
