"""The resolvent of a convex quadratic on a set with a direct projection, by accelerated steps from a warm start.

The steps that it needs grow with the square root of the condition number, and not with the unknowns, as the cost of
Newton's method does. See Nesterov, "Introductory Lectures on Convex Optimization", section 2.2.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._base.arrays import EPS, Array, Flag, Scalar, largest
from .._linalg.sparse_resolvent import SparseDecomposition
from .momentum import accelerated
from .parts import Parts
from .traits import Domain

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
    # For Newton's method, where these steps would be too many.
    sparse: SparseDecomposition | None = None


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

    last = accelerated(
        lambda z: domain._project(z - gradient(z) / condition),
        warm,
        # The error is at most the condition number times this step.
        lambda z: _SETTLED * (largest(z) + largest(x) / condition),
        most_steps,
        momentum=(root - 1) / (root + 1),
    )
    return last.point, -gradient(last.point), last.has_settled
