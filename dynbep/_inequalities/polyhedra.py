"""Projections, supports and emptiness of concrete polyhedra. A bound that is not active changes none of them."""

from collections.abc import Callable

import numpy as np

from .._base.arrays import ROUNDING, Scalar
from .._base.budget import Budget, OutOfTime
from .._linalg.factors import Breakdown, fills_in
from .._operators.constraints import Constraints
from .._operators.parts import Parts
from .faces import Face
from .inequality import Inequality
from .lifting import on_set
from .linear_program import highs
from .rays import proves_unsolvable, steepest_ray
from .single import solutions

# After this long, the caller turns to its own slower way or leaves the question open.
_SECONDS = 30.0
# Up to this many nonzeros, HiGHS is first asked for any point at all.
_QUICK_UP_TO = 10_000
# A point is near if its terms are within this factor of the rows' bounds.
_NEAR = 1e3


def _has_ray(problem: Inequality, budget: Budget) -> bool:
    ray = None if problem.pieces else steepest_ray(problem, budget)
    return ray is not None and proves_unsolvable(problem, ray)


def _solve(
    parts: Parts, constraints: Constraints, start: np.ndarray, length: float | None = None
) -> Face | bool:
    """A solution, or else whether it is proved that there is none."""
    budget = Budget(_SECONDS)
    try:
        problem = on_set(parts, constraints, len(start), budget, length)
        if fills_in(problem.matrix):
            return False
        z = np.r_[start, np.zeros(problem.size - len(start))]
        with np.errstate(all="ignore"):
            for attempt, face in enumerate(solutions(problem, z, budget)):
                if face is not None:
                    return face
                if attempt == 0 and _has_ray(problem, budget):
                    return True
    except (OutOfTime, Breakdown):
        pass
    return False


def is_empty(constraints: Constraints, n: int) -> bool:
    """Whether the bounds and rows are proved to have no point."""
    if not constraints.rows:
        return False
    matrix, upper, is_equation = constraints.host_rows(n)
    lower = np.where(is_equation, upper, -np.inf)
    box = constraints.box(n)

    def holds(x: np.ndarray) -> bool:
        image = matrix @ x
        rounding = ROUNDING * (abs(matrix) @ np.abs(x))
        return bool(((lower - rounding <= image) & (image <= upper + rounding)).all())

    nearest = np.clip(0.0, *box)
    if holds(nearest):
        return False
    # Most small polyhedra show a point at once, in the user's own units. A far one would hide a miss in its rounding.
    if matrix.nnz <= _QUICK_UP_TO and (
        found := highs(matrix.tocsc(), np.zeros(n), box, (lower, upper), Budget())
    ):
        x = np.clip(found[0], *box)
        largest_bound = np.abs(upper[np.isfinite(upper)]).max(initial=0.0)
        if holds(x) and (abs(matrix) @ np.abs(x)).max() <= _NEAR * largest_bound:
            return False
    return _solve(Parts(), constraints, nearest) is True


def project(constraints: Constraints, x: np.ndarray) -> np.ndarray | None:
    """The nearest point, or None if none was found. Curved pieces count here too."""
    found = _solve(Parts(diagonal=1.0, offset=-x), constraints, x, float(np.abs(x).max()) or 1.0)
    return found.z[: len(x)] if isinstance(found, Face) else None


def maximum(
    cost: Parts, constraints: Constraints, q: np.ndarray, value: Callable[[np.ndarray], Scalar]
) -> tuple[float, np.ndarray] | None:
    """The supremum of `value`, whose gradient is q − cost, and where it is. None unless all is piecewise affine."""
    is_piecewise_affine = not cost.nonlinear and all(term.function._dual for _, term in cost.terms)
    if not is_piecewise_affine or constraints.curved:
        return None
    found = _solve(cost + Parts(offset=-q), constraints, 0 * q)
    if isinstance(found, Face):
        return float(value(found.z[: len(q)])), found.z[: len(q)]
    return (np.inf, 0 * q) if found else None
