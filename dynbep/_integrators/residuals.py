"""The test of an implicit step by its residual.

A stiff method divides each defect by I − γJ, with a Jacobian J from before the step's end. Where the stiffness ends
within the step, as when the path leaves a steep penalty, that makes a lost motion of any size look negligible. The
residual of the step's equation is not divided, and bounds the error of a dissipative flow whatever J is.
"""

import jax.numpy as jnp

from .._base.arrays import ROUNDING, Array, Scalar

# A residual of this many tolerances passes. It is a bound, which stiffness keeps far above the error.
_ALLOWED = 10.0


def excess(residual: Array, weights: Array, sensitivity: Scalar) -> Array:
    """It passes below 1. `weights` are one over the tolerances.

    Rounding x alone leaves a residual of ε·`sensitivity`, which is about the size of the terms in γJx.
    """
    scaled = residual / (_ALLOWED / weights + ROUNDING * sensitivity)
    return jnp.sqrt(scaled @ scaled / len(scaled))
