"""Coordinate-wise proximal maps, exact or with their kinks rounded off.

`mu` is the rounding radius, or None for the exact map. The rounded maps are the proximal maps of
logarithmic barriers (the smoothing of Chen, Harker, Kanzow and Smale), so following them as
mu → 0 is an interior-point method.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import Array, Scalar, divide
from .._base.searches import bisect

_HALVINGS = 64
# This near the centre, the quotient of two lengths has lost half of its digits, and its limit has not.
_NEAR_ORIGIN = 1e-8


def _bump(distance: Array, mu: Scalar) -> Array:
    """What rounding adds to max(distance, 0)."""
    finite = jnp.isfinite(distance)
    distance = jnp.where(finite, distance, 0.0)
    size = jnp.where(distance > 0, distance, -distance)
    return jnp.where(finite, 2 * mu**2 / (size + jnp.sqrt(size**2 + 4 * mu**2 + 1e-280)), 0.0)


def clip(v: Array, lower: Scalar, upper: Scalar, mu: Scalar | None = None) -> jax.Array:
    # `jnp.clip` has the slope ½ at a tie, which belongs to neither face. NaN must pass through.
    exact = jnp.where(v <= lower, lower, jnp.where(v > upper, upper, v))
    return exact if mu is None else exact + _bump(v - lower, mu) - _bump(v - upper, mu)


def kept_share(length: Array, radius: Scalar, mu: Scalar | None) -> Array:
    """The share of a vector of this length that its projection on a ball keeps."""
    if mu is None:
        return jnp.where(length <= radius, 1.0, radius / jnp.where(length <= radius, 1.0, length))
    slope_at_origin = radius / jnp.sqrt(radius**2 + 4 * mu**2 + 1e-280)
    near = length <= _NEAR_ORIGIN * (radius + mu)
    return jnp.where(near, slope_at_origin, divide(clip(length, -radius, radius, mu), length))


def onto_simplices(
    x: Array, total: Scalar, add_up: Callable[[Array], Array], highest: Callable[[Array], Array]
) -> Array:
    """Michelot's algorithm: lower the kept entries to the right sum, drop those below zero, repeat."""
    x = x - highest(lax.stop_gradient(x))  # so that a huge x does not swamp the total
    x = jnp.where(total > 0, x, lax.stop_gradient(x))  # a single point does not move with x, even at a tie

    def level(x: Array, total: Scalar, kept: Array) -> Array:
        return (add_up(jnp.where(kept, x, 0.0)) - total) / add_up(kept.astype(float))

    fixed_x, fixed_total = lax.stop_gradient((x, total))

    def raised(state: tuple[Array, Array]) -> tuple[Array, Array]:
        floor, _ = state
        following = level(fixed_x, fixed_total, fixed_x >= floor)
        has_risen = following > floor
        return jnp.where(has_risen, following, floor), jnp.any(has_risen)

    first: tuple[Array, Array] = -jnp.asarray(fixed_total, dtype=float), np.array(True)
    floor, _ = lax.while_loop(lambda state: state[1], raised, first)
    kept = fixed_x >= floor
    return jnp.where(kept | jnp.isnan(x), x - level(x, total, kept), 0.0)


def onto_simplex(v: Array, total: Scalar, mu: Scalar | None = None) -> Array:
    """The projection on x ≥ 0, Σx = total."""
    if mu is None:
        return onto_simplices(v, total, jnp.sum, jnp.max)
    v = v - jnp.max(v)
    reach = len(v) * mu**2 / total
    level = increasing_root(lambda level: total - clip(v - level, 0.0, jnp.inf, mu).sum(), -total, reach)
    return clip(v - level, 0.0, jnp.inf, mu)


def increasing_root(function: Callable[[Array], Array], low: Scalar, high: Scalar) -> Array:
    """The roots of an increasing function of each entry, between `low` and `high`."""

    ends = lax.stop_gradient((jnp.asarray(low, float), jnp.asarray(high, float)))
    root = lax.stop_gradient(sum(bisect(lambda x: lax.stop_gradient(function(x)) > 0, *ends, _HALVINGS)) / 2)
    # A last step of Newton's carries the derivatives.
    value, slope = jax.jvp(function, (root,), (jnp.ones_like(root),))
    return root - divide(value, lax.stop_gradient(slope))
