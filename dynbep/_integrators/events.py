"""Where a function first vanishes within one step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.arrays import Array, divide

# A stiff step is long, and the function can cross zero and return within it.
_LOOKS = np.linspace(0, 1, 9)
_BISECTIONS = 52


def first_zero(function: Callable[[Array], Array], t0: Array, t1: Array) -> tuple[Array, Array]:
    """Whether there is a zero, and its time or else t1. The time is differentiable."""
    times = t0 + (t1 - t0) * _LOOKS
    signs = jnp.sign(lax.stop_gradient(lax.map(function, times)))
    crossed = signs * signs[0] <= 0
    found, index = crossed.any(), jnp.argmax(crossed)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        before = lax.stop_gradient(function(middle)) * signs[0] > 0
        return jnp.where(before, middle, ends[0]), jnp.where(before, ends[1], middle)

    def locate() -> Array:
        ends = lax.stop_gradient((times[jnp.maximum(index - 1, 0)], times[index]))
        zero = lax.stop_gradient(lax.fori_loop(0, _BISECTIONS, halve, ends)[1])
        value, slope = jax.jvp(function, (zero,), (jnp.ones_like(zero),))
        return zero - divide(value - lax.stop_gradient(value), lax.stop_gradient(jnp.nan_to_num(slope)))

    return found, lax.cond(found, locate, lambda: t1)
