"""The resolvent of a convex quadratic on a set with a direct projection, by accelerated steps from a warm start.

The steps that it needs grow with the square root of the condition number, and not with the unknowns, as the cost of
Newton's method does. See Nesterov, "Introductory Lectures on Convex Optimization", section 2.2.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._base.arrays import EPS, Array, Count, Flag, Scalar, largest
from .parts import Parts
from .protocols import Domain

# With fewer unknowns, Newton's method is about as quick.
SIZE_FROM = 100
# The iteration ends once a step moves the point by less than this share of the data.
_SETTLED = 20 * EPS
# That takes at most about so many steps, times the root of the condition number.
_STEPS_PER_ROOT = 40
# Newton's method costs as much as this many steps for each unknown.
_NEWTON_COST = 2


class NormBound(NamedTuple):
    """It stands in for the decomposition of a symmetric matrix, which is of no use on a domain."""

    norm: Scalar


class _Descent(NamedTuple):
    point: Array
    ahead: Array
    steps: Count
    has_settled: Flag


def resolvent(parts: Parts, domain: Domain, x: Array, warm: Array) -> tuple[Array, Array, Flag]:
    """The point, its normal, and whether it settled. No step is taken where Newton's method would be cheaper."""
    assert parts.decomposed is not None
    weight, bound = parts.decomposed
    condition = 1 + weight * bound.norm + (0.0 if parts.diagonal is None else largest(parts.diagonal))
    root = jnp.sqrt(condition)
    needed = _STEPS_PER_ROOT * root
    most_steps = jnp.where(needed <= _NEWTON_COST * len(x), needed, 0.0)

    def gradient(z: Array) -> Array:
        return z - x + parts.forward(z)

    def descend(now: _Descent) -> _Descent:
        point = domain._project(now.ahead - gradient(now.ahead) / condition)
        return _Descent(
            point=point,
            ahead=point + (root - 1) / (root + 1) * (point - now.point),
            steps=now.steps + 1,
            # The error is at most the condition number times this step.
            has_settled=largest(point - now.ahead) <= _SETTLED * (largest(point) + largest(x) / condition),
        )

    first = _Descent(point=warm, ahead=warm, steps=0, has_settled=False)
    last = lax.while_loop(lambda now: ~now.has_settled & (now.steps < most_steps), descend, first)
    return last.point, -gradient(last.point), last.has_settled & jnp.isfinite(jnp.sum(last.point))
