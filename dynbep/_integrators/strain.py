"""A way out for Rodas4 when the path runs closer to a kink than the tolerance.

Errors within the tolerance then toss the state from side to side, each step has the Jacobian of the wrong
one, and the steps stop growing. So after a long stretch with many rejections, a few attempts get a far finer
tolerance, which settles the state on its own side. The strain is negative while they last.
"""

import jax.numpy as jnp

from .._numerics.arrays import Array

# A rejection adds 1 to the strain, and an accepted step takes this off.
_RELIEF = 0.4
_MOST = 16.0
_FINE_ATTEMPTS = 40.0
_FINER = 1e4
_FINEST_RTOL = 1e-12


def caution(strain: Array, rtol: Array) -> Array:
    """The factor on the error estimate."""
    return jnp.where(strain < 0, jnp.clip(rtol / _FINEST_RTOL, 1.0, _FINER), 1.0)


def after_attempt(strain: Array, accepted: Array, stiff: Array) -> Array:
    usual = jnp.maximum(strain + jnp.where(accepted | ~stiff, -_RELIEF, 1.0), 0.0)
    return jnp.where(strain < 0, strain + 1, jnp.where(usual > _MOST, -_FINE_ATTEMPTS, usual))
