"""From Clarabel's point to one at rounding level, where Newton's method jumps between faces.

That happens where many entries are at or near a kink, as in the flat parts of an image. An interior-point method ends
about the square root of its gap from such a solution. The smoothed proximal maps of Chen, Harker, Kanzow and Smale
trace the same path, but their radius is that square root, so they can follow it all the way.
"""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

from ...._numerics import host_matrices as matrices
from ...._numerics.budget import Budget
from ...._numerics.factors import RANK_SHIFT, Solver, lu
from ..faces import Face
from ..inequality import Inequality

# Near a kink Cx is small and y is not, so a short step in the prox weighs the two more evenly.
_SHORTER = 3e-3
# The radius at about which Clarabel ends, relative to the length of Cx.
_FIRST_SMOOTHING = 3e-7
# The radius falls by the first factor while the residual is within a few radii, and by the second within many.
_ON_PATH = 0.08
_NEAR_PATH = 0.4
_MOST_STEPS = 30
# A step may leave this share of its right side.
_ROUGH_SOLVE = 1e-4
# With more entries than this in a mean row, factors have dense parts, and pivoting costs little.
_CROWDED = 8
# Residuals, relative to their terms: a small enough one, the largest that is worth a certificate, and one far off.
_ENOUGH = 5e-12
_USABLE = 1e-9
_LOST = 1.0


def _quick_lu(matrix: matrices.Matrix, shift: float, budget: Budget) -> Solver:
    """A rougher solver for a balanced monotone matrix. Without pivoting, a large one's factors are a third the size."""
    if not sp.issparse(matrix) or matrix.nnz > _CROWDED * matrix.shape[0]:
        return lu(matrix, shift, budget)
    shifted = sp.csc_array(matrix + matrices.diagonal(np.full(matrix.shape[0], shift)))
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    try:
        solve = scipy.sparse.linalg.splu(shifted, relax=1, panel_size=1, **options).solve
    except RuntimeError:
        return lu(matrix, shift, budget)

    def refined(right: np.ndarray) -> np.ndarray:
        found = solve(right)
        for _ in range(3):
            left = right - shifted @ found
            if np.abs(left).max() <= _ROUGH_SOLVE * np.abs(right).max():
                return found
            found += solve(left)
        return lu(matrix, shift, budget)(right)

    return refined


def _shortened(piece: Any, z: np.ndarray) -> Any:
    length = float((piece.sizes @ np.abs(z[piece.columns])).max()) or piece.length
    return dataclasses.replace(piece, step=_SHORTER * piece.step, work=length**2 / piece.step)


def continued(problem: Inequality, z: np.ndarray, free: np.ndarray, budget: Budget) -> Face | None:
    """The bounds that hold stay as they are."""
    pieces = [_shortened(piece, z) for _, piece in problem.pieces]
    smoothed = problem.replace(
        pieces=tuple((weight, piece) for (weight, _), piece in zip(problem.pieces, pieces, strict=True))
    )
    _, slope, terms = problem.linearized(z)
    # The shift must not vanish beside a slope that is only small, so the units are those of a slope of 1.
    steps = np.zeros(problem.size)
    for piece in problem.proximal_pieces:
        steps[piece.rows] = piece.step
    units = matrices.balance(matrices.part(abs(slope) + matrices.diagonal(steps), free, free))
    terms = np.maximum(terms[free], 1e-3 * np.median(terms[free]))
    smoothing = _FIRST_SMOOTHING
    best = z
    least = np.inf
    for _ in range(_MOST_STEPS):
        budget.check()
        force, slope, _ = smoothed.linearized(z, smoothing)
        lag = max(
            np.abs(force[piece.rows]).max() / (weight * smoothing * np.sqrt(piece.step * piece.work))
            for (weight, _), piece in zip(problem.pieces, pieces, strict=True)
        )
        share = _ON_PATH if lag < 3 else _NEAR_PATH if lag < 30 else 1.0
        # The step is along the path's tangent, which is exact for an entry on a kink.
        if share < 1:
            force += (smoothed.force(z, 0.99 * smoothing) - force) * 100 * (1 - share)
        solve = _quick_lu(
            matrices.scaled(matrices.part(slope, free, free), units, units), RANK_SHIFT / 10, budget
        )
        z = z.copy()
        smoothing = share * smoothing
        z[free] -= units * solve(units * force[free])
        z = problem.clip(z)
        if smoothing > _USABLE:  # the smoothing alone leaves more
            continue
        residual = float((np.abs(problem.force(z)[free]) / terms).max())
        if residual < least:
            best = z
            least = residual
        if not _ENOUGH < residual < _LOST:
            break
    if not least <= _USABLE:
        return None
    face = Face(problem, best, free, budget)
    face.is_degenerate = True
    return face if face.solves else None
