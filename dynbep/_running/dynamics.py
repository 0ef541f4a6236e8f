"""A flow on its problem, as an integrator sees it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._method.levels import Levels, Setting
from .._numerics.arrays import Array


class Dynamics(eqx.Module):
    flow: Any
    setting: Setting
    warm: Any
    rtol: Array
    atol: Array
    # The times between two jumps of the schedules, if they have any.
    window: Any
    dim: int = eqx.field(static=True)

    def own_side(self, t: Array) -> Array:
        """A step that begins or ends at a jump reads the schedules on its own side of it."""
        return t if self.window is None else t + lax.stop_gradient(jnp.clip(t, *self.window) - t)

    def field(self, t: Array, state: Array) -> Array:
        return self.flow.field(Levels(self.setting, self.warm), self.own_side(t), state)

    def implicit(self, t: Array, h: Array, state: Array) -> Array:
        return self.flow._implicit(Levels(self.setting, self.warm), self.own_side(t), h, state)

    def project(self, state: Array) -> Array:
        x = self.setting.statement.domain._project(state[: self.dim])
        return jnp.concatenate([x, state[self.dim :]])
