"""Directions that prove an affine inequality to have no solution.

Along such a direction d the box never ends, and ⟨f(z), d⟩ is negative at every z in the box. By Farkas's lemma,
a monotone affine inequality has either a solution or such a direction. See Cottle, Pang and Stone, "The Linear
Complementarity Problem", where a feasible monotone problem is shown to be solvable.
"""

import numpy as np

from .._base.arrays import ROUNDING
from .._base.budget import Budget
from .._linalg import host_matrices as matrices
from .inequality import Inequality
from .single import first_solution
from .units import Start, units_of

# The push must be this share of its terms, far more than rounding can leave in data that do have a solution.
_CLEAR_PUSH = 1e-10


def proves_unsolvable(problem: Inequality, direction: np.ndarray) -> bool:
    """Each entry is tested against its own terms."""
    if problem.pieces or not np.isfinite(direction).all():
        return False
    meets_lower = (direction < 0) & np.isfinite(problem.lower)
    meets_upper = (direction > 0) & np.isfinite(problem.upper)
    if (meets_lower | meets_upper).any():
        return False
    slopes = direction @ problem.matrix
    terms = np.abs(direction) @ problem.sizes
    is_nonzero = np.abs(slopes) > ROUNDING * terms
    # The point of the box at which ⟨f(z), d⟩ is largest.
    worst = np.where(is_nonzero, np.where(slopes > 0, problem.upper, problem.lower), 0.0)
    worst = np.where(problem.movable, worst, problem.lower)
    if not np.isfinite(worst).all():
        return False
    # Where a slope was taken for zero, its rounding still counts at the nearest point of the box.
    reach = np.abs(np.where(is_nonzero, worst, problem.clip(np.zeros(problem.size))))
    size = np.abs(direction) @ np.maximum(np.abs(problem.offset), problem.offset_sizes) + terms @ reach
    return bool(direction @ problem.offset + slopes @ worst < -_CLEAR_PUSH * size)


def steepest_ray(problem: Inequality, budget: Budget) -> np.ndarray | None:
    """The d that minimises the largest ⟨f(z), d⟩, among short directions in which the box never ends."""
    n = problem.size
    z = problem.clip(np.zeros(problem.size))
    if not (np.isinf(problem.lower) | np.isinf(problem.upper)).any():
        return None
    lengths = problem.on_all(units_of(Start.at(problem, z)).usual_length)
    # The saddle point of ⟨f(z), d⟩, with d as the first n coordinates.
    game = Inequality(
        matrix=matrices.assemble(2 * n, [(0, n, problem.matrix), (n, 0, -problem.matrix.T)]),
        offset=np.r_[problem.offset, np.zeros(n)],
        lower=np.r_[np.where(np.isinf(problem.lower), -lengths, 0.0), problem.lower],
        upper=np.r_[np.where(np.isinf(problem.upper), lengths, 0.0), problem.upper],
        dual=np.arange(2 * n) >= n,
    )
    face = first_solution(game, np.r_[np.zeros(n), z], budget)
    return None if face is None else np.where(np.abs(face.z) > face.slack, face.z, 0.0)[:n]
