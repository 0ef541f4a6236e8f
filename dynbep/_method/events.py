"""Where a function first vanishes within one step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import TINY, Array, Count, PyTree, Scalar, divide

# A stiff step is long, and the function can cross zero and return within it.
LOOKS = np.linspace(0, 1, 9)
# After a fall, the next may follow at once. It is looked for from this share of the step on, which is above rounding.
_EARLIEST = 1e-13
_EARLY_GROWTH = 4.0
# Over this share of a step, a fall from rest covers its square, and a fall that was under way about the share itself.
EARLY = 1e-3
_BISECTIONS = 52
# A dip is searched if a neighbour is this many times its least look. One that has a zero and is shaped like |s| or s²
# has 2 and 4 at least, and like √|s| a little more than this.
_DIP = 1.4
_GOLDEN = (3 - 5**0.5) / 2
_SECTIONS = 60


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


class _Dip(NamedTuple):
    low: Array
    best: Array
    high: Array
    # The function's at `best`, which is the least so far.
    value: Array
    trials: Count


def _dip(function: Callable[[Array], Array], times: Array, values: Array, allowed: Array) -> _Dip:
    """The bottom of the first dip in these positive `values` that is steep enough to reach zero between two looks."""
    earlier = jnp.concatenate([values[:1], values[:-1]])
    later = jnp.concatenate([values[1:], values[-1:]])
    is_steep = _DIP * values < jnp.maximum(earlier, later)
    is_dip = allowed & (values <= earlier) & (values <= later) & is_steep
    index = jnp.argmax(is_dip)

    def golden_section(dip: _Dip) -> _Dip:
        is_right = dip.high - dip.best > dip.best - dip.low
        trial = dip.best + _GOLDEN * (jnp.where(is_right, dip.high, dip.low) - dip.best)
        value = lax.stop_gradient(function(trial))
        is_lower = value < dip.value
        other = jnp.where(is_lower, dip.best, trial)
        return _Dip(
            low=jnp.where(is_lower == is_right, other, dip.low),
            best=jnp.where(is_lower, trial, dip.best),
            high=jnp.where(is_lower == is_right, dip.high, other),
            value=jnp.where(is_lower, value, dip.value),
            trials=dip.trials + 1,
        )

    first = _Dip(
        low=times[jnp.maximum(index - 1, 0)],
        best=times[index],
        high=times[jnp.minimum(index + 1, len(times) - 1)],
        value=jnp.where(is_dip.any(), values[index], np.nan),
        trials=0,
    )
    return lax.while_loop(lambda dip: (dip.value > 0) & (dip.trials < _SECTIONS), golden_section, first)


def first_zero(function: Callable[[Array], Array], t0: Array, t1: Array, sign: Scalar) -> Crossing:
    """`sign` is the function's so far, or NaN. So a jump across zero at t0 is found too."""
    times = lax.stop_gradient(t0 + (t1 - t0) * LOOKS)
    values = lax.stop_gradient(lax.map(function, times))
    signs = jnp.sign(values)
    # A function may have no value at first, as 0/0 has none.
    sign = jnp.where(jnp.isnan(sign), signs[jnp.argmax(~jnp.isnan(signs))], sign)
    # Where its values end, as a square root's do, it may have crossed zero just before.
    is_nan = jnp.isnan(signs)
    suspect = (signs * sign <= 0) | jnp.pad(is_nan[1:] & ~is_nan[:-1], (1, 0))
    index = jnp.argmax(suspect)
    before_suspects = jnp.arange(len(times)) < jnp.where(suspect.any(), index - 1, len(times))
    dip = _dip(lambda t: function(t) * sign, times, values * sign, before_suspects)
    has_dip = dip.value <= 0
    is_suspect = suspect.any() | has_dip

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
        before=jnp.where(has_dip, dip.low, times[jnp.maximum(index - 1, 0)]),
        after=jnp.where(has_dip, dip.best, times[index]),
        has_crossed=has_dip | ~is_nan[index],
        halvings=0,
    )
    last = lax.while_loop(lambda each: is_suspect & (each.halvings < _BISECTIONS), halve, first)
    found = is_suspect & last.has_crossed
    return Crossing(
        found=found, t=jnp.where(found, last.after, t1), sign=sign, met_nan=is_nan[1:].any() & ~found
    )


def first_fall(function: Callable[[Array], Array], t0: Array, t1: Array, was_above: Scalar) -> Crossing:
    """Where it first goes below zero, once it has been at or above. `sign` then says which it is at the end.

    `was_above` is positive or negative as it was before t0, NaN at first, and 0 just after a fall. The value at t0
    is then rounding, and early looks show whether it rises.
    """

    def positive_at_zero(t: Array) -> Array:
        value = function(t)
        return jnp.where(value == 0, TINY, value)

    def look_later(look: PyTree) -> PyTree:
        share = _EARLY_GROWTH * look[0]
        return share, lax.stop_gradient(function(lax.stop_gradient(t0 + (t1 - t0) * share))) >= 0

    early, has_risen = lax.while_loop(
        lambda look: (was_above == 0) & ~look[1] & (_EARLY_GROWTH * look[0] < LOOKS[1]),
        look_later,
        (jnp.asarray(_EARLIEST), jnp.asarray(False)),
    )
    times = lax.stop_gradient(t0 + (t1 - t0) * jnp.maximum(LOOKS, has_risen * early))
    is_above = lax.stop_gradient(lax.map(function, times)) >= 0
    at_first = jnp.where(jnp.isnan(was_above), is_above[0], (was_above > 0) | has_risen)
    is_above = jnp.concatenate([at_first[None], is_above[1:]])
    crossing = first_zero(positive_at_zero, times[jnp.argmax(is_above)], t1, 1.0)
    found = crossing.found & is_above.any()
    sign = jnp.where(found, 0.0, jnp.where(is_above[-1], 1.0, -1.0))
    return crossing._replace(found=found, t=jnp.where(found, crossing.t, t1), sign=sign)


def leaves_from_rest(first: Array, early: Array, last: Array) -> Array:
    """Whether a function with these values in a step leaves zero with no slope, as after an impact with no rebound."""
    return jnp.maximum(jnp.abs(first), jnp.abs(early)) < EARLY**1.5 * jnp.abs(last)


def with_derivative(function: Callable[[Array], Array], crossing: Crossing) -> Crossing:
    """The same, with a time that moves with the function's data, by the implicit function theorem."""
    zero = lax.stop_gradient(crossing.t)

    def divided(slope: Callable[[Array], Array], change: Array) -> Array:
        size = jnp.where(crossing.found, jnp.nan_to_num(slope(jnp.ones_like(zero))), 0.0)
        return divide(1.0, size) * jnp.where(crossing.found, change, 0.0)

    moved = lax.custom_root(function, zero, lambda _, known: known, divided) - zero
    return crossing._replace(t=crossing.t + moved)
