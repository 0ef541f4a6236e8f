"""How far a path may rest from the answer, where a user's function is too flat for rounding to show its push.

Beside a zero of high order, or on a tail, the push grows slowly out of the rounding, and the path rests wherever the
upper level likes. Among true solutions it is 0, and sets in sharply at their edge.
"""

import numpy as np

from ..._base.arrays import ROUNDING
from ..._base.budget import Budget
from ..._base.searches import bisect
from ..._inequalities.faces import Face
from ..._inequalities.pieces import SmoothPiece
from ..candidates import PathPoint
from ..model import Model

# Each round shrinks a direction by the upper level's share of its stiffness. One is left if it keeps this share.
_ROUNDS = 4
_KEPT = 1e-3
# The distances at which a direction is probed, in lengths of x.
_DISTANCES = np.geomspace(1e-16, 10, 18)
_HALVINGS = 14
# A push sets in sharply if it grows by the second factor while the distance grows by the first.
_FURTHER = 1.01
_SHARP = 10.0
# A push that fades over less than this share of the length of x has an edge there.
_TAIL = 1e-6


def _left_to_upper(model: Model, point: PathPoint, budget: Budget) -> np.ndarray | None:
    """A unit direction along which the upper level alone holds this point of the path."""
    face = Face(model.regularized(point.epsilon).tuned(point.z), point.z, point.free, budget)
    is_x = np.arange(len(point.z)) < model.width
    upper_slope = model.upper.tuned(point.z).linearized(point.z).slope
    direction = np.random.default_rng(0).normal(size=len(is_x)) * is_x
    for _ in range(_ROUNDS):
        direction = face.solve(point.epsilon * (upper_slope @ direction) * is_x) * is_x
    size = np.linalg.norm(direction)
    return direction / size if size > _KEPT else None


def _soft_onset(piece: SmoothPiece, z: np.ndarray, direction: np.ndarray, length: float) -> float | None:
    """The distance at which the push against this direction shows: 0 if it sets in sharply, and None if never."""
    own = slice(piece.first_row, piece.first_row + piece.count)
    [(_, slope)], terms = piece.slope(z, 0.0)
    size = np.abs(direction[own])
    value = piece.value(z, 0.0)

    def shows(distance: float, times: float = 1.0) -> bool:
        rise = (piece.value(z + distance * direction, 0.0) - value) @ direction[own]
        return bool(rise > times * ROUNDING * (terms + distance * (abs(slope) @ size)) @ size)

    high = next(filter(shows, length * _DISTANCES), None) if terms @ size else None
    if high is None:
        return None
    _, high = bisect(shows, high / 10, high, _HALVINGS, geometric=True)
    return 0.0 if shows(_FURTHER * high, _SHARP) else float(high)


def hidden_distance(model: Model, last: PathPoint, limit: np.ndarray, length: float, budget: Budget) -> float:
    """For the `limit` of a path with this `last` point."""
    functions = [piece for _, piece in model.lower.pieces if isinstance(piece, SmoothPiece)]
    direction = _left_to_upper(model, last, budget) if functions else None
    if direction is None:
        return 0.0
    distance = 0.0
    for piece in functions:
        onsets = [_soft_onset(piece, limit, side * direction, length) for side in (1, -1)]
        own = max(each or 0.0 for each in onsets)
        # A push that fades slowly one way, and never returns, is a tail. The answer may be anywhere along it.
        distance = max(distance, np.inf if None in onsets and own > _TAIL * length else own)
    return distance
