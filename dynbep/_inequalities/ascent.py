"""The supremum of a concave function over a set, by proximal steps of growing length.

This one routine is behind conjugates, Fitzpatrick transforms and the support of opaque sets. Piecewise
linear data go to an exact solver first. Otherwise each step is a resolvent, so every closed form and inner
solver serves it, and its slope tells a finite supremum from an infinite one.

See Güler, "On the convergence of the proximal point algorithm for convex minimization".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import EPS, ROUNDING, TINY, Array, Scalar, norm, scrambled
from .._base.outcomes import SolverError
from .._jax.tiers import Tiered
from .._operators.parts import Parts
from .._operators.resolvent import resolve
from .._operators.traits import Domain
from . import polyhedra

_GROWTH = 30.0
_STEPS = 40
# Entries of a move below this share of its largest belong to coordinates that have settled.
_SETTLED = 1e-5
# A slope below this share of the pull is zero.
_NO_SLOPE = 1e-12
# A step that gains less than this share of the whole climb has settled.
_NO_GAIN = 1e-9


class Supremum(NamedTuple):
    value: float
    point: np.ndarray


@Tiered
def _proximal_step(cost: Parts, domain: Domain, y: Array, q: Array, step: Array) -> tuple[Array, Array]:
    """The next point, and the operator's slope there."""
    point = resolve(cost, domain, y, step, step * q).point
    direction = scrambled(len(y))
    slope = norm(jax.jvp(cost.single_valued, (point,), (direction,))[1])
    # A long enough step would take rounding errors for curvature.
    return point, jnp.maximum(slope, 1e-2 * cost.cancelled(direction)) / norm(direction)


@Tiered
def size_of_force(cost: Parts, y: Array) -> Array:
    return norm(cost.single_valued(y))


def maximize(
    cost: Parts,
    domain: Domain,
    q: np.ndarray,
    start: np.ndarray,
    value: Callable[[np.ndarray], Scalar],
    flat: float = 0.0,
) -> Supremum:
    """Maximise `value`, whose gradient at y is q − cost(y).

    A slope up to `flat`, or up to the rounding error of the gradient, counts as zero.
    """
    exact = polyhedra.maximum(cost, domain._constraints(len(q)), q, value) if cost.terms else None
    # An infinite supremum is left to the steps, which know the slope that counts as flat.
    if exact and (np.isfinite(exact[0]) or not flat):
        return Supremum(*exact)
    y, curvature = _climb(cost, domain, start, 0 * q, TINY)
    length = float(np.linalg.norm(y))
    length = length if length > 1e-100 else 1.0
    force = float(size_of_force(cost, y))
    pull = float(np.linalg.norm(q))
    if not np.isfinite(force):
        raise SolverError("The function to maximise is not finite at the start. Check its domain.")
    # A curvature that is infinite at the start, like that of |x|^1.5, says nothing of the way ahead.
    beside = y + 0.1 * length * scrambled(len(y), np)
    curvature = min(curvature, 1e3 * _climb(cost, domain, beside, 0 * q, TINY)[1])
    flat += ROUNDING * (force + pull + curvature * float(np.linalg.norm(y)))
    step = length / (max(force, pull, curvature * length) or 1.0)
    slopes: list[float] = []
    points = [y]

    def is_flat(slope: float, curvature: float, point: np.ndarray) -> bool:
        return bool(slope <= flat + _NO_SLOPE * pull + ROUNDING * curvature * np.linalg.norm(point))

    for _ in range(_STEPS):
        following, curvature = _climb(cost, domain, y, q, step)
        if not np.isfinite(following).all():
            if (top := _walk(cost, domain, y, q, step / _GROWTH, is_flat)) is not None:
                return Supremum(float(value(top)), top)
            break
        slopes.append(float(np.linalg.norm(following - y)) / step)
        y = following
        points.append(y)
        if is_flat(slopes[-1], curvature, y):
            return Supremum(float(value(y)), y)
        if (step * _GROWTH * curvature > 1e12 and len(points) > 3) or np.linalg.norm(y) > 1e30 * length:
            break
        step *= _GROWTH
    if len(points) < 4:
        raise SolverError("The inner solver failed while maximising. Check that the function is concave.")
    move = y - points[-2]
    stride = 1e6 * (length + np.linalg.norm(y))
    far = y + stride * move / np.linalg.norm(move)
    is_open = np.linalg.norm(domain.project(far) - far) < 0.1 * stride and not _turns_back(cost, y, move, q)
    return Supremum(_unfinished(value, points, slopes[-1] / slopes[-2] if is_open else 0.0), y)


def _unfinished(value: Callable[[np.ndarray], Scalar], points: list[np.ndarray], kept_slope: float) -> float:
    """The verdict on steps short of a flat top. The last kept this share of its slope, or 0 if the way is closed."""
    if kept_slope > 0.5:  # the values out there may be lost to rounding
        return np.inf
    first, before, last = (float(value(point)) for point in (points[0], *points[-2:]))
    if last - before <= _NO_GAIN * abs(last - first):
        return last
    if kept_slope > 2 / _GROWTH:
        return np.inf
    raise SolverError("The maximisation neither settled nor ran away. The data may be too ill-conditioned.")


def _walk(
    cost: Parts, domain: Domain, y: np.ndarray, q: np.ndarray, step: float, is_flat: Callable[..., bool]
) -> np.ndarray | None:
    """The top, if steps of one length reach it. They serve where the inner solver cannot take longer ones."""
    for _ in range(_STEPS):
        following, curvature = _climb(cost, domain, y, q, step)
        if not np.isfinite(following).all():
            return None
        if is_flat(np.linalg.norm(following - y) / step, curvature, following):
            return following
        y = following
    return None


@Tiered
def _push_back(cost: Parts, start: Array, points: Array, direction: Array, q: Array) -> Array:
    # A push that is there at the start comes from the entries left out of the direction, and not from curvature.
    already = jnp.maximum((cost.single_valued(start) - q) @ direction, 0.0)

    def at(y: Array) -> Array:
        force, change = jax.jvp(cost.single_valued, (y,), (y * scrambled(len(y)),))
        sizes = jnp.abs(force) + jnp.abs(change) + jnp.abs(q)
        terms = sizes @ jnp.abs(direction) + cost.cancelled(y) * norm(direction)
        return (force - q) @ direction > already + 1e3 * EPS * terms

    return jax.lax.map(at, points)


def _turns_back(cost: Parts, y: np.ndarray, move: np.ndarray, q: np.ndarray) -> bool:
    """Whether a curvature too weak for the steps to feel ends the climb further out, judged by its own terms."""
    direction = np.where(np.abs(move) > _SETTLED * np.abs(move).max(), move, 0.0)
    points = y + np.geomspace(1, 1e24, 13)[:, None] * direction
    return not cost.kinks and bool(np.asarray(_push_back(cost, y, points, direction, q)).any())


def _climb(cost: Parts, domain: Domain, y: Array, q: np.ndarray, step: float) -> tuple[np.ndarray, float]:
    point, curvature = _proximal_step(cost, domain, np.asarray(y), q, np.float64(step))
    return np.asarray(point), float(np.nan_to_num(curvature, posinf=0.0))
