"""Polyhedra cut by balls, and Clarabel's answers about them.

An answer counts only if its multipliers prove it by weak duality. See Boyd and Vandenberghe, "Convex Optimization",
chapter 5.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._base.arrays import Array
from ..._linalg.host_matrices import Matrix
from ..._operators.constraints import Constraints

# A row this many radii away is left out until a solution crosses it, since one such row can derail Clarabel.
_FAR = 1e3
# Clarabel's own tolerance, and the one to which its claims are checked.
_ASKED = 1e-12
_CHECKED = 1e-7
# A certificate of emptiness must exclude every point within this many radii.
_EXCLUDED = 1e5


class _Ball(NamedTuple):
    columns: np.ndarray
    center: Array
    radius: Array


class _Answer(NamedTuple):
    """To the problem of minimising a cost over the x with right − matrix·x in the cones."""

    status: str
    x: np.ndarray
    # matrixᵀ·multipliers and ⟨right, multipliers⟩: the row and the bound that the multipliers combine.
    combined_row: np.ndarray
    combined_bound: float


def _unit_rows(constraints: Constraints, n: int) -> tuple[Matrix, np.ndarray, np.ndarray]:
    """The bounds and the rows as rows of length 1, with their right sides, and whether each is an equation."""
    identity = sp.eye_array(n, format="csr")
    blocks = [
        (identity, np.broadcast_to(constraints.upper, n), False),
        (-identity, -np.broadcast_to(constraints.lower, n), False),
        *((*rows.host(n), rows.equality) for rows in constraints.rows),
    ]
    rows = sp.vstack([matrix for matrix, _, _ in blocks], format="csr")
    right = np.concatenate([bounds for _, bounds, _ in blocks])
    is_equation = np.concatenate([np.full(len(bounds), equal) for _, bounds, equal in blocks])
    norms = np.sqrt(rows.multiply(rows).sum(axis=1))
    norms[norms == 0] = 1.0
    return sp.csr_array(sp.diags_array(1 / norms) @ rows), right / norms, is_equation


class _Conic:
    """Unit rows, with the origin at the smallest ball's centre and its radius as the unit of length."""

    def __init__(self, constraints: Constraints, n: int) -> None:
        self.balls = [
            _Ball(np.arange(n) if piece.index is None else np.asarray(piece.index), *piece.region._ball)
            for piece in constraints.curved
            if piece.region._ball is not None
        ]
        self.origin = np.clip(np.zeros(n), constraints.lower, constraints.upper)
        for index, center, _ in sorted(self.balls, key=lambda ball: -ball.radius):
            self.origin[index] = center
        self.length = min((float(radius) for _, _, radius in self.balls if radius > 0), default=1.0)
        self.rows, right, self.equal = _unit_rows(constraints, n)
        self.bounds = (right - self.rows @ self.origin) / self.length

    def minimize(self, cost: np.ndarray, kept: np.ndarray) -> _Answer:
        """Over the balls, the equations, and the `kept` ones of the other rows."""
        import clarabel

        n = len(cost)
        order = np.r_[np.flatnonzero(self.equal), np.flatnonzero(kept & ~self.equal)]
        rows = [self.rows[order]]
        bounds = [self.bounds[order]]
        equalities = int(self.equal.sum())
        cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(order) - equalities)]
        for index, center, radius in self.balls:
            size = len(index)
            rows.append(sp.csr_array((np.ones(size), (np.arange(1, size + 1), index)), shape=(size + 1, n)))
            bounds.append(np.r_[radius, center - self.origin[index]] / self.length)
            cones.append(clarabel.SecondOrderConeT(size + 1))
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _ASKED
        matrix = sp.vstack(rows, format="csc")
        right = np.concatenate(bounds)
        no_curvature = sp.csc_matrix((n, n))
        found = clarabel.DefaultSolver(no_curvature, cost, matrix, right, cones, settings).solve()
        multipliers = np.array(found.z)
        return _Answer(
            status=str(found.status),
            x=np.array(found.x),
            combined_row=multipliers @ matrix,
            combined_bound=right @ multipliers,
        )


def is_empty(constraints: Constraints, n: int) -> bool:
    """Whether Clarabel's certificate shows it. Sets known only by a projection are left out."""
    conic = _Conic(constraints, n)
    answer = conic.minimize(np.zeros(n), conic.bounds < _FAR)
    # Every point of the set has ⟨combined_row, x⟩ ≤ combined_bound.
    is_proved = _EXCLUDED * np.abs(answer.combined_row).sum() < -answer.combined_bound
    return "PrimalInfeasible" in answer.status and bool(is_proved)


def support(constraints: Constraints, p: np.ndarray) -> float | None:
    """The support function, or None if Clarabel's answer does not pass."""
    conic = _Conic(constraints, len(p))
    cost = -p / np.abs(p).max()
    for kept in (conic.bounds < _FAR, np.isfinite(conic.bounds)):
        answer = conic.minimize(cost, kept)
        size = 1 + np.abs(answer.x).max()
        primal_residual = (conic.rows @ answer.x - conic.bounds).max() / size
        dual_residual = np.abs(answer.combined_row + cost).max()
        gap = abs(cost @ answer.x + answer.combined_bound) / size
        if "Solved" in answer.status and max(primal_residual, dual_residual, gap) < _CHECKED:
            return float(p @ (conic.origin + conic.length * answer.x))
    return None
