"""For any problem: follow the solutions of f + εg towards ε = 0.

They are the Tikhonov trajectory (Facchinei and Pang, Finite-Dimensional Variational Inequalities and Complementarity
Problems, chapter 12). It is followed by predictor and corrector steps (Allgower and Georg, Introduction to Numerical
Continuation Methods).
"""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from ..._base.budget import Budget
from ..._inequalities.faces import Face
from ..._inequalities.polish import polish
from ..._inequalities.single import first_solution
from ..._linalg.factors import Breakdown
from ..._linalg.host_matrices import Balancer
from ..candidates import Candidate, FollowedPath, Guess, PathPoint
from ..estimates.errors import (
    CAUTION,
    CLEAR,
    ZERO_SHARE,
    errors_of,
    has_function,
    is_flat_to_rounding,
    reexamined,
)
from ..estimates.path import DEEP, STILL, leaves_nothing_open, path_length
from ..model import Model
from .recession import rays
from .starts import moderate_start, rounding_hides_data

_METHOD = "extrapolation of the Tikhonov path"
# Each ε is this share of the one before.
_RATIO = 0.25
# Enough for 100 decades of ε, as between the two ends of an exponential.
_LONGEST = 170
# The extrapolation reads no further back than this.
_KEPT = 40
# An extrapolation needs an unbroken stretch, and the first points may lie near kinks.
_SHORTEST = 8
# A path that begins with more noise than this share of x has begun too late to be extrapolated.
_QUIET = 1e-13
# A path that has grown by this factor is diverging.
_DIVERGENCE = 1e12
# A path at rest can move again, so it goes on, and is offered again after this many points.
_BETWEEN_OFFERS = 4
# A path that has shrunk to this share of its size has reached 0.
_VANISHED = 1e-18
# A path that diverges, however slowly, makes no move below this share of its longest.
_SETTLED = 1e-9
# A move of this many times the rounding error is the path's own.
_ABOVE_NOISE = 100.0
# An extrapolation and its error need this many points.
_FEWEST = 4
# A prediction is given up if it needs more than this many exchanges of bounds.
_EXCHANGES = 6
# The multiples of the even ε at which a first point is tried. A large ε can be unbounded where a small one is not.
_FIRST_FACTORS = (1.0, 1e8, 1e-3, 1e-6)
# The first ε is near enough to the even one within this factor.
_EVEN_ENOUGH = 1e2
# A noisy first point is tried again with this many times its ε, which must divide the noise by the second number.
_BACK_UP = 1e4
_QUIETER = 10.0
# A user's function is probed for rounding over this share of an earlier point, too, since x may be on its way to 0.
_EARLIER_SHARE = 1e-3
# The route asks a path to be this many times stiller than its estimate will, so that no offer is wasted.
_STILLER = 1e3
# A path that shrinks by this factor at a step is on its way to 0.
_SHRINKING = 1.5


def _even_epsilon(model: Model, z: np.ndarray) -> float:
    """One step before the ε at which the two levels weigh about the same at z."""
    try:
        z = model.lower.clip(z)
        _, lower_slope, lower_terms = model.lower.linearized(z)
        _, upper_slope, upper_terms = model.upper.linearized(z)
    except Breakdown:
        return 1.0
    n = model.n
    # The best measure that both levels have: their curvatures, their forces, or their sizes over the whole domain.
    curvatures = (abs(lower_slope).diagonal()[:n], abs(upper_slope).diagonal()[:n])
    for lower, upper in (curvatures, (lower_terms[:n], upper_terms[:n])):
        both = (lower > 0) & (upper > 0)
        if both.any():
            return float(np.median(lower[both] / upper[both])) / _RATIO
    return float(model.scales.lower_size / model.scales.upper_size) / _RATIO


def _moves(points: list[np.ndarray], n: int) -> np.ndarray:
    """The distance in x from each point to the next."""
    return np.linalg.norm(np.diff([z[:n] for z in points], axis=0), axis=1)


def _noise(face: Face, n: int) -> float:
    return float(np.linalg.norm(face.noise[:n]))


def _shrinkage(earlier: list[Face]) -> np.ndarray | float:
    """The next move over the last. Where a level is flat, a coordinate moves as a power of ε other than the first."""
    if len(earlier) < 3 or (earlier[-3].free != earlier[-1].free).any():
        return _RATIO
    before, last = np.diff([each.z for each in earlier[-3:]], axis=0)
    ratios = last / before
    # A ratio that only rounding sets apart from ε's own would feed that rounding back into the path.
    is_resolved = np.abs(last - _RATIO * before) > _ABOVE_NOISE * CAUTION * earlier[-1].noise
    return np.where(is_resolved & (ratios > 0) & (ratios < 1), ratios, _RATIO)


def _has_settled(points: list[np.ndarray], n: int) -> bool:
    """Then the levels have a solution, or all but one, and no direction without end is worth a search."""
    if len(points) <= _SHORTEST:
        return False
    moves = _moves(points, n)
    return bool(moves[-1] < _SETTLED * moves.max())


class _First(NamedTuple):
    epsilon: float
    face: Face


class _Follower:
    """Solves for the points of the path."""

    def __init__(self, model: Model, budget: Budget) -> None:
        self.model = model
        self.budget = budget
        self.balancer = Balancer()

    def point(self, epsilon: float, earlier: list[Face], start: np.ndarray) -> Face | None:
        """The point at ε, from the `earlier` ones, or from `start` if there are none."""
        self.budget.stage = f"the path at ε = {epsilon:.0e}"
        problem = self.model.regularized(epsilon)
        if not earlier:
            face = first_solution(problem, start, self.budget)
            # Far enough along a direction without end, rounding hides the force that pushes that way.
            return (
                face
                if face and leaves_nothing_open(self.model, face) and not rounding_hides_data(face)
                else None
            )
        last = earlier[-1]
        guesses = [last.z]
        if len(earlier) > 1 and (earlier[-2].free == last.free).all():  # a secant predicts only within a face
            guesses.insert(0, last.z + _shrinkage(earlier) * (last.z - earlier[-2].z))
        for guess in guesses:
            if face := polish(
                problem.tuned(last.z), guess, last.free, self.budget, _EXCHANGES, self.balancer
            ):
                return face
        return first_solution(problem, last.z, self.budget, patience=2)

    def begin(self, start: np.ndarray) -> _First | None:
        """A first point at which both levels count, and rounding does not."""
        even = _even_epsilon(self.model, start)
        for factor in _FIRST_FACTORS:
            face = self.point(factor * even, [], start)
            if face is not None:
                first = self._evened(_First(epsilon=factor * even, face=face))
                return self._quietened(first)
        return None

    def _evened(self, first: _First) -> _First:
        """The levels may weigh very differently at the point than they did at the start."""
        for _ in range(4):
            even = _even_epsilon(self.model, first.face.z)
            if 1 / _EVEN_ENOUGH < even / first.epsilon < _EVEN_ENOUGH:
                break
            without_multipliers = np.where(self.model.lower.dual, 0.0, first.face.z)
            face = self.point(even, [], without_multipliers)
            if face is None:
                break
            first = _First(epsilon=even, face=face)
        return first

    def _quietened(self, first: _First) -> _First:
        """Go back up the path for as long as that lessens the effect of rounding."""
        n = self.model.n
        for _ in range(8):
            noise = _noise(first.face, n)
            if noise <= _QUIET * np.linalg.norm(first.face.z[:n]):
                break
            epsilon = _BACK_UP * first.epsilon
            face = self.point(epsilon, [], first.face.z)
            if face is None or _noise(face, n) > noise / _QUIETER:
                break
            first = _First(epsilon=epsilon, face=face)
        return first


class _Stretch:
    """The latest unbroken run of points that can be extrapolated."""

    def __init__(self, model: Model, budget: Budget, first: Face) -> None:
        self.model = model
        self.budget = budget
        self.first = first
        self.balancer = Balancer()
        self.points: list[PathPoint] = []
        # ‖x‖ and the effect of rounding on it, at every point since the first.
        self.sizes: list[float] = []
        self.noises: list[float] = []
        self.lost_in_rounding = False
        self.has_ended = False

    def add(self, face: Face, epsilon: float) -> None:
        n = self.model.n
        self.sizes.append(float(np.linalg.norm(face.z[:n])))
        self.noises.append(_noise(face, n))
        earlier = self.points[-_SHORTEST:][0].z if self.points else face.z
        if has_function(face):
            face = reexamined(face, self.budget, self.balancer, _EARLIER_SHARE * np.abs(earlier))
        self.lost_in_rounding = face.solves and not leaves_nothing_open(self.model, face)
        if face.solves and not self.lost_in_rounding and not is_flat_to_rounding(face):
            point = PathPoint(z=face.z, epsilon=epsilon, free=face.free, errors=errors_of(face))
            self.points = [*self.points[1 - _KEPT :], point]
        elif len(self.points) > _SHORTEST:
            self.has_ended = True
        else:
            self.points = []

    @property
    def length(self) -> float:
        return path_length(np.array(self.sizes), CAUTION * np.array(self.noises), self.first, self.model.n)

    @property
    def is_at_rest(self) -> bool:
        if len(self.points) < _SHORTEST:
            return False
        size = self.sizes[-1]
        has_vanished = size < _VANISHED * max(self.sizes[-_KEPT:])
        moves = _moves([each.z for each in self.points[-_FEWEST:]], self.model.n)
        negligible = max(STILL * size / _STILLER, CAUTION * self.noises[-1])
        return has_vanished or bool(moves.max() <= negligible)

    @property
    def is_spent(self) -> bool:
        """Whether a smaller ε would show nothing new."""
        sizes = self.sizes
        noise = self.noises[-1]
        if len(sizes) <= _SHORTEST:
            return False
        length = max(sizes[-_SHORTEST:])
        tends_to_zero = sizes[-1] < max(sizes[-2] / _SHRINKING, CLEAR * CAUTION * noise)
        if tends_to_zero:
            length = max(ZERO_SHARE * self.length, length)
        # It goes a decade deeper than the estimate asks, to have points that could contradict the limit.
        reached_rounding = noise > 10 * DEEP * length
        size_long_ago = max(sizes[-30:][:5])  # 15 to 17 decades of ε
        diverges = sizes[-1] > _DIVERGENCE * size_long_ago > 0
        return self.has_ended or reached_rounding or diverges

    def offers(self) -> Iterator[FollowedPath]:
        if len(self.points) >= _FEWEST:
            yield FollowedPath(
                points=self.points, length=self.length, lost_in_rounding=self.lost_in_rounding, method=_METHOD
            )


def propose(model: Model, budget: Budget) -> Iterator[Candidate]:
    start = moderate_start(model, budget)
    points = yield from _follow(model, start, budget)
    if not _has_settled(points, model.n):
        yield from rays(model, start, points, budget)


def _follow(model: Model, start: np.ndarray, budget: Budget) -> Generator[Candidate, None, list[np.ndarray]]:
    """Offer the path whenever it is at rest, and at its end. The result is all of its points."""
    follower = _Follower(model, budget)
    first = follower.begin(start)
    if first is None:
        return []
    stretch = _Stretch(model, budget, first.face)
    epsilon = first.epsilon
    face: Face | None = first.face
    recent: list[Face] = []
    points: list[np.ndarray] = []
    offered_at = 0
    while face is not None and len(points) < _LONGEST:
        recent = [*recent[-2:], face]
        points.append(face.z)
        yield Guess(point=face.z, method=_METHOD)
        stretch.add(face, epsilon)
        if stretch.is_spent:
            break
        if stretch.is_at_rest and len(points) >= offered_at + _BETWEEN_OFFERS:
            offered_at = len(points)
            yield from stretch.offers()
        epsilon *= _RATIO
        face = follower.point(epsilon, recent, model.start)
    yield from stretch.offers()
    return points
