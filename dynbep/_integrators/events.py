"""Where a function first vanishes within one step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.arrays import Array, Count, Scalar, divide

# A stiff step is long, and the function can cross zero and return within it.
LOOKS = np.linspace(0, 1, 9)
_BISECTIONS = 52


class Crossing(NamedTuple):
    found: Array
    # The time of the zero, or else the end of the step.
    t: Array
    # The sign that the function has had so far, and whether it was NaN in this step.
    sign: Array
    met_nan: Array


class _Bracket(NamedTuple):
    before: Array
    after: Array
    has_crossed: Array
    halvings: Count


def first_zero(function: Callable[[Array], Array], t0: Array, t1: Array, sign: Scalar) -> Crossing:
    """`sign` is the function's so far, or NaN. So a jump across zero at t0 is found too."""
    times = lax.stop_gradient(t0 + (t1 - t0) * LOOKS)
    signs = jnp.sign(lax.stop_gradient(lax.map(function, times)))
    # A function may have no value at first, as 0/0 has none.
    sign = jnp.where(jnp.isnan(sign), signs[jnp.argmax(~jnp.isnan(signs))], sign)
    # Where its values end, as a square root's do, it may have crossed zero just before.
    is_nan = jnp.isnan(signs)
    suspect = (signs * sign <= 0) | jnp.pad(is_nan[1:] & ~is_nan[:-1], (1, 0))
    index = jnp.argmax(suspect)

    def halve(bracket: _Bracket) -> _Bracket:
        middle = (bracket.before + bracket.after) / 2
        value = lax.stop_gradient(function(middle)) * sign
        return _Bracket(
            before=jnp.where(value > 0, middle, bracket.before),
            after=jnp.where(value > 0, bracket.after, middle),
            has_crossed=jnp.where(value > 0, bracket.has_crossed, value <= 0),
            halvings=bracket.halvings + 1,
        )

    first = _Bracket(
        before=times[jnp.maximum(index - 1, 0)], after=times[index], has_crossed=~is_nan[index], halvings=0
    )
    last = lax.while_loop(lambda each: suspect.any() & (each.halvings < _BISECTIONS), halve, first)
    found = suspect.any() & last.has_crossed
    return Crossing(
        found=found, t=jnp.where(found, last.after, t1), sign=sign, met_nan=is_nan[1:].any() & ~found
    )


def with_derivative(function: Callable[[Array], Array], crossing: Crossing) -> Crossing:
    """The same, with a time that moves with the function's data, by the implicit function theorem."""
    zero = lax.stop_gradient(crossing.t)
    value, slope = jax.jvp(function, (zero,), (jnp.ones_like(zero),))
    change = jnp.where(crossing.found, value - lax.stop_gradient(value), 0.0)
    return crossing._replace(t=crossing.t - divide(change, lax.stop_gradient(jnp.nan_to_num(slope))))
