"""From a point near a solution to one at rounding level: Newton steps, and exchanges of active bounds.

Exchanging every wrong bound at once is the primal-dual active-set method: Hintermüller, Ito and Kunisch, "The
primal-dual active set strategy as a semismooth Newton method". Where that cycles, bounds are exchanged singly by a
ratio test, as in Nocedal and Wright, "Numerical Optimization", chapter 16.
"""

import numpy as np

from .._base.arrays import EPS
from .._base.budget import Budget
from .._linalg.factors import Breakdown
from .._linalg.host_matrices import Balancer, groups
from .damping import LinearModel, damped
from .faces import Face
from .inequality import Guess, Inequality
from .pieces import SmoothPiece

# Constraints count for this much more than curvature when a face seems to have no solution. It resolves
# constraints with a condition number of up to 1e8, whose square would be lost.
_CONSTRAINT_WEIGHT = 300.0
_NEWTON_STEPS = 42
# An affine problem needs a pass for each exchange, one to reweigh its constraints, and one to settle.
_AFFINE_STEPS = 2
# At a multiple root Newton's method converges linearly, at a rate in this range. So many such steps are not counted.
_LINEAR_RATES = (0.6, 0.9)
_LINEAR_STEPS = 200
# Once a step is this small a share of the point, the Jacobian has not changed.
_SAME_SLOPE = 1e-5
# Too small to smooth anything, but any smoothing lets a piece reuse an earlier Jacobian.
_TOKEN_SMOOTHING = 1e-100
# A point that tends to 0 is measured against this share of the start, or no step would ever be small beside it.
_START_SHARE = 1e-9
# Steps of iterative refinement with one set of factors.
_REFINEMENTS = 4
# A step below this share of the point changes nothing.
_ROUNDING_STEP = 1e-15
# Steps that no longer shrink are accepted below this share of the point.
_SETTLED = 1e-13
# Entries of a null direction below this share of its largest come from the shift in the factors.
_NULL_NOISE = 1e-7
# The same for a null part that dwarfs the rest of its vector, and so is known better.
_LARGE_NULL_NOISE = 1e-12
# Ratios, or terms that cancel, are equal within this share.
_SAME = 1e-9
# Multipliers are suspected of cancelling once their terms are this many times the data's. They are reduced if their
# part in the null space is the second number of times the rest.
_INFLATED = 30
_MOSTLY_NULL = 3


def polish(
    problem: Inequality,
    z: np.ndarray,
    free: np.ndarray,
    budget: Budget,
    exchanges: int,
    balancer: Balancer | None = None,
    steps: int = _NEWTON_STEPS,
) -> Face | None:
    """The face of a solution near z, whose coordinates are on a bound unless `free`. None if none was found.

    A nonlinear problem gets up to `steps` Newton steps besides its exchanges.
    """
    try:
        free = (free & problem.movable) | (problem.has_barrier & (z < problem.upper))
        return _Search(problem, Guess(z=problem.clip(z), free=free), exchanges, steps).run(
            budget, balancer or Balancer()
        )
    except Breakdown:
        return None


class _Search:
    """The current guess, what has been tried, and how many tries are left."""

    def __init__(self, problem: Inequality, guess: Guess, exchanges: int, steps: int) -> None:
        self.problem = problem
        self.z, self.free = guess
        self.start_sizes = np.abs(guess.z)
        self.visited: set[bytes] = set()
        self.constraint_weight = 1.0
        # The terms that cancel unseen inside the pieces. They are measured only if the steps stall.
        self.hidden: np.ndarray | None = None
        # Until the right bounds are found, a Jacobian that is costly to form may be an earlier one.
        self.reuses_jacobian = any(
            isinstance(each, SmoothPiece) and each.is_costly for _, each in problem.pieces
        )
        self.exchanges_left = exchanges
        self.steps_left = exchanges + (steps if problem.pieces else _AFFINE_STEPS)
        is_patient = steps == _NEWTON_STEPS and bool(problem.pieces) and not self.reuses_jacobian
        self.linear_steps_left = _LINEAR_STEPS if is_patient else 0
        self.last_relative_step = np.inf
        self.last_length = np.inf

    def run(self, budget: Budget, balancer: Balancer) -> Face | None:
        while self.steps_left > 0:
            budget.check()
            face = Face(
                self.problem,
                self.z,
                self.free,
                budget,
                balancer,
                constraint_weight=self.constraint_weight,
                hidden=0.0 if self.hidden is None else self.hidden,
                smoothing=_TOKEN_SMOOTHING if self.reuses_jacobian else 0.0,
            )
            relative_step = _relative_step(face, self.start_sizes)
            self._count_step(face)
            if face.solves and self.reuses_jacobian:
                # The bounds are right. Confirm the point with a Jacobian of its own.
                self.z = self.problem.clip(self.z + face.step)
                self.reuses_jacobian = False
                continue
            is_linear_here = not self.problem.pieces or relative_step < _SAME_SLOPE
            if face.solves and is_linear_here and _settle(face, self.start_sizes):
                return face
            self.z = face.z  # an attempt to settle has moved it
            if self.problem.pieces and self._continue_newton(face, relative_step):
                continue
            if self._may_miss_a_constraint(face):
                self.constraint_weight = _CONSTRAINT_WEIGHT
                continue
            if self.exchanges_left <= 0:
                break
            self._change_face(face)
        return None

    def _count_step(self, face: Face) -> None:
        length = np.abs(face.step).max(initial=0.0)
        fastest, slowest = _LINEAR_RATES
        converges_linearly = fastest * self.last_length < length < slowest * self.last_length
        if converges_linearly and self.linear_steps_left:
            self.linear_steps_left -= 1
        else:
            self.steps_left -= 1
        self.last_length = length

    def _continue_newton(self, face: Face, relative_step: float) -> bool:
        """Go on with Newton's method on this face of a nonlinear problem. False if the face has to change."""
        is_stalled = self.last_relative_step / 2 < relative_step < _SAME_SLOPE
        self.last_relative_step = relative_step
        if is_stalled and self.hidden is None:
            # The pieces may round more coarsely than their values show.
            self.hidden = self.problem.roughness(self.z, np.abs(self.z) + self.start_sizes)
            return True
        leaves_box = face.outside.any()
        share = _damped_share(face) if relative_step > _SAME_SLOPE and not leaves_box else 1.0
        is_wrong_face = leaves_box or face.pulled.any() or (is_stalled and not face.is_consistent)
        # What the linear model says of the bounds counts only if it holds over the whole step.
        if share == 1 and is_wrong_face:
            return False
        self.z = self.problem.clip(self.z + share * face.step)
        return True

    def _may_miss_a_constraint(self, face: Face) -> bool:
        """Whether what is left may be a weak constraint that went unseen, and no conflict between equations."""
        if face.is_consistent or self.constraint_weight > 1 or not self.problem.dual.any():
            return False
        direction = face.inverse.null_part(face.units * face.left[face.free])
        # A true null direction has an image of a few roundings.
        image = face.inverse.matrix @ direction
        return bool(np.abs(image).max() > 1e3 * EPS * np.abs(direction).max())

    def _change_face(self, face: Face) -> None:
        self.exchanges_left -= 1
        # Exchanging many at once is quick but can cycle. One at a time, in their order along the step, is safe.
        has_cycled = self.free.tobytes() in self.visited
        self.visited.add(self.free.tobytes())
        if face.is_consistent or face.outside.any() or face.pulled.any():
            self.z, self.free = _exchange_bounds(face, singly=has_cycled)
        else:
            self.z, self.free = _follow_null_direction(face)
        self.last_relative_step = np.inf


def _damped_share(face: Face) -> float:
    step = face.problem.clip(face.z + face.step) - face.z
    model = LinearModel(
        force=face.force,
        change=face.slope @ step,
        residual=np.where(face.free, np.abs(face.force), 0.0),
        terms=np.where(face.free, face.terms, 0.0),
    )
    return damped(face.problem, face.z, step, model, longest=1.0)


def _relative_step(face: Face, start_sizes: np.ndarray) -> float:
    """The step beyond its noise, as a share of the point."""
    beyond_noise = np.maximum(np.abs(face.step) - face.slack, 0.0)[face.free] / face.units
    sizes = (np.abs(face.z) + np.abs(face.step) + _START_SHARE * start_sizes)[face.free] / face.units
    return float(beyond_noise.max(initial=0.0) / (sizes.max(initial=0.0) or 1.0))


def _settle(face: Face, start_sizes: np.ndarray) -> bool:
    """Take the face's steps until they are noise, and say whether the point then solves the problem."""
    problem = face.problem
    for _ in range(_REFINEMENTS):
        z = _with_smaller_multipliers(face, face.z + face.step)
        # An answer of 0, or one on a bound, should be exactly that.
        for target in (problem.lower, problem.upper, 0.0):
            z = np.where(face.free & (np.abs(z - target) <= face.slack / 10), target, z)
        face.move_to(problem.clip(z))
        if (np.abs(face.step) <= face.slack).all():
            return face.solves
        if not problem.pieces and _relative_step(face, start_sizes) < _ROUNDING_STEP:
            return face.solves
    return face.solves and _relative_step(face, start_sizes) < _SETTLED


def _multipliers_dominate(face: Face) -> bool:
    problem = face.problem
    z = np.abs(face.z)
    primal = face.free & ~problem.dual
    from_multipliers = (problem.sizes @ (z * problem.dual))[primal]
    from_data = face.terms[primal] - from_multipliers
    return bool(z[primal] @ from_multipliers > _INFLATED * (z[primal] @ from_data))


def _with_smaller_multipliers(face: Face, z: np.ndarray) -> np.ndarray:
    """Multipliers of dependent rows can be huge and cancel. Take that share out, as far as their signs allow."""
    if not _multipliers_dominate(face):
        return z
    dual = face.problem.dual[face.free]
    multipliers = z[face.free] / face.units * dual
    null_part = face.inverse.null_part(multipliers)
    cancelling = np.abs(null_part * dual).max(initial=0.0)
    acting = np.abs((multipliers - null_part) * dual).max(initial=0.0)
    if not cancelling > _MOSTLY_NULL * acting:
        return z
    largest = np.abs(null_part).max()
    if np.abs(null_part * ~dual).max() > _SAME * largest:  # x would move with them
        return z
    is_reduced = dual & (np.abs(null_part) > _LARGE_NULL_NOISE * largest)
    move = np.zeros(len(z))
    move[face.free] = -face.units * np.where(is_reduced, null_part, 0.0)
    ratios = _ratios(face, z, face.left, move, counted=_affected(face, move, _SAME))
    return z + min(float(ratios.min()), 1.0) * move


def _affected(face: Face, move: np.ndarray, rounding: float) -> np.ndarray:
    """The free coordinates, and those whose force the move changes by more than this share of its terms."""
    return face.free | (np.abs(face.slope @ move) > rounding * (abs(face.slope) @ np.abs(move)))


def _ratios(
    face: Face, z: np.ndarray, force: np.ndarray, step: np.ndarray, counted: np.ndarray
) -> np.ndarray:
    """The ratio test: the multiple of `step` at which each counted coordinate meets a bound, or its bound lets go."""
    problem = face.problem
    inward = np.where(face.z <= problem.lower, 1.0, -1.0)
    # A free coordinate uses up its distance to a bound, and a held one the force that holds it.
    distance = np.where(step < 0, z - problem.lower, problem.upper - z)
    room = np.where(face.free, distance, inward * force)
    rate = np.where(face.free, np.abs(step), -inward * (face.slope @ step))
    counted = counted & problem.movable & (rate > 0)
    return np.where(counted, np.maximum(room, 0.0) / np.where(counted, rate, 1.0), np.inf)


def _flipped(face: Face, z: np.ndarray, step: np.ndarray, flips: np.ndarray) -> Guess:
    """Of the `flips`, the free ones go to the bound that the step heads for, and the held ones are freed."""
    bound = np.where(step < 0, face.problem.lower, face.problem.upper)
    return Guess(z=face.problem.clip(np.where(flips & face.free, bound, z)), free=face.free ^ flips)


def _exchange_bounds(face: Face, singly: bool) -> Guess:
    """Step as far as the first wrong bound. Then exchange that one and its ties, or else all the wrong ones."""
    wrong = face.outside | face.pulled
    ratios = _ratios(face, face.z, face.force, face.step, counted=wrong)
    # What the step does not make wrong was wrong from its start.
    ratios = np.where(wrong & np.isinf(ratios), 0.0, ratios)
    share = min(float(ratios.min()), 1.0)
    flips = ratios <= share * (1 + _SAME) if singly and share < 1 else wrong
    return _flipped(face, face.z + share * face.step, face.step, flips)


def _follow_null_direction(face: Face) -> Guess:
    """The equations conflict, so a force remains along directions that change nothing. Follow it to a bound."""
    z = face.z + face.step
    remaining = np.where(np.abs(face.left) > face.allowed / 10, face.left, 0.0)
    null_part = -face.inverse.null_part(face.units * remaining[face.free])
    is_significant = np.abs(null_part) > _NULL_NOISE * np.abs(null_part).max()
    direction = np.zeros(len(z))
    direction[face.free] = face.units * np.where(is_significant, null_part, 0.0)
    ratios = _ratios(face, z, face.left, direction, counted=_affected(face, direction, _NULL_NOISE))
    # Conflicts in parts of the system that do not touch are each followed to their own first bound.
    moves = direction != 0
    count, group = groups(face.slope, moves, np.isfinite(ratios) | moves)
    shares = np.full(count, np.inf)
    np.minimum.at(shares, group, ratios)
    if np.isinf(shares).all():
        raise Breakdown
    share = np.where(np.isfinite(shares), shares, 0.0)[group]
    return _flipped(face, z + share * direction, direction, ratios <= share * (1 + _SAME))
