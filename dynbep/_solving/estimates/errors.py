"""The error of a point from Newton's step and the effect of rounding, and the length that it is measured against.

Newton's step is the forward error to first order (Higham, Accuracy and Stability of Numerical Algorithms).
"""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import ROUNDING
from ..._base.budget import Budget
from ..._inequalities.faces import Face
from ..._inequalities.pieces import ProximalPiece, SmoothPiece
from ..._linalg.host_matrices import Balancer, entries

# Newton's step falls short of a root of order p by the factor p, and this covers the orders up to 7.
_SHORTFALL = 8.0
# An estimate from samples of rounding is multiplied by this.
CAUTION = 3.0
# A length or a move is real if it is this many times its error.
CLEAR = 10.0
# An answer of 0 is measured against this share of the length that the problem's terms have there.
ZERO_SHARE = 0.1
# Only an x that was lost in its error is this small against the length that it is measured by.
_AS_GOOD_AS_ZERO = 1e-6
# A Jacobian that was formed this near a point, relative to its size, is that point's.
_SAME_POINT = 1e-12
# A null direction is known to this share of its entries.
_NULL_ACCURACY = 1e-6
# The multiples of a point's own size at which a null direction is probed.
_PROBES = (1e-2, 1e-1, 1.0, 10.0)


class Estimate(NamedTuple):
    """A point in the model's coordinates, with the multipliers of both levels."""

    z: np.ndarray
    # The error of each coordinate, the distance from x to the answer, and the length that it is measured against.
    errors: np.ndarray
    error: float
    length: float


def has_function(face: Face) -> bool:
    """Whether its problem holds a user's nonlinear function."""
    return any(isinstance(piece, SmoothPiece) for _, piece in face.problem.pieces)


def reexamined(
    face: Face, budget: Budget, balancer: Balancer | None = None, lengths: np.ndarray | float = 0.0
) -> Face:
    """The same face, linearised at its last point, and with the terms that cancel unseen inside a user's function."""
    problem = face.problem
    if has_function(face):
        hidden = problem.roughness(face.z, np.abs(face.z) + lengths)
        return Face(problem, face.z, face.free, budget, balancer, hidden=hidden)
    moved = np.linalg.norm(face.z - face.linearized_at)
    if not problem.pieces or moved <= _SAME_POINT * np.linalg.norm(face.z):
        return face
    return Face(problem, face.z, face.free, budget, balancer)


def errors_of(face: Face) -> np.ndarray:
    """How far each coordinate may be from a solution of the face's problem."""
    problem = face.problem
    shortfall = _SHORTFALL if problem.pieces else 1.0
    errors = shortfall * np.abs(face.step) + CAUTION * face.noise
    if face.is_degenerate:
        # What is left of the equation of a prox is a length, which Newton's step may not see.
        residual = max(np.abs(face.force[piece.rows]).max() for piece in problem.proximal_pieces)
        errors += residual * ~problem.dual
    return errors


def is_flat_to_rounding(face: Face, strict_only: bool = False) -> bool:
    """Whether a nonlinear level bends along a direction in which Newton's step sees nothing.

    The point's place along that direction is then unknown, as at a zero of high order or on the way to an
    infimum that is not attained. With `strict_only`, only terms that are known to be strictly convex count.
    """
    problem = face.problem
    functions = (
        [] if strict_only else [piece for _, piece in problem.pieces if isinstance(piece, SmoothPiece)]
    )
    strict_terms = [piece for piece in problem.proximal_pieces if piece.strictly_convex]
    if not functions and not strict_terms:
        return False
    if not face.null_directions()[~problem.dual, 0].any():
        return False
    direction = face.null_directions(cleaned=False)[:, 0] * ~problem.dual
    if any(_moves_argument(piece, direction) for piece in strict_terms):
        return True
    return any(_bends(face, piece, direction) for piece in functions)


def _moves_argument(piece: ProximalPiece, direction: np.ndarray) -> bool:
    own = direction[piece.columns]
    terms = abs(piece.matrix) @ np.abs(own)
    return bool(np.abs(piece.matrix @ own).max() > _NULL_ACCURACY * terms.max())


def _bends(face: Face, piece: SmoothPiece, direction: np.ndarray) -> bool:
    """Whether the force along the direction rises by more than rounding and the direction's own error explain."""
    z = face.z
    own = slice(piece.first_row, piece.first_row + piece.count)
    [(_, slope)], terms = piece.slope(z, 0.0)
    if not direction[own].any() or not terms.any():  # a force that is exactly zero is the verifier's to judge
        return False
    direction = direction * (np.abs(z[own]).max() or 1.0) / np.abs(direction[own]).max()
    size = np.abs(direction[own])
    value = piece.value(z, 0.0)
    # The probes may leave the box, which could otherwise end before the level is seen to bend.
    for distance in (*_PROBES, *np.negative(_PROBES)):
        rise = np.sign(distance) * (piece.value(z + distance * direction, 0.0) - value) @ direction[own]
        reach = abs(distance) * (abs(slope) @ size)
        from_rounding = ROUNDING * (terms + reach) @ size
        from_direction = _NULL_ACCURACY**2 * reach @ size
        if not rise <= from_rounding + from_direction:
            return True
    return False


def own_length(face: Face, n: int) -> float:
    """How far the constant forces at x = 0 would move x if nothing cancelled. Conditioning plays no part in it."""
    problem = face.problem
    origin = problem.clip(np.where(problem.dual | (np.arange(problem.size) < n), 0.0, face.z))
    force, slope, _ = problem.linearized(origin)
    constants = np.maximum(np.abs(force), np.abs(problem.offset)) * face.free
    # Each coordinate is held by its own curvature, or by a row.
    rows, columns, values = entries(slope)
    is_holder = (rows == columns) | problem.dual[rows]
    is_free_x = (columns < n) & face.free[columns]
    holds = is_holder & is_free_x & (constants[rows] > 0)
    lengths = np.full(n, np.inf)
    np.minimum.at(lengths, columns[holds], constants[rows[holds]] / np.abs(values[holds]))
    return float(np.linalg.norm(lengths[np.isfinite(lengths)]))


def length_of(x: np.ndarray, error: float, own: float) -> float:
    """‖x‖, unless x cannot be told from 0."""
    size = float(np.linalg.norm(x))
    return size if size > CLEAR * error else max(size, ZERO_SHARE * own) or 1.0


def zeroed(z: np.ndarray, n: int, length: float) -> np.ndarray:
    """An x that cannot be told from 0 is reported as 0."""
    return np.r_[np.zeros(n), z[n:]] if np.linalg.norm(z[:n]) < _AS_GOOD_AS_ZERO * length else z
