"""For any problem: follow the solutions of f + εg towards ε = 0."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ..._inner.host.faces import Face
from ..._inner.host.lifting import on_set
from ..._inner.host.polish import polish
from ..._inner.host.single import first_solution
from ..._inner.parts import Parts
from ..._numerics.budget import Budget
from ..._numerics.factors import Breakdown
from ..._numerics.host_matrices import Balancer
from ..candidates import Candidate, Guess, Path
from ..judge.path import DEEP, STILL, leaves_nothing_open, lower_is_settling, path_length
from ..judge.ruling import CAUTION, ZERO_SHARE, is_inflated
from ..model import Model
from .runaway import rays

_METHOD = "extrapolation of the Tikhonov path"
_RATIO = 0.25
# Enough for 100 decades of ε, as between the two ends of an exponential.
_LONGEST = 170
# The extrapolation reads no further back than this.
_KEPT = 40
# The judge needs an unbroken stretch, and may reject the first points, which lie near kinks.
_SHORTEST = 8
# A path that begins with more noise than this share of x has begun too late to be extrapolated.
_QUIET = 1e-13
# A path that has grown by this factor is running away.
_RUNAWAY = 1e12
# Another start is taken if the lower level is less steep there by this factor.
_GENTLER = 1e-3
# A path that has shrunk to this share of its size has reached 0.
_VANISHED = 1e-18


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
    return 4 * float(model.posed.lower_size / model.posed.upper_size)


def _noise(face: Face, n: int) -> float:
    return float(np.linalg.norm(face.noise[:n]))


class _Follower:
    def __init__(self, model: Model, budget: Budget) -> None:
        self.model, self.budget, self.balancer = model, budget, Balancer()

    def point(self, epsilon: float, earlier: list[Face], start: np.ndarray) -> Face | None:
        self.budget.stage = f"the path at ε = {epsilon:.0e}"
        problem = self.model.regularized(epsilon)
        if not earlier:
            face = first_solution(problem, start, self.budget)
            # Far enough along a direction without end, rounding hides the force that pushes that way.
            return face if face and leaves_nothing_open(self.model, face) and not is_inflated(face) else None
        last = earlier[-1]
        guesses = [last.z]
        if len(earlier) > 1 and (earlier[-2].free == last.free).all():
            guesses.insert(0, last.z + _RATIO * (last.z - earlier[-2].z))
        for guess in guesses:
            if face := polish(problem.tuned(last.z), guess, last.free, self.budget, 6, self.balancer):
                return face
        return first_solution(problem, last.z, self.budget, patience=2)

    def gentle_start(self) -> np.ndarray:
        """An exponential can be huge at the start, and moderate where the upper level would have x."""
        model = self.model
        if model.lower.pieces and len(model.prices) and not model.is_split:
            # Off the domain's rows, the operator's slope says little of the scale at the answer.
            rows = dataclasses.replace(model.posed.statement.domain._constraints(model.n), curved=())
            flat = on_set(Parts(1.0, -model.start[: model.n]), rows, model.n, self.budget)
            if nearest := first_solution(flat, model.start[: flat.size], self.budget, patience=1):
                start = np.r_[nearest.z[: model.n], model.start[model.n :]]
                if np.isfinite(model.lower.force(start)).all():
                    return start
        if not model.lower.pieces or model.upper.pieces or not model.upper.matrix.diagonal().any():
            return model.start
        ideal = first_solution(
            model.only(model.upper, ~model.upper.dual), model.start, self.budget, patience=1
        )
        starts = [model.lower.clip(model.start), *([] if ideal is None or is_inflated(ideal) else [ideal.z])]
        steepness = np.nan_to_num(
            [np.median(model.lower.data_terms(z)[: model.n]) for z in starts], nan=np.inf
        )
        return starts[-1] if steepness[-1] < _GENTLER * steepness[0] else starts[0]

    def begin(self, start: np.ndarray) -> tuple[float, Face | None]:
        model, n, face = self.model, self.model.n, None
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
            epsilon, face = even, nearer
        for _ in range(8):
            if face is None or _noise(face, n) <= _QUIET * np.linalg.norm(face.z[:n]):
                break
            higher = self.point(1e4 * epsilon, [], face.z)
            if higher is None or _noise(higher, n) > _noise(face, n) / 10:
                break
            epsilon, face = 1e4 * epsilon, higher
        return epsilon, face


def propose(model: Model, budget: Budget) -> Iterator[Candidate]:
    follower, n = _Follower(model, budget), model.n
    epsilon, face = follower.begin(start := follower.gentle_start())
    if face is None:
        yield from rays(model, start, [], budget)
        return
    faces, points, deepest = [face], [face.z], epsilon
    first, noises = face, [_noise(face, n)]
    yield Guess(face.z, _METHOD)
    for _ in range(_LONGEST):
        if (face := follower.point(deepest * _RATIO, faces, model.start)) is None:
            break
        faces, deepest = [faces[-1], face], deepest * _RATIO
        points.append(face.z)
        yield Guess(face.z, _METHOD)
        sizes = [float(np.linalg.norm(each[:n])) for each in points]
        moves = np.linalg.norm(np.diff([each[:n] for each in points[-4:]], axis=0), axis=1)
        noises.append(noise := _noise(face, n))
        own = path_length(np.array(sizes), CAUTION * np.array(noises), first, n)
        still = len(points) >= _SHORTEST and (
            moves.max() <= max(STILL * sizes[-1] / 1e3, 3 * noise)
            or sizes[-1] < _VANISHED * max(sizes[-_KEPT:])
        )
        to_zero = sizes[-1] < max(sizes[-2] / 1.5, 10 * CAUTION * noise)
        length = max(ZERO_SHARE * own * to_zero, *sizes[-8:])
        if len(points) > 8 and (
            noise > 10 * DEEP * length or sizes[-1] > _RUNAWAY * max(sizes[-30:][:5]) > 0
        ):
            break
        if still and lower_is_settling(model, points, deepest, face.slack):
            break
    kept = points[-_KEPT:]
    yield Path(deepest / _RATIO ** (len(kept) - 1), _RATIO, kept, _METHOD)
    yield from rays(model, start, points, budget)
