"""Why a step ends its run, as a code that a compiled loop can carry."""

import jax.numpy as jnp
from jax import lax

from .._base.arrays import EPS, Array, Flag, Scalar
from .._base.outcomes import Status
from .reports import RUNNING, code_of

# The name of the axis along which `jax.vmap` steps several runs at once.
ABREAST = "abreast"
# Beyond this, a run has diverged. Its square is still a float.
_HUGE = 1e100
# A run that fails after growing by this factor has diverged, whatever broke first.
_GROWN = 1e10
# At t = 0 no step is lost in rounding, until its own products underflow.
_SHORTEST = 1e-280


def size_of(x: Array) -> Array:
    """One pass over x that shows both growth and NaN."""
    return jnp.sum(jnp.abs(lax.stop_gradient(x)))


def failure_code(size: Array, size_before: Scalar, start: Array, inner_ok: Flag) -> Array:
    """For a step between points of these sizes. It is RUNNING if the step is sound."""
    code = jnp.where(jnp.isnan(size), code_of(Status.NOT_FINITE), code_of(Status.DIVERGED))
    code = jnp.where(inner_ok, code, code_of(Status.INNER_SOLVER_FAILED))
    code = jnp.where(size_before > _GROWN * (1 + size_of(start)), code_of(Status.DIVERGED), code)
    return jnp.where((size < _HUGE) & inner_ok, RUNNING, code)


def shared_failure_code(point: Array, inner_ok: Flag) -> Array:
    """For runs abreast, which all end where one fails. Each is then run alone, which finds the cause."""
    is_sound = (jnp.abs(point) < _HUGE / len(point)).all()
    return jnp.where(lax.pmin(is_sound, ABREAST) & inner_ok, RUNNING, code_of(Status.DIVERGED))


def has_collapsed(t: Array, h: Array) -> Array:
    """Whether a step of length h would be lost in the rounding of t."""
    return ~(h > 4 * EPS * t + _SHORTEST)


def unless_ended(code: Array, condition: Flag, status: Status) -> Array:
    """The first cause is the one that is reported."""
    return jnp.where((code == RUNNING) & condition, code_of(status), code)
