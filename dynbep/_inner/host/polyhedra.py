"""Projections, supports and emptiness of concrete polyhedra. A bound that is not active changes none of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._numerics.arrays import EPS
from ..._numerics.budget import Budget, OutOfTime
from ..._numerics.factors import Breakdown, fills_in
from ..constraints import Constraints
from ..parts import Parts
from .faces import ROUNDINGS, Face
from .lifting import on_set
from .linear_program import highs
from .rays import proves_unsolvable, steepest_ray
from .single import solutions

_SECONDS = 30.0
_QUICK_UP_TO = 10_000  # nonzeros
# A point is near if its terms are within this factor of the rows' bounds.
_NEAR = 1e3


def _settled(
    parts: Parts, constraints: Constraints, start: np.ndarray, length: float | None = None
) -> Face | bool:
    """A solution, or else whether it is proved that there is none."""
    budget = Budget(_SECONDS)
    try:
        problem = on_set(parts, constraints, len(start), budget, length)
        if fills_in(problem.matrix):
            return False
        with np.errstate(all="ignore"):
            for attempt, face in enumerate(
                solutions(problem, np.r_[start, np.zeros(problem.size - len(start))], budget)
            ):
                if face is not None:
                    return face
                if (
                    attempt == 0
                    and not problem.pieces
                    and (ray := steepest_ray(problem, budget)) is not None
                    and proves_unsolvable(problem, ray)
                ):
                    return True
    except (OutOfTime, Breakdown):
        pass
    return False


def is_empty(constraints: Constraints, n: int) -> bool:
    """Whether the bounds and rows are proved to have no point."""
    if not constraints.rows:
        return False
    blocks, limits = zip(*(rows.host(n) for rows in constraints.rows), strict=True)
    matrix = sp.vstack(blocks, format="csr")
    upper = np.concatenate(limits)
    lower = np.where(
        np.repeat([rows.equality for rows in constraints.rows], list(map(len, limits))), upper, -np.inf
    )
    box = np.broadcast_to(constraints.lower, n), np.broadcast_to(constraints.upper, n)

    def holds(x: np.ndarray) -> bool:
        image = matrix @ x
        rounding = ROUNDINGS * EPS * (abs(matrix) @ np.abs(x))
        return bool(((lower - rounding <= image) & (image <= upper + rounding)).all())

    nearest = np.clip(0.0, *box)
    if holds(nearest):
        return False
    # Most small polyhedra show a point at once, in the user's own units. A far one would hide a miss in its rounding.
    if matrix.nnz <= _QUICK_UP_TO and (
        found := highs(matrix.tocsc(), np.zeros(n), box, (lower, upper), Budget())
    ):
        x = np.clip(found[0], *box)
        if holds(x) and (abs(matrix) @ np.abs(x)).max() <= _NEAR * np.abs(upper[np.isfinite(upper)]).max(
            initial=0.0
        ):
            return False
    return _settled(Parts(), constraints, nearest) is True


def project(constraints: Constraints, x: np.ndarray) -> np.ndarray | None:
    """Curved pieces count here too."""
    found = _settled(Parts(1.0, -x), constraints, x, float(np.abs(x).max()) or 1.0)
    return found.z[: len(x)] if isinstance(found, Face) else None


def support(constraints: Constraints, p: np.ndarray) -> float | None:
    found = _settled(Parts(offset=-p), constraints, 0 * p)
    return float(p @ found.z[: len(p)]) if isinstance(found, Face) else np.inf if found else None


def maximum(
    cost: Parts, constraints: Constraints, q: np.ndarray, value: Callable[[np.ndarray], Any]
) -> tuple[float, np.ndarray] | None:
    """The supremum of `value`, whose gradient is q − cost, and where it is. None unless all is piecewise affine."""
    if (
        cost.nonlinear
        or constraints.curved
        or not cost.terms
        or not all(term.function._dual for _, term in cost.terms)
    ):
        return None
    found = _settled(cost + Parts(offset=-q), constraints, 0 * q)
    if isinstance(found, Face):
        return float(value(found.z[: len(q)])), found.z[: len(q)]
    return (np.inf, 0 * q) if found else None
