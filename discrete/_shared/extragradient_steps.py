"""The steps that the extragradient family shares."""

import jax.numpy as jnp
from jax import Array

from dynbep import Level
from dynbep.toolkit import EPS, divide, norm


def extragradient(f: Level, w: Array, step: Array) -> tuple[Array, Array]:
    """y = prox(w; w) and z = prox(y; w), both on the domain."""
    y = f.prox(w, w, step)
    return y, f.prox(y, w, step)


def subgradient_extragradient(
    f: Level, w: Array, step: Array, boost: Array | float = 1.0
) -> tuple[Array, Array]:
    """The same y, and z on a half-space that holds the domain."""
    y, halfspace = f.prox_and_halfspace(w, w, step)
    return y, f.prox(y, w, boost * step, over=halfspace)


def adapted_step(f: Level, w: Array, y: Array, z: Array, step: Array, safety: Array) -> Array:
    """min(λ, σ(‖w − y‖² + ‖z − y‖²)/2D) where D = f(w,z) − f(w,y) − f(y,z) is positive."""
    defect = f.defect(w, y, z)
    # The step never grows again, so one D made of rounding errors would shrink it for good.
    noise = 1e4 * EPS * (norm(w) / step + norm(f.bifunction.operator(w))) * norm(z - y) + 1e-280
    bound = divide(safety * (jnp.sum((w - y) ** 2) + jnp.sum((z - y) ** 2)), 2 * defect)
    return jnp.where(defect > noise, jnp.minimum(step, bound), step)
