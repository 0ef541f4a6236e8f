"""Where a function first vanishes within one step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.arrays import Array, divide

# A stiff step is long, and the function can cross zero and return within it.
LOOKS = np.linspace(0, 1, 9)
_BISECTIONS = 52


class Crossing(NamedTuple):
    found: Array
    # The time of the zero, or else the end of the step.
    t: Array
    # The sign at the end of the step, which the next one starts from.
    sign: Array


def first_zero(function: Callable[[Array], Array], t0: Array, t1: Array, sign: Array) -> Crossing:
    """`sign` is the function's just before t0, or NaN. So a jump across zero at t0 is found too."""
    times = lax.stop_gradient(t0 + (t1 - t0) * LOOKS)
    signs = jnp.sign(lax.stop_gradient(lax.map(function, times)))
    # A function may have no value at first, as 0/0 has none.
    sign = jnp.where(jnp.isnan(sign), signs[jnp.argmax(~jnp.isnan(signs))], sign)
    crossed = signs * sign <= 0
    found, index = crossed.any(), jnp.argmax(crossed)

    def halve(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, after, count = bracket
        middle = (before + after) / 2
        is_past = lax.stop_gradient(function(middle)) * sign <= 0
        return jnp.where(is_past, before, middle), jnp.where(is_past, middle, after), count + 1

    bracket = times[jnp.maximum(index - 1, 0)], times[index], 0
    _, zero, _ = lax.while_loop(lambda each: found & (each[2] < _BISECTIONS), halve, bracket)
    return Crossing(found=found, t=jnp.where(found, zero, t1), sign=signs[-1])


def with_derivative(function: Callable[[Array], Array], crossing: Crossing) -> Crossing:
    """The same, with a time that moves with the function's data, by the implicit function theorem."""
    zero = lax.stop_gradient(crossing.t)
    value, slope = jax.jvp(function, (zero,), (jnp.ones_like(zero),))
    change = jnp.where(crossing.found, value - lax.stop_gradient(value), 0.0)
    return crossing._replace(t=crossing.t - divide(change, lax.stop_gradient(jnp.nan_to_num(slope))))
