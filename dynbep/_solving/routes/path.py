"""For any problem: follow the solutions of f + εg towards ε = 0."""

from collections.abc import Iterator

import numpy as np

from ..._inner.host.faces import Face
from ..._inner.host.polish import polish
from ..._inner.host.single import first_solution
from ..._numerics.budget import Budget
from ..._numerics.factors import Breakdown
from ..._numerics.host_matrices import Balancer
from ..candidates import Candidate, Guess, Path, PathPoint
from ..estimates.errors import CAUTION, ZERO_SHARE, errors_of, has_function, is_flat_to_rounding, reexamined
from ..estimates.path import DEEP, STILL, leaves_nothing_open, path_length
from ..model import Model
from .runaway import rays
from .starts import moderate_start, rounding_hides_data

_METHOD = "extrapolation of the Tikhonov path"
_RATIO = 0.25
# Enough for 100 decades of ε, as between the two ends of an exponential.
_LONGEST = 170
# The extrapolation reads no further back than this.
_KEPT = 40
# An extrapolation needs an unbroken stretch, and the first points may lie near kinks.
_SHORTEST = 8
# A path that begins with more noise than this share of x has begun too late to be extrapolated.
_QUIET = 1e-13
# A path that has grown by this factor is running away.
_RUNAWAY = 1e12
# A path at rest can move again, so it goes on, and is offered again after this many points.
_BETWEEN_OFFERS = 4
# A path that has shrunk to this share of its size has reached 0.
_VANISHED = 1e-18
# A path that runs away, however slowly, makes no move below this share of its longest.
_SETTLED = 1e-9
# A move of this many times the rounding error is the path's own.
_ABOVE_NOISE = 100.0


def _even_epsilon(model: Model, z: np.ndarray) -> float:
    """Where the two levels weigh about the same at z."""
    try:
        z = model.lower.clip(z)
        sizes = [each.linearized(z)[1:] for each in (model.lower, model.upper)]
    except Breakdown:
        return 1.0
    n = model.n
    for lower, upper in (
        [abs(slope).diagonal()[:n] for slope, _ in sizes],
        [terms[:n] for _, terms in sizes],
    ):
        if (both := (lower > 0) & (upper > 0)).any():
            return 4 * float(np.median(lower[both] / upper[both]))
    return 4 * float(model.scales.lower_size / model.scales.upper_size)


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
    moves = (
        np.linalg.norm(np.diff([z[:n] for z in points], axis=0), axis=1) if len(points) > _SHORTEST else None
    )
    return moves is not None and bool(moves[-1] < _SETTLED * moves.max())


class _Follower:
    def __init__(self, model: Model, budget: Budget) -> None:
        self.model = model
        self.budget = budget
        self.balancer = Balancer()

    def point(self, epsilon: float, earlier: list[Face], start: np.ndarray) -> Face | None:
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
        if len(earlier) > 1 and (earlier[-2].free == last.free).all():
            guesses.insert(0, last.z + _shrinkage(earlier) * (last.z - earlier[-2].z))
        for guess in guesses:
            if face := polish(problem.tuned(last.z), guess, last.free, self.budget, 6, self.balancer):
                return face
        return first_solution(problem, last.z, self.budget, patience=2)

    def begin(self, start: np.ndarray) -> tuple[float, Face | None]:
        model = self.model
        n = self.model.n
        face = None
        epsilon = _even_epsilon(model, start)
        # A large ε can be unbounded where a small one is not.
        for factor in (1.0, 1e8, 1e-3, 1e-6):
            if (face := self.point(factor * epsilon, [], start)) is not None:
                epsilon *= factor
                break
        for _ in range(4):
            if face is None or 1e-2 < (even := _even_epsilon(model, face.z)) / epsilon < 1e2:
                break
            if (nearer := self.point(even, [], np.where(model.lower.dual, 0.0, face.z))) is None:
                break
            epsilon = even
            face = nearer
        for _ in range(8):
            if face is None or _noise(face, n) <= _QUIET * np.linalg.norm(face.z[:n]):
                break
            higher = self.point(1e4 * epsilon, [], face.z)
            if higher is None or _noise(higher, n) > _noise(face, n) / 10:
                break
            epsilon = 1e4 * epsilon
            face = higher
        return epsilon, face


class _Stretch:
    """The latest unbroken run of points that can be extrapolated."""

    def __init__(self, model: Model, budget: Budget, first: Face) -> None:
        self.model = model
        self.budget = budget
        self.first = first
        self.balancer = Balancer()
        self.points: list[PathPoint] = []
        self.sizes: list[float] = []
        self.noises: list[float] = []
        self.lost_in_rounding = self.has_ended = False

    def add(self, face: Face, epsilon: float) -> None:
        n = self.model.n
        self.sizes.append(float(np.linalg.norm(face.z[:n])))
        self.noises.append(_noise(face, n))
        earlier = self.points[-_SHORTEST:][0].z if self.points else face.z
        if has_function(face):
            face = reexamined(face, self.budget, self.balancer, 1e-3 * np.abs(earlier))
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
        moves = np.linalg.norm(np.diff([each.z[: self.model.n] for each in self.points[-4:]], axis=0), axis=1)
        has_vanished = self.sizes[-1] < _VANISHED * max(self.sizes[-_KEPT:])
        return has_vanished or bool(moves.max() <= max(STILL * self.sizes[-1] / 1e3, 3 * self.noises[-1]))

    @property
    def is_spent(self) -> bool:
        """Whether a smaller ε would show nothing new."""
        sizes = self.sizes
        noise = self.noises[-1]
        if len(sizes) <= _SHORTEST:
            return False
        to_zero = sizes[-1] < max(sizes[-2] / 1.5, 10 * CAUTION * noise)
        length = max(ZERO_SHARE * self.length * to_zero, *sizes[-_SHORTEST:])
        runs_away = sizes[-1] > _RUNAWAY * max(sizes[-30:][:5]) > 0
        return self.has_ended or noise > 10 * DEEP * length or runs_away

    def offers(self) -> Iterator[Path]:
        if len(self.points) >= 4:
            yield Path(
                points=self.points, length=self.length, lost_in_rounding=self.lost_in_rounding, method=_METHOD
            )


def propose(model: Model, budget: Budget) -> Iterator[Candidate]:
    follower = _Follower(model, budget)
    start = moderate_start(model, budget)
    epsilon, face = follower.begin(start)
    faces: list[Face] = []
    points: list[np.ndarray] = []
    if face is not None:
        stretch = _Stretch(model, budget, face)
        offered = 0
        while face is not None and len(points) < _LONGEST:
            faces = [*faces[-2:], face]
            points.append(face.z)
            yield Guess(face.z, _METHOD)
            stretch.add(face, epsilon)
            if stretch.is_spent:
                break
            if stretch.is_at_rest and len(points) >= offered + _BETWEEN_OFFERS:
                offered = len(points)
                yield from stretch.offers()
            epsilon *= _RATIO
            face = follower.point(epsilon, faces, model.start)
        yield from stretch.offers()
    if not _has_settled(points, model.n):
        yield from rays(model, start, points, budget)
