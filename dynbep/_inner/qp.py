"""Polyhedra on the host, and Clarabel's answers about them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from .constraints import Constraints


@dataclass(frozen=True)
class HostPolyhedron:
    """rows·x ≤ bounds, with equality where `equal` is set."""

    rows: Any
    bounds: np.ndarray
    equal: np.ndarray

    @classmethod
    def of(cls, constraints: Constraints, n: int) -> "HostPolyhedron":
        """The bounds and rows of `constraints`, without its curved pieces."""
        lower, upper = (np.broadcast_to(bound, n) for bound in (constraints.lower, constraints.upper))
        fixed = lower == upper
        above, below = np.flatnonzero(np.isfinite(upper)), np.flatnonzero(np.isfinite(lower) & ~fixed)
        columns, signs = np.r_[above, below], np.r_[np.ones(len(above)), -np.ones(len(below))]
        rows = sp.csr_array((signs, columns, np.arange(len(columns) + 1)), shape=(len(columns), n))
        result = cls(
            rows, np.r_[upper[above], -lower[below]], np.r_[fixed[above], np.zeros(len(below), bool)]
        )
        for block in constraints.rows:
            result = result.with_rows(*block.host(n), block.equality)
        return result

    def with_rows(self, rows: Any, bounds: np.ndarray, equal: Any) -> "HostPolyhedron":
        """More rows. The polyhedron gains free coordinates if they are wider than it."""
        rows, equal = sp.csr_array(rows), np.broadcast_to(equal, len(bounds))
        binding = np.isfinite(bounds)
        if not binding.all():
            rows, bounds, equal = rows[binding], bounds[binding], equal[binding]
        width = max(rows.shape[1], self.rows.shape[1])
        stacked = sp.vstack([widened(self.rows, width), widened(rows, width)], format="csr")
        return HostPolyhedron(stacked, np.r_[self.bounds, bounds], np.r_[self.equal, equal])


def widened(matrix: Any, width: int) -> Any:
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], width))


class ConicAnswer(NamedTuple):
    outcome: str  # "solved", "infeasible", "unbounded" or "stopped"
    x: np.ndarray
    multipliers: np.ndarray


def minimize(
    hessian: Any, cost: np.ndarray, region: HostPolyhedron, balls: Any = (), tolerance: float = 1e-11
) -> ConicAnswer:
    """Minimise ½xᵀHx + costᵀx over the polyhedron and the balls (index, centre, radius)."""
    n, order = len(cost), np.argsort(~region.equal, kind="stable")
    rows, bounds, equalities = [region.rows[order]], [region.bounds[order]], int(region.equal.sum())
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(order) - equalities)]
    for index, center, radius in balls:
        size = len(index)
        rows.append(sp.csr_array((np.ones(size), (np.arange(1, size + 1), index)), shape=(size + 1, n)))
        bounds.append(np.r_[radius, np.broadcast_to(center, size)])
        cones.append(clarabel.SecondOrderConeT(size + 1))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    upper_triangle = sp.csc_matrix((n, n)) if hessian is None else sp.triu(hessian, format="csc")
    matrix = (sp.vstack(rows) if balls else rows[0]).tocsc()
    answer = clarabel.DefaultSolver(
        upper_triangle, cost, matrix, np.concatenate(bounds), cones, settings
    ).solve()
    outcome = {
        "Solved": "solved",
        "AlmostSolved": "solved",
        "PrimalInfeasible": "infeasible",
        "DualInfeasible": "unbounded",
    }.get(str(answer.status), "stopped")
    multipliers = np.empty(len(order))
    multipliers[order] = answer.z[: len(order)]
    return ConicAnswer(outcome, np.array(answer.x), multipliers)


def _normalized(constraints: Constraints, n: int) -> tuple[HostPolyhedron, list[Any], float]:
    """The polyhedron and the balls, with unit rows and in units of a typical length."""
    region = HostPolyhedron.of(constraints, n)
    norms = np.sqrt(region.rows.multiply(region.rows).sum(axis=1))
    norms[norms == 0] = 1.0
    bounds = region.bounds / norms
    balls = [
        (np.arange(n) if piece.index is None else np.asarray(piece.index), *piece.region._ball)
        for piece in constraints.curved
        if piece.region._ball is not None
    ]
    sizes = np.abs(np.r_[bounds, [radius for _, _, radius in balls]])
    length = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
    region = HostPolyhedron(sp.diags_array(1 / norms) @ region.rows, bounds / length, region.equal)
    return region, [(index, center / length, radius / length) for index, center, radius in balls], length


def is_empty(constraints: Constraints, n: int) -> bool:
    """Whether Clarabel proves it so. Sets known only by a projection are left out."""
    region, balls, _ = _normalized(constraints, n)
    return minimize(None, np.zeros(n), region, balls, tolerance=1e-9).outcome == "infeasible"


def support(constraints: Constraints, p: np.ndarray) -> float | None:
    """The support function, or None if Clarabel cannot give it."""
    if not p.any():
        return 0.0
    if any(piece.region._ball is None for piece in constraints.curved):
        return None
    region, balls, length = _normalized(constraints, len(p))
    answer = minimize(None, -p / np.abs(p).max(), region, balls, tolerance=1e-12)
    return {"solved": length * float(p @ answer.x), "unbounded": np.inf}.get(answer.outcome)
