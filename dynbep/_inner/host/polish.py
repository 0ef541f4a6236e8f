"""From a point near a solution to one at rounding level: Newton steps, and exchanges of active bounds."""

from typing import Any

import numpy as np

from ..._numerics.arrays import EPS
from ..._numerics.budget import Budget
from ..._numerics.factors import Breakdown
from ..._numerics.host_matrices import Balancer, groups
from .faces import Face
from .inequality import Inequality

# Constraints count for this much more than curvature when a face seems to have no solution. It resolves
# constraints with a condition number of up to 1e8, whose square would be lost.
_TILT = 300.0
_NEWTON_STEPS = 42
# At a zero of high order, each step is a steady share of the last. Such steps are not counted, up to this many.
_STEADY = (0.6, 0.9)
_STEADY_STEPS = 200
# Once a step is this small a share of the point, the Jacobian has not changed.
_SAME_SLOPE = 1e-5
_SHORTEST = 1e-12
# A smoothing that rounds off nothing.
_TRACE = 1e-100
# A step below this share of the point changes nothing.
_ROUNDING_STEP = 1e-15
# Steps that no longer shrink are accepted below this share of the point.
_SETTLED = 1e-13
# Entries of a null direction below this share of its largest come from the shift in the factors.
_NULL_NOISE = 1e-7
# Events, or terms that cancel, are equal within this share.
_SAME = 1e-9


def damped(
    problem: Inequality,
    z: np.ndarray,
    step: np.ndarray,
    linear: tuple[Any, ...],
    longest: float,
    smoothing: float = 0.0,
) -> float:
    """The share of a Newton step over which the linear model holds, judged by work, which has no units.

    `linear` is the force, its change along the step, and the size of what the step is to remove.
    """
    force, change, right = linear
    share = longest
    while share > _SHORTEST * longest:
        with np.errstate(all="ignore"):
            miss = np.abs(problem.force(problem.clip(z + share * step), smoothing) - force - share * change)
            moved = step != 0
            if np.isfinite(miss[problem.movable]).all() and np.abs(step[moved]) @ miss[moved] <= np.abs(
                step
            ) @ (0.75 * share * right[0] + 100 * EPS * right[1]):
                return share
        share /= 2 if share > 1e-3 else 8
    raise Breakdown


def polish(
    problem: Inequality,
    z: np.ndarray,
    free: np.ndarray,
    budget: Budget,
    exchanges: int,
    balancer: Any = None,
    steps: int = _NEWTON_STEPS,
) -> Face | None:
    """The face of a solution near z, whose coordinates are on a bound unless `free`. None if none was found.

    A nonlinear problem gets up to `steps` Newton steps besides its exchanges.
    """
    try:
        free = (free & problem.movable) | (problem.has_barrier & (z < problem.upper))
        return _polish(problem, problem.clip(z), free, budget, exchanges, balancer or Balancer(), steps)
    except Breakdown:
        return None


def _polish(
    problem: Inequality,
    z: np.ndarray,
    free: np.ndarray,
    budget: Budget,
    exchanges: int,
    balancer: Any,
    steps: int,
) -> Face | None:
    seen: set[bytes] = set()
    hidden: Any = 0.0
    # Until the right bounds are found, a Jacobian that is dear to form may be an earlier one.
    smoothing = _TRACE if any(getattr(piece, "is_costly", False) for _, piece in problem.pieces) else 0.0
    tilt = 1.0
    first = np.abs(z)
    last_size = np.inf
    steps_left = exchanges + (steps if problem.pieces else 2)
    last_length = np.inf
    steady_left = _STEADY_STEPS if steps == _NEWTON_STEPS and problem.pieces and not smoothing else 0
    while (steps_left := steps_left - 1) >= 0:
        budget.check()
        face = Face(problem, z, free, budget, balancer, tilt=tilt, hidden=hidden, smoothing=smoothing)
        size = _relative(face, first)
        length = np.abs(face.step).max(initial=0.0)
        if steady_left and _STEADY[0] * last_length < length < _STEADY[1] * last_length:
            steps_left = steps_left + 1
            steady_left = steady_left - 1
        last_length = length
        if face.solves and smoothing:
            z = problem.clip(z + face.step)
            smoothing = 0.0
            continue
        if face.solves and (not problem.pieces or size < _SAME_SLOPE) and _settle(face, first):
            return face
        z = face.z  # an attempt to settle has moved it
        balanced = face.balanced
        outside = face.outside
        pulled = face.pulled
        if problem.pieces:
            stalled = size > last_size / 2
            last_size = size
            if stalled and size < _SAME_SLOPE and np.isscalar(hidden):
                hidden = problem.roughness(z, np.abs(z) + first)
                continue
            right = np.where(free, np.abs(face.force), 0.0), np.where(free, face.terms, 0.0)
            step = problem.clip(z + face.step) - z
            share = (
                damped(problem, z, step, (face.force, face.slope @ step, right), 1.0)
                if size > _SAME_SLOPE and not outside.any()
                else 1.0
            )
            if share < 1 or not (
                outside.any() or pulled.any() or (stalled and not balanced and size < _SAME_SLOPE)
            ):
                z = problem.clip(z + share * face.step)
                continue
        if not balanced and tilt == 1 and problem.dual.any() and _tilt_helps(face):
            tilt = _TILT
            continue
        if (exchanges := exchanges - 1) < 0:
            break
        # Exchanging many at once is quick but can cycle. One at a time, in their order along the step, is safe.
        one_by_one = free.tobytes() in seen
        seen.add(free.tobytes())
        z, free = (
            _exchanged(face, one_by_one) if balanced or outside.any() or pulled.any() else _drifted(face)
        )
        last_size = np.inf
    return None


def _tilt_helps(face: Face) -> bool:
    """Whether what is left may be a weak constraint that went unseen, and no conflict between equations."""
    drift = face.inverse.null_part(face.units * face.left[face.free])
    block = face.inverse.matrix
    return bool(np.abs(block @ drift).max() > 1e3 * EPS * np.abs(drift).max())


def _relative(face: Face, first: np.ndarray) -> float:
    """The step beyond its noise, as a share of the point."""
    beyond = np.maximum(np.abs(face.step) - face.slack, 0.0)[face.free] / face.units
    reach = (np.abs(face.z) + np.abs(face.step) + 1e-9 * first)[face.free] / face.units
    return float(beyond.max(initial=0.0) / (reach.max(initial=0.0) or 1.0))


def _settle(face: Face, first: np.ndarray) -> bool:
    """Take the face's steps until they are noise, and say whether the point then solves the problem."""
    problem = face.problem
    for _ in range(4):
        z = _deflated(face, face.z + face.step)
        # An answer of 0, or one on a bound, should be exactly that.
        for target in (problem.lower, problem.upper, 0.0):
            z = np.where(face.free & (np.abs(z - target) <= face.slack / 10), target, z)
        face.move_to(problem.clip(z))
        if (np.abs(face.step) <= face.slack).all() or (
            not problem.pieces and _relative(face, first) < _ROUNDING_STEP
        ):
            return face.solves
    return face.solves and _relative(face, first) < _SETTLED


def _looks_inflated(face: Face) -> bool:
    problem = face.problem
    z = np.abs(face.z)
    primal = face.free & ~problem.dual
    from_multipliers = (problem.sizes @ (z * problem.dual))[primal]
    return bool(z[primal] @ from_multipliers > 30 * (z[primal] @ (face.terms[primal] - from_multipliers)))


def _deflated(face: Face, z: np.ndarray) -> np.ndarray:
    """Multipliers of dependent rows can be huge and cancel. Take that share out, as far as their signs allow."""
    dual = face.problem.dual[face.free]
    if not _looks_inflated(face):
        return z
    own = z[face.free] / face.units * dual
    idle = face.inverse.null_part(own)
    if not np.abs(idle * dual).max(initial=0.0) > 3 * np.abs((own - idle) * dual).max(initial=0.0):
        return z
    if np.abs(idle * ~dual).max() > _SAME * np.abs(idle).max():  # x would move with them
        return z
    move = np.zeros(len(z))
    move[face.free] = -face.units * np.where(dual & (np.abs(idle) > 1e-12 * np.abs(idle).max()), idle, 0.0)
    real = face.free | (np.abs(face.slope @ move) > _SAME * (abs(face.slope) @ np.abs(move)))
    return z + min(float(_first_events(face, z, face.left, move, real).min()), 1.0) * move


def _first_events(
    face: Face, z: np.ndarray, force: np.ndarray, step: np.ndarray, counted: np.ndarray
) -> np.ndarray:
    """For each counted coordinate, the multiple of `step` at which it meets a bound, or its bound lets go."""
    problem = face.problem
    inward = np.where(face.z <= problem.lower, 1.0, -1.0)
    room = np.where(face.free, np.where(step < 0, z - problem.lower, problem.upper - z), inward * force)
    closing = np.where(face.free, np.abs(step), -inward * (face.slope @ step))
    counted = counted & problem.movable & (closing > 0)
    return np.where(counted, np.maximum(room, 0.0) / np.where(counted, closing, 1.0), np.inf)


def _flipped(face: Face, z: np.ndarray, step: np.ndarray, flips: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    bound = np.where(step < 0, face.problem.lower, face.problem.upper)
    return face.problem.clip(np.where(flips & face.free, bound, z)), face.free ^ flips


def _exchanged(face: Face, one_by_one: bool) -> tuple[np.ndarray, np.ndarray]:
    wrong = face.outside | face.pulled
    events = np.where(
        face.pulled & (face.slope @ face.step == 0),
        0.0,
        _first_events(face, face.z, face.force, face.step, wrong),
    )
    events = np.where(wrong & np.isinf(events), 0.0, events)
    share = min(float(events.min()), 1.0)
    flips = events <= share * (1 + _SAME) if one_by_one and share < 1 else wrong
    return _flipped(face, face.z + share * face.step, face.step, flips)


def _drifted(face: Face) -> tuple[np.ndarray, np.ndarray]:
    """The equations conflict, so a force remains along directions that change nothing. Follow it to a bound."""
    z = face.z + face.step
    drift = np.zeros(len(face.z))
    balanced = -face.inverse.null_part(
        face.units * np.where(np.abs(face.left) > face.allowed / 10, face.left, 0.0)[face.free]
    )
    drift[face.free] = face.units * np.where(
        np.abs(balanced) > _NULL_NOISE * np.abs(balanced).max(), balanced, 0.0
    )
    real = face.free | (np.abs(face.slope @ drift) > _NULL_NOISE * (abs(face.slope) @ np.abs(drift)))
    events = _first_events(face, z, face.left, drift, real)
    # Conflicts in parts of the system that do not touch are each followed to their own first event.
    count, group = groups(face.slope, drift != 0, np.isfinite(events) | (drift != 0))
    shares = np.full(count, np.inf)
    np.minimum.at(shares, group, events)
    if np.isinf(shares).all():
        raise Breakdown
    share = np.where(np.isfinite(shares), shares, 0.0)[group]
    return _flipped(face, z + share * drift, drift, events <= share * (1 + _SAME))
