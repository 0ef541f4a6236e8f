"""A way out of chattering, which befalls Rodas4 when the path runs closer to a kink than the tolerance.

Errors within the tolerance then toss the state from side to side, each step has the Jacobian of the wrong
one, and the steps stop growing. See Acary and Brogliato, "Numerical Methods for Nonsmooth Dynamical Systems".

So recent rejections are counted. After many, a few attempts get a far finer tolerance, which settles the state on
its own side. While those last, the count is minus the number that are left.
"""

import jax.numpy as jnp

from .._base.arrays import Array, Flag, Scalar

# A rejection adds 1 to the count, and an accepted step takes this off.
_RELIEF = 0.4
_MOST_REJECTIONS = 16.0
_FINE_ATTEMPTS = 40.0
_FINER = 1e4
_FINEST_RTOL = 1e-12


def caution(rejections: Scalar, rtol: Scalar) -> Array:
    """The factor on the error estimate."""
    return jnp.where(rejections < 0, jnp.clip(rtol / _FINEST_RTOL, 1.0, _FINER), 1.0)


def after_attempt(rejections: Scalar, accepted: Array, stiff: Flag) -> Array:
    """The next count. An explicit step has no Jacobian, so its rejections are no sign of chattering."""
    is_suspect = ~accepted & stiff
    counted = jnp.maximum(rejections + jnp.where(is_suspect, 1.0, -_RELIEF), 0.0)
    following = jnp.where(counted > _MOST_REJECTIONS, -_FINE_ATTEMPTS, counted)
    return jnp.where(rejections < 0, rejections + 1, following)
