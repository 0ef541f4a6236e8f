"""The limit of a Tikhonov path, with its error and the lower level's own multipliers there."""

from typing import NamedTuple

import numpy as np

from ..._base.budget import Budget
from ..._inequalities.faces import Face
from ..._inequalities.polish import polish
from ..candidates import FollowedPath
from ..model import Model
from .errors import CLEAR, Estimate, errors_of, is_flat_to_rounding, length_of, own_length, zeroed
from .extrapolation import limit_of
from .flats import hidden_distance

# A weak force moves a path by as much more than rounding does at every ε. So a path shows such forces once it
# is so deep that rounding moves x by this share, or once it has come to rest within the second.
DEEP = 1e-7
STILL = 1e-11
# Along a direction that the path leaves open, the upper level must be flat to this share of its own terms.
_FLAT = 1e-5
# Earlier points than these may lie on loose bounds, and say nothing of the answer's size.
_RECENT = 24
# A point whose error is below this share of its size is clearly not 0.
_SURELY_NONZERO = 1e-9
# A step onto the lower level's solutions belongs to the limit if it is within this many of its errors.
_WITHIN_ERROR = 10.0
# That step is given up after this many exchanges of bounds.
_EXCHANGES = 10
# A path that is too short to show weak forces is charged an error of this many times `tol`, so that it goes on.
_TOO_SHORT = 10.0


class _Limit(NamedTuple):
    # The extrapolated point within the box, with the multipliers of both levels.
    z: np.ndarray
    error: float
    length: float
    contradicted: bool


def path_length(sizes: np.ndarray, errors: np.ndarray, first: Face, n: int) -> float:
    """What an answer of 0 is measured against: the part of the path that is clearly not 0, if there is one."""
    clear = sizes[errors < _SURELY_NONZERO * sizes]
    return float(clear[-_RECENT:].max()) if len(clear) else own_length(first, n)


def leaves_nothing_open(model: Model, face: Face) -> bool:
    """A direction that is lost in the lower level's rounding must not matter to the upper level."""
    directions = face.null_directions()
    if not directions[: model.n].any():
        return True
    upper = model.upper.tuned(face.z)
    primal = np.where(model.lower.dual, 0.0, face.z)
    slope = upper.linearized(face.z)[1]
    rest = upper.replace(matrix=0 * upper.matrix)
    # Where it does not bend, only its constant forces count. The others could hide them if x is far out.
    force = rest.force(face.z) + upper.matrix @ (face.z - primal)
    terms = np.abs(force) + upper.sizes @ np.abs(face.z - primal) + rest.data_terms(face.z)
    for d in directions.T * ~model.lower.dual:
        bends = abs(d @ (slope @ d)) > _FLAT * (np.abs(d) @ (abs(slope) @ np.abs(d)))
        if bends or abs(force @ d) > _FLAT * (terms @ np.abs(d)):
            return False
    return True


def _extrapolated(model: Model, path: FollowedPath, tol: float) -> _Limit:
    n = model.n
    points = np.array([each.z for each in path.points])
    noises = np.array([np.linalg.norm(each.errors[:n]) for each in path.points])
    # The weights are chosen for x, and applied to the multipliers too.
    limit = limit_of(points[:, :n], noises, path.ratio)
    unclipped = points[limit.last] + limit.weights @ (points - points[limit.last])
    z = model.lower.clip(unclipped)
    error = limit.error + float(np.linalg.norm((z - unclipped)[:n]))
    length = length_of(z[:n], error, path.length)

    moves = np.linalg.norm(np.diff(points[-3:, :n], axis=0), axis=1)
    reached_rounding = noises.max() >= DEEP * length
    came_to_rest = moves.max() <= max(STILL * length, CLEAR * noises[-1])
    if not (path.lost_in_rounding or reached_rounding or came_to_rest):
        error = max(error, _TOO_SHORT * tol * length)
    return _Limit(z=z, error=error, length=length, contradicted=limit.contradicted)


def estimate_path(model: Model, path: FollowedPath, tol: float, budget: Budget) -> Estimate:
    """Extrapolate, and then step onto the lower level's solutions for its multipliers."""
    n = model.n
    width = model.width
    limit = _extrapolated(model, path, tol)
    error = limit.error
    length = limit.length
    last = path.points[-1]
    is_lower = model.of_lower | model.of_curved

    # x can be at rest long before its multipliers are, so those come from the deepest points.
    extrapolated = model.lower.clip((last.z - path.ratio * path.points[-2].z) / (1 - path.ratio))
    # Where the multipliers vary over the solutions, those of the last point belong to another solution, and
    # Newton's method slides towards it. Extrapolated ones have no such lag, but more noise.
    for multipliers in (last.z[width:], extrapolated[width:]):
        z = zeroed(np.r_[limit.z[:width], multipliers], n, length)
        face = polish(model.whole_lower.tuned(z), z, last.free, budget, _EXCHANGES)
        move = np.inf if face is None else float(np.linalg.norm((face.z - z)[:n]))
        stays = move <= max(_WITHIN_ERROR * error, tol * length / 2)
        if stays or face is None:
            break
    if face is not None and stays:
        error += move
        errors = np.minimum(errors_of(face), error)
        z = zeroed(np.where(is_lower, face.z, z), n, length)
    else:
        errors = np.full(len(z), error)
        z[width:] = extrapolated[width:]
    # The upper level's subgradients are read earlier on the path, where rounding has not yet hidden them.
    z = np.where(is_lower, z, limit.z)

    # Far out on a loss's tail the path rests where the upper level puts it, since the push is lost in rounding.
    is_on_tail = face is not None and is_flat_to_rounding(face, strict_only=True)
    if limit.contradicted or is_on_tail:
        error = np.inf
    error = max(error, hidden_distance(model, last, z, length, budget))
    return Estimate(z=z, errors=errors, error=error, length=length)
