"""The limit of a Tikhonov path, for a lower level whose solutions have no exact description."""

from typing import Any, NamedTuple

import numpy as np

from ..._inner.host.faces import ROUNDINGS, Face
from ..._numerics.arrays import EPS
from ..._numerics.budget import Budget
from ..._numerics.host_matrices import Balancer
from ..._outcomes import Status
from ..candidates import Path
from ..model import Model
from .extrapolation import limit_of
from .ruling import Ruling, error_of, examine, is_inflated, length_of, own_length, residual_of, zeroed

# A weak force moves a path by as much more than rounding does at every ε. So a path shows such forces once it
# is so deep that rounding moves x by this share, or once it has come to rest within the second.
DEEP, STILL = 1e-7, 1e-11
# Along a direction that the path leaves open, the upper level must be flat to this share of its own terms.
_FLAT = 1e-5
# The upper level's terms must have fallen to this share of the lower level's.
_OUTWEIGHED = 1e-3
# Earlier points than these may lie on loose bounds, and say nothing of the answer's size.
_RECENT = 24
# A point whose error is below this share of its size is clearly not 0.
_CLEAR = 1e-9


def lower_is_settling(model: Model, points: list[np.ndarray], epsilon: float, slack: np.ndarray) -> bool:
    """Whether the lower level has the last word in each coordinate, and its force there goes to zero."""
    lower = model.whole_lower.tuned(points[-1])
    *earlier, last = (lower.clip(z) for z in points[-4:])
    force, slope, terms = lower.linearized(last)
    forces = np.array([lower.force(z) for z in earlier])
    before = np.abs(forces).max(axis=0)
    blur = abs(slope) @ slack
    allowed = ROUNDINGS * EPS * (terms + lower.roughness(last, np.abs(last))) + blur
    balanced = np.abs(lower.unbalanced(last, force)) <= np.maximum(allowed, before / 4)
    # While the upper level outweighs the lower one's data, x can rest, and multipliers fall with ε.
    data, upper = lower.data_terms(last), epsilon * model.upper.tuned(points[-1]).linearized(points[-1])[2]
    vanishing = data <= np.maximum(
        lower.data_terms(earlier[0]) / 2, abs(slope) @ np.where(lower.dual, 0.0, slack)
    )
    # At its floor, a term of the upper level bears the whole force with which the lower one presses x there.
    pressed = (
        (last <= lower.lower)
        & (force > allowed)
        & (np.abs(forces - force) <= _OUTWEIGHED * force).all(axis=0)
    )
    outweighs = vanishing | lower.dual | pressed | (upper <= _OUTWEIGHED * data)
    return bool((balanced & outweighs)[lower.movable].all())


def path_length(sizes: np.ndarray, errors: np.ndarray, first: Face, n: int) -> float:
    """What an answer of 0 is measured against: the part of the path that is clearly not 0, if there is one."""
    clear = sizes[errors < _CLEAR * sizes]
    return float(clear[-_RECENT:].max()) if len(clear) else own_length(first, n)


def leaves_nothing_open(model: Model, face: Face) -> bool:
    """A direction that is lost in the lower level's rounding must not matter to the upper level."""
    directions = face.null_directions()
    if not directions[: model.n].any():
        return True
    upper, primal = model.upper.tuned(face.z), np.where(model.lower.dual, 0.0, face.z)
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


class _Point(NamedTuple):
    z: np.ndarray
    epsilon: float
    error: float
    slack: np.ndarray
    residual: float

    @classmethod
    def of(cls, face: Face, epsilon: float, n: int) -> "_Point":
        scale = face.terms + face.allowed / (ROUNDINGS * EPS) + 1e-300
        return cls(
            face.z,
            epsilon,
            error_of(face, n),
            face.slack + 10 * np.abs(face.step),
            float((np.abs(face.problem.unbalanced(face.z, face.force)) / scale).max()),
        )


def judge_path(model: Model, path: Path, tol: float, budget: Budget) -> Ruling:
    n, balancer = model.n, Balancer()
    seen: list[_Point] = []
    first: Any = None
    for k, z in enumerate(path.points):
        budget.check()
        epsilon, lengths = path.first * path.ratio**k, 1e-3 * np.abs(path.points[max(k - 8, 0)])
        face = examine(model.regularized(epsilon), z, budget, balancer, lengths)
        swamped = face.solves and not leaves_nothing_open(model, face)
        if face.solves and not swamped:
            seen.append(_Point.of(face, epsilon, n))
            first, last = first if len(seen) > 1 else face, face
        elif len(seen) > 8:
            break
        else:  # only an unbroken stretch can be extrapolated
            seen = []
    points, errors = [each.z for each in seen], [each.error for each in seen]
    if len(points) < 4:
        return Ruling(Status.INACCURATE, path.points[-1], path.method)
    x = np.array(points)[:, :n]
    limit = limit_of(x, np.array(errors), path.ratio)
    estimate = points[limit.last] + limit.weights @ (np.array(points) - points[limit.last])
    z = model.lower.clip(estimate)
    error = limit.error + float(np.linalg.norm((z - estimate)[:n]))
    used = np.flatnonzero(limit.weights)
    length = length_of(z[:n], error, path_length(np.linalg.norm(x, axis=1), np.array(errors), first, n))
    moves = np.linalg.norm(np.diff(x[-3:], axis=0), axis=1)
    deep = swamped or max(errors) >= DEEP * length or moves.max() <= max(STILL * length, 10 * errors[-1])
    if (
        limit.contradicted
        or is_inflated(last)
        or not lower_is_settling(model, points, seen[-1].epsilon, seen[-1].slack)
    ):
        return Ruling(Status.INACCURATE, z, path.method)
    lower = model.whole_lower.tuned(points[-1])
    reach = (
        abs(lower.linearized(lower.clip(points[-1]))[1])
        @ np.r_[np.full(n, length), np.abs(points[used[0]][n:])]
    )
    return Ruling(
        Status.CONVERGED if deep and error <= tol * length else Status.INACCURATE,
        zeroed(z, n, length),
        path.method,
        error if deep else max(error, 10 * tol * length),
        length,
        residual_of(lower, lower.clip(z), ROUNDINGS * EPS * reach),
        seen[limit.last].residual,
    )
