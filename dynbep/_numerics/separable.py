"""Coordinate-wise proximal maps, exact or with their kinks rounded off.

`mu` is the rounding radius, or None for the exact map. The rounded maps are the proximal maps of
logarithmic barriers (the smoothing of Chen, Harker, Kanzow and Smale), so following them as
mu → 0 is an interior-point method.
"""

import jax.numpy as jnp

from .arrays import Array, divide, norm


def _bump(distance: Array, mu: Array) -> Array:
    """What rounding adds to max(distance, 0)."""
    finite = jnp.isfinite(distance)
    distance = jnp.where(finite, distance, 0.0)
    size = jnp.where(distance > 0, distance, -distance)
    return jnp.where(finite, 2 * mu**2 / (size + jnp.sqrt(size**2 + 4 * mu**2 + 1e-280)), 0.0)


def clip(v: Array, lower: Array, upper: Array, mu: Array = None) -> Array:
    # `jnp.clip` has the slope ½ at a tie, which belongs to neither face. NaN must pass through.
    exact = jnp.where(v <= lower, lower, jnp.where(v > upper, upper, v))
    return exact if mu is None else exact + _bump(v - lower, mu) - _bump(v - upper, mu)


def clip_length(v: Array, radius: Array, mu: Array = None) -> Array:
    """The projection on the ball of this radius around the origin."""
    length = norm(v)
    if mu is None:
        inside = length <= radius
        return jnp.where(inside, v, v * (radius / jnp.where(inside, 1.0, length)))
    slope_at_origin = radius / jnp.sqrt(radius**2 + 4 * mu**2 + 1e-280)
    near = length <= 1e-8 * (radius + mu)
    return v * jnp.where(near, slope_at_origin, divide(clip(length, -radius, radius, mu), length))
