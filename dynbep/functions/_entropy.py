"""The negative entropy. Its prox is a value of the function in Corless and Jeffrey, "The Wright ω function"."""

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, Scalar
from .._operators.separable import clip
from ._base import Proximable

# From their starts, Newton's method reaches rounding level in so many steps: for ω, and with a barrier added.
_OMEGA_STEPS = 6
_BARRIER_STEPS = 16


class Entropy(Proximable):
    """Σ x log x for x ≥ 0, and +∞ elsewhere."""

    _separable = True
    _jump = 1.0
    _floor = 0.0
    _strictly_convex = True

    def _outer(self, s: Array) -> Array:
        from jax.scipy.special import entr

        return -jnp.sum(entr(s))

    def _outer_prox(self, v: Array, weight: Scalar, mu: Scalar | None) -> Array:
        exact = weight * _wright_omega((v - weight) / weight - jnp.log(weight))
        if mu is None:
            return exact
        return jnp.where(mu > 0, _entropy_with_barrier(v - weight, weight, mu, exact), exact)

    def _outer_gradient(self, s: Array) -> Array:
        # At 0 the slope is −∞. The least positive float stands in for it, so a step can leave the face.
        return jnp.log(jnp.maximum(s, np.finfo(float).tiny)) + 1

    def _plus(self, weight: Scalar, other: object, other_weight: Scalar) -> tuple[Scalar, Proximable] | None:
        return (weight + other_weight, self) if type(other) is Entropy else None

    def _conjugate(self, p: Array) -> Scalar:
        return jnp.sum(jnp.exp(p - 1))


@jax.custom_jvp
def _wright_omega(a: Array) -> Array:
    """The w with w + log w = a, by Newton's method on log w."""
    log = jnp.where(a > 1, jnp.log(jnp.maximum(a, 1.0)), a)
    log = jax.lax.fori_loop(0, _OMEGA_STEPS, lambda _, s: s - (jnp.exp(s) + s - a) / (jnp.exp(s) + 1), log)
    return jnp.where(a > 2, a - log, jnp.exp(log))


@_wright_omega.defjvp
def _wright_omega_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _wright_omega(primals[0])
    return value, tangents[0] * (value / (1 + value))


def _entropy_with_barrier(v: Array, weight: Scalar, mu: Scalar, without: Array) -> Array:
    """The z with z + weight·log z − mu²/z = v. That is concave in z, so Newton rises to it from below."""

    def newton(z: Array, v: Array) -> Array:
        residual = z + weight * jnp.log(z) - mu**2 / z - v
        slope_times_z = z + weight + mu**2 / z
        return z - z * residual / slope_times_z

    fixed, without = jax.lax.stop_gradient((v, without))
    above = clip(without, 0.0, jnp.inf, mu)
    below = jnp.maximum(without, clip(fixed - weight * jnp.log(above), 0.0, jnp.inf, mu))
    # A last step, from the real v, carries the derivatives.
    return newton(jax.lax.fori_loop(0, _BARRIER_STEPS, lambda _, z: newton(z, fixed), below), v)
