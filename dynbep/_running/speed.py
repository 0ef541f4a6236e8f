"""A flow's velocity between the ends of a step, and whether the run has resolved it.

The field of a stiff flow, read at a computed point, is mostly that point's error times the stiffness. The slope
of the computed path is off by only that error over the step's length.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import EPS, Array, Scalar
from .._integrators.integrator import Span

# A path within e of the truth over a step h can have a slope that is off by 4e/h, as a parabola does.
_SLOPE_PER_ERROR = 4.0
# A speed that may be wrong by more than this share is not given.
_RESOLVED = 0.25
# With this factor, a decay by e over one step is not resolved, and any power of t in use is.
_PER_SQUARED_BEND = 1.5
# A path that is held to the tolerance is not further off than this many times that.
_TOLERANCES = 10.0
_THIRDS = np.linspace(0, 1, 4)


class Samples(NamedTuple):
    """A step's path at one time, and at the thirds of its length."""

    point: Array
    slope: Array
    at_thirds: Array


def sampled(path: Callable[[Array], Array], span: Span, t: Array) -> Samples:
    def with_slope(t: Array) -> tuple[Array, Array]:
        return jax.jvp(path, (t,), (jnp.ones_like(t),))

    # In one loop, so that the interpolation is compiled once.
    points, slopes = jax.lax.map(with_slope, jnp.append(span.t0 + span.length * _THIRDS, t))
    return Samples(point=points[-1], slope=slopes[-1], at_thirds=points[:-1])


class Motion(NamedTuple):
    """Two readings of a velocity."""

    field: Array
    slope: Array
    # How far `slope` may be off.
    doubt: Array


def slope_error(points: Array, slope: Array, error: Array, h: Array, rtol: Scalar, atol: Scalar) -> Array:
    """How far a `slope` in a step may be off, from the `points` at its thirds and its error estimate."""
    moves = points[1:] - points[:-1]
    # A path that is exactly at rest has no rounding error.
    rounding = EPS * _length(jnp.where((moves != 0).any(axis=0) | (slope != 0), points[-1], 0.0))
    # Below the tolerance nothing keeps a step short. An error estimate means little there if the slope changes much.
    bend = _length(moves[2] - moves[1]) + _length(moves[1] - moves[0])
    mean_move = _length(points[-1] - points[0]) / 3
    unresolved = _PER_SQUARED_BEND * bend**2 / (mean_move + 1e-300)
    tolerance = _length(atol + rtol * jnp.abs(points[-1]))
    return (
        _SLOPE_PER_ERROR * (_length(error) + rounding) + jnp.minimum(unresolved, _TOLERANCES * tolerance)
    ) / h


def _length(vector: Array) -> Array:
    return jnp.sqrt((vector * vector).sum())


def resolved(motion: Motion) -> tuple[Array, Array]:
    """The better reading of the velocity, and its norm or NaN."""
    doubt = motion.doubt
    # Where the flow is not stiff the two agree, and the field is then the more accurate.
    velocity = jnp.where(_length(motion.field - motion.slope) <= doubt, motion.field, motion.slope)
    speed = _length(velocity)
    return velocity, jnp.where(doubt <= _RESOLVED * speed, speed, np.nan)
