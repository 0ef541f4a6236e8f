"""Polyhedra cut by balls, and Clarabel's answers about them."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...constraints import Constraints

# A row this many radii away is left out until a solution crosses it, since one such row can derail Clarabel.
_FAR = 1e3
# Clarabel's own tolerance, and the one to which its claims are checked.
_ASKED = 1e-12
_CHECKED = 1e-7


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
        identity = sp.eye_array(n, format="csr")
        limits = (constraints.upper, -np.asarray(constraints.lower))
        blocks = [
            (sign * identity, np.broadcast_to(limit, n), False)
            for sign, limit in zip((1, -1), limits, strict=True)
        ]
        blocks += [(*rows.host(n), rows.equality) for rows in constraints.rows]
        rows = sp.vstack([matrix for matrix, _, _ in blocks], format="csr")
        norms = np.sqrt(rows.multiply(rows).sum(axis=1))
        norms[norms == 0] = 1.0
        self.rows = sp.csr_array(sp.diags_array(1 / norms) @ rows)
        self.bounds = (
            np.concatenate([bounds for _, bounds, _ in blocks]) / norms - self.rows @ self.origin
        ) / self.length
        self.equal = np.concatenate([np.full(len(bounds), equal) for _, bounds, equal in blocks])

    def minimize(self, cost: np.ndarray, kept: np.ndarray) -> tuple[Any, Any, np.ndarray]:
        """Clarabel's answer, with the matrix and the right side that it was given."""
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
        return (
            clarabel.DefaultSolver(sp.csc_matrix((n, n)), cost, matrix, right, cones, settings).solve(),
            matrix,
            right,
        )


def is_empty(constraints: Constraints, n: int) -> bool:
    """Whether Clarabel's certificate shows it. Sets known only by a projection are left out."""
    conic = _Conic(constraints, n)
    answer, matrix, right = conic.minimize(np.zeros(n), conic.bounds < _FAR)
    weights = np.array(answer.z)
    return "PrimalInfeasible" in str(answer.status) and bool(
        np.abs(weights @ matrix).sum() < -_CHECKED * 1e2 * (right @ weights)
    )


def support(constraints: Constraints, p: np.ndarray) -> float | None:
    """The support function, or None if Clarabel's answer does not pass."""
    conic = _Conic(constraints, len(p))
    cost = -p / np.abs(p).max()
    for kept in (conic.bounds < _FAR, np.isfinite(conic.bounds)):
        answer, matrix, right = conic.minimize(cost, kept)
        x = np.array(answer.x)
        weights = np.array(answer.z)
        size = 1 + np.abs(x).max()
        misses = (
            (conic.rows @ x - conic.bounds).max() / size,
            np.abs(weights @ matrix + cost).max(),
            abs(cost @ x + right @ weights) / size,
        )
        if "Solved" in str(answer.status) and max(misses) < _CHECKED:
            return float(p @ (conic.origin + conic.length * x))
    return None
