"""Coordinate-wise proximal maps, exact or with their kinks rounded off.

`mu` is the rounding radius, or None for the exact map. The rounded maps are the proximal maps of
logarithmic barriers (the smoothing of Chen, Harker, Kanzow and Smale), so following them as
mu → 0 is an interior-point method.
"""

import jax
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


@jax.custom_jvp
def _wright_omega(a: Array) -> Array:
    """The w with w + log w = a, by Newton's method on log w."""
    log = jnp.where(a > 1, jnp.log(jnp.maximum(a, 1.0)), a)
    log = jax.lax.fori_loop(0, 6, lambda _, s: s - (jnp.exp(s) + s - a) / (jnp.exp(s) + 1), log)
    return jnp.where(a > 2, a - log, jnp.exp(log))


@_wright_omega.defjvp
def _wright_omega_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _wright_omega(primals[0])
    return value, tangents[0] * (value / (1 + value))


def prox(v: Array, l1: Array, entropy: Array, mu: Array = None) -> Array:
    """The proximal map of Σ l1·|z| + entropy·z log z. A weight of None leaves its term out."""
    z = v if l1 is None else v - clip(v, -l1, l1, mu)
    if entropy is None:
        return z
    present = entropy > 0
    weight = jnp.where(present, entropy, 1.0)
    shifted = (v if l1 is None else v - l1) - weight
    exact = weight * _wright_omega(shifted / weight - jnp.log(weight))
    if mu is not None:
        exact = jnp.where(mu > 0, _entropy_with_barrier(shifted, weight, mu, exact), exact)
    return jnp.where(present, exact, z)


def _entropy_with_barrier(v: Array, weight: Array, mu: Array, without: Array) -> Array:
    """The z with z + weight·log z − mu²/z = v. That is concave in z, so Newton rises to it from below."""

    def newton(z: Array, v: Array) -> Array:
        return z - z * (z + weight * jnp.log(z) - mu**2 / z - v) / (z + weight + mu**2 / z)

    fixed, without = jax.lax.stop_gradient((v, without))
    above = clip(without, 0.0, jnp.inf, mu)
    below = jnp.maximum(without, clip(fixed - weight * jnp.log(above), 0.0, jnp.inf, mu))
    return newton(jax.lax.fori_loop(0, 16, lambda _, z: newton(z, fixed), below), v)
