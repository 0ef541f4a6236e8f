"""From Clarabel's point to one at rounding level, where Newton's method jumps between faces.

That happens where many entries are at or near a kink, as in the flat parts of an image. An interior-point method ends
about the square root of its gap from such a solution. The smoothed proximal maps of Chen, Harker, Kanzow and Smale
trace the same path, but their radius is that square root, so they can follow it all the way. See Chen and
Mangasarian, "A class of smoothing functions for nonlinear and mixed complementarity problems", and for the predictor
along the tangent, Allgower and Georg, "Numerical Continuation Methods".
"""

import dataclasses

import numpy as np

from ..._base.budget import Budget
from ..._linalg import host_matrices as matrices
from ..._linalg.factors import RANK_SHIFT, rough_solve
from ..faces import Face
from ..inequality import Inequality
from ..pieces import ProximalPiece

# Near a kink Cx is small and y is not, so a short step in the prox weighs the two more evenly.
_SHORTER = 3e-3
# The radius at about which Clarabel ends, relative to the length of Cx.
_FIRST_SMOOTHING = 3e-7
# The radius falls by the first factor while the residual is within a few radii, and by the second within many.
_ON_PATH = 0.08
_NEAR_PATH = 0.4
_FEW_RADII = 3
_MANY_RADII = 30
# An equation whose terms are below this share of the median is measured against that share.
_LEAST_TERMS = 1e-3
_MOST_STEPS = 30
# Residuals, relative to their terms: a small enough one, the largest that is worth a certificate, and one far off.
_ENOUGH = 5e-12
_USABLE = 1e-9
_LOST = 1.0


def _shortened(piece: ProximalPiece, z: np.ndarray) -> ProximalPiece:
    length = piece.image_size(z) or piece.length
    return dataclasses.replace(piece, step=_SHORTER * piece.step, work=length**2 / piece.step)


def _units(problem: Inequality, slope: matrices.Matrix, free: np.ndarray) -> np.ndarray:
    """The shift must not vanish beside a slope that is only small, so the units are those of a prox of slope 1."""
    steps = np.zeros(problem.size)
    for piece in problem.proximal_pieces:
        steps[piece.rows] = piece.step
    return matrices.balance(matrices.part(abs(slope) + matrices.diagonal(steps), free, free))


def _reduction(problem: Inequality, force: np.ndarray, smoothing: float) -> float:
    """The factor by which the smoothing falls next. Far from the path it stays, so that Newton's method catches up."""
    radii_off = max(
        np.abs(force[piece.rows]).max() / (weight * smoothing * np.sqrt(piece.step * piece.work))
        for (weight, _), piece in zip(problem.pieces, problem.proximal_pieces, strict=True)
    )
    if radii_off < _FEW_RADII:
        return _ON_PATH
    return _NEAR_PATH if radii_off < _MANY_RADII else 1.0


def _step(
    problem: Inequality, z: np.ndarray, free: np.ndarray, units: np.ndarray, smoothing: float, budget: Budget
) -> tuple[np.ndarray, float]:
    """The next point of the path, and its smoothing."""
    force, slope, _ = problem.linearized(z, smoothing)
    reduction = _reduction(problem, force, smoothing)
    if reduction < 1:
        # The step is along the path's tangent, which is exact for an entry on a kink.
        change_per_percent = problem.force(z, 0.99 * smoothing) - force
        force += change_per_percent * 100 * (1 - reduction)
    block = matrices.scaled(matrices.part(slope, free, free), units, units)
    z = z.copy()
    z[free] -= units * rough_solve(block, RANK_SHIFT / 10, units * force[free], budget)
    return problem.clip(z), reduction * smoothing


def continued(problem: Inequality, z: np.ndarray, free: np.ndarray, budget: Budget) -> Face | None:
    """The face at the end of the path, for a problem whose pieces are all proximal. Active bounds stay as they are."""
    shortened = problem.with_proximal(lambda _, piece: _shortened(piece, z))
    _, slope, terms = problem.linearized(z)
    units = _units(problem, slope, free)
    terms = np.maximum(terms[free], _LEAST_TERMS * np.median(terms[free]))
    smoothing = _FIRST_SMOOTHING
    best = z
    least = np.inf
    for _ in range(_MOST_STEPS):
        budget.check()
        z, smoothing = _step(shortened, z, free, units, smoothing, budget)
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
