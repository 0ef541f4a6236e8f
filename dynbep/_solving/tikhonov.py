"""The general route: follow the solutions of f + εg towards ε = 0, and extrapolate."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._inner import newton
from .._inner.parts import Parts
from .._inner.system import System
from .._numerics.arrays import EPS, Array, divide, norm, scrambled
from .._outcomes import Status
from .._problems.residuals import natural_residual
from ..sets._base import ConvexSet
from .extrapolation import limit_of
from .selection import Selection

_METHOD = "extrapolation of the Tikhonov path"
_RATIO = 0.25
_FIRST, _LAST = 4.0, 1e-45
_RUNAWAY = 1e13


class _Point(NamedTuple):
    x: Array
    upper_force: Array  # the element of A^g(x) in the optimality condition
    noise: Array
    ok: Array
    warm: newton.WarmStart


@jax.jit
def _proximal_step(
    lower: Parts, upper: Parts, domain: ConvexSet, x: Array, epsilon: Array, step: Array, warm: Any
) -> _Point:
    """The resolvent of step·(f/ε + g) at x."""
    parts = lower.scaled(step / epsilon) + upper.scaled(step)
    system, root, ok, warm = newton.solve(System.of(parts, domain, x), warm)
    z = system.project(root)[: len(x)]
    force = upper.forward(z) + upper.entropy_gradient(z)
    jumps = sum(jnp.max(weight) for weight in (upper.l1, upper.entropy) if weight is not None)
    if upper.l1 is not None:
        force += upper.l1 * system.signs(root)
    for (weight, _), gradient in zip(
        upper.distances, system.distance_gradients(root)[len(lower.distances) :], strict=True
    ):
        force += weight * gradient
    direction = scrambled(len(x))
    slope = norm(jax.jvp(lambda z: upper.single_valued(z), (z,), (direction,))[1]) / norm(direction)
    grip = jnp.where(slope > 0, slope, divide(norm(force) + jumps, norm(z), 1.0))
    # The residual is known only to rounding, and along the solution set only the upper level resists that.
    noise = 300 * EPS * system.magnitude(root) * (1 + divide(system.stiffness, step * grip, 1.0))
    return _Point(z, force, noise, ok, warm)


@jax.jit
def _finish(
    lower: Parts, upper: Parts, domain: ConvexSet, x: Array, near: Array, epsilon: Array
) -> tuple[Array, ...]:
    x = domain._project(x)
    if (lower + upper).entropy is not None:
        x = jnp.where((lower + upper).entropy > 0, jnp.maximum(x, 0.0), x)

    def residual(pair: tuple[Array, Array]) -> Array:
        return natural_residual(lower + upper.scaled(pair[1]), domain, pair[0], 1.0)

    residuals = jax.lax.map(residual, (jnp.stack([x, near]), jnp.stack([0.0, epsilon])))
    return x, upper.single_valued(x), residuals[0], residuals[1] / epsilon


def _is_strong(upper: Parts) -> bool:
    return any(weight is not None and np.min(weight) > 0 for weight in (upper.diagonal, upper.entropy))


@dataclass
class _Path:
    """The latest unbroken stretch of the path."""

    start_size: float
    points: list[_Point] = field(default_factory=list)
    epsilons: list[float] = field(default_factory=list)
    ran_away: bool = False
    at_rounding: bool = False

    @property
    def x(self) -> np.ndarray:
        return np.array([point.x for point in self.points])

    @property
    def length(self) -> float:
        """The answer's size, or a share of the path's if the answer is near zero."""
        sizes = np.linalg.norm(self.x, axis=1)
        return float(max(sizes[-1], 1e-3 * sizes.max(), 1e-6 * self.start_size)) or 1.0


class _Follower:
    def __init__(self, lower: Parts, upper: Parts, domain: ConvexSet, start: np.ndarray) -> None:
        self.data = jax.device_put(jax.tree.map(np.asarray, (lower, upper, domain)))
        self.strong, self.start, self.start_size = _is_strong(upper), start, float(np.linalg.norm(start))
        size = jax.eval_shape(lambda: System.of(lower + upper, domain, start).cold_start()).shape
        self.cold = newton.WarmStart(np.zeros(size), np.zeros(size), np.False_)
        # Warm starts at the last two values of ε, with their forces per unit step.
        self.history: list[newton.WarmStart] = []

    def point(self, epsilon: float, x: np.ndarray) -> _Point | None:
        """The solution of f + εg, by proximal steps from x. None if they run away."""
        # Without strong monotonicity the steps stay moderate, or rounding would move x among the solutions.
        step, last_move = 1e16 if self.strong else 30.0, np.inf
        earlier, warm = self.history[-1:], self.history[-1] if self.history else self.cold
        if len(self.history) == 2:  # forces go as a/ε + b
            warm = warm._replace(force=warm.force + (warm.force - self.history[0].force) / _RATIO)
        self.history, fled = [], False
        for _ in range(60):
            warm = warm._replace(force=warm.force * step)
            point = jax.tree.map(np.asarray, _proximal_step(*self.data, x, epsilon, step, warm))
            move, x = float(np.linalg.norm(point.x - x)), point.x
            # Towards an answer at the origin, the relative noise would shrink for ever.
            point = point._replace(noise=max(point.noise, 1e-17 * self.start_size))
            if np.linalg.norm(x) > _RUNAWAY * (1 + self.start_size) or (fled and not point.ok):
                break
            if not point.ok:
                return point
            fled = move > 3 * last_move and step > 1e4
            if fled and step > 1e9:
                break
            warm = point.warm._replace(force=point.warm.force / step)
            self.history = [*earlier, warm]
            if self.strong:
                return point
            if not fled and move <= point.noise * (30 if move > last_move / 2 else 0.1):
                return point._replace(noise=30 * point.noise)
            step, last_move = step * 10 if move > last_move / 3 else step, move
        else:
            return point._replace(ok=False)
        self.history = []
        return None

    def follow(self, tol: float) -> _Path:
        path, x, epsilon, failures = _Path(self.start_size), self.start, _FIRST, 0
        while epsilon > _LAST and failures < 3:
            point = self.point(epsilon, x)
            if point is None or not point.ok:
                if path.points and epsilon < 1e-6:
                    path.ran_away = point is None
                    break
                # A large ε can be unbounded where a small one is not.
                path, failures = (
                    _Path(self.start_size, ran_away=point is None),
                    failures + (point is not None),
                )
                if epsilon < 1e-7:
                    break
            else:
                path.points.append(point)
                path.epsilons.append(epsilon)
                x, path.ran_away = point.x, path.ran_away and len(path.points) < 6
                path.at_rounding = point.noise > 1e-2 * path.length
                if path.at_rounding or (
                    epsilon < 1e-16 and self.limit(path).error < 1e-3 * tol * path.length
                ):
                    break
            epsilon *= _RATIO
        return path

    @staticmethod
    def limit(path: _Path) -> Any:
        return limit_of(path.x, np.array([point.noise for point in path.points]), _RATIO)


def _recedes(path: _Path) -> bool:
    """Whether the path keeps moving outwards without slowing down."""
    sizes = np.array(
        [size for point in path.points if point.noise < 1e-5 * (size := np.linalg.norm(point.x))]
    )
    if len(sizes) < 8:
        return path.ran_away
    growth = np.diff(sizes[-7:])
    # A path that has only just left a plateau also speeds up, but has not gone far.
    far = growth[-1] < 2 * growth[0] or sizes[-1] > 100 * sizes[:4].max()
    return bool((growth > 0).all() and growth[-1] > max(0.7 * growth[0], 1e-3 * sizes[-1]) and far)


def select(lower: Parts, upper: Parts, domain: ConvexSet, start: np.ndarray, tol: float) -> Selection:
    """Both levels come scaled to a size of about 1."""
    follower = _Follower(lower, upper, domain, start)
    path = follower.follow(tol)
    unknown = np.full(len(start), np.nan)
    settled = bool(path.points) and follower.limit(path).error < max(tol, 1e-7) * path.length
    if not settled and (_recedes(path) or path.ran_away):
        # Is it the lower level? Then the path recedes for the simplest upper level too.
        plain = path if follower.strong else _Follower(lower, Parts(1.0, -start), domain, start).follow(tol)
        if _recedes(plain):
            return Selection(Status.NO_SOLUTION, unknown, unknown, _METHOD)
        if not follower.strong and plain.points:
            return Selection(Status.UNBOUNDED, plain.x[-1], unknown, _METHOD)
    if not path.points:
        return Selection(Status.INNER_SOLVER_FAILED, unknown, unknown, _METHOD)
    weights, error, last = follower.limit(path)
    near, epsilon = path.points[last], path.epsilons[last]
    estimate = near.x + weights @ (path.x - near.x)
    x, force, lower_residual, upper_residual = map(
        np.asarray, _finish(*follower.data, estimate, near.x, epsilon)
    )
    if not upper.smooth:
        force = weights @ np.array([point.upper_force for point in path.points])
        if upper.entropy is not None:
            force = np.where((np.asarray(upper.entropy) > 0) & (near.x < 1e-200), -np.inf, force)
    length = path.length
    # A path that broke off early may have had further to go, unless its limit solves the lower level exactly.
    complete = path.at_rounding or path.epsilons[-1] < 1e-10 or lower_residual <= 100 * EPS * length
    status = Status.CONVERGED if complete and np.isfinite(x).all() else Status.INACCURATE
    error = max(error, float(np.linalg.norm(x - estimate)), float(lower_residual))
    return Selection(
        status,
        x,
        0.0 - force,
        _METHOD,
        error,
        length,
        float(lower_residual) / length,
        float(upper_residual) / length,
    )
