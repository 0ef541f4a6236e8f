"""A flow on its problem, as an integrator sees it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._base.arrays import Array, Scalar
from .._method.ledgers import Ledger, OnPiece
from .._method.levels import Levels, Setting
from .linear_solver import Point


class Dynamics(eqx.Module):
    flow: Any
    setting: Setting
    warm: Any
    rtol: Scalar
    atol: Scalar
    # The times between two jumps of the schedules, if they have any.
    window: Any
    # What the integrator needs of this problem besides.
    pattern: Any
    dim: int = eqx.field(static=True)

    def own_side(self, t: Scalar) -> Scalar:
        """A step that begins or ends at a jump reads the schedules on its own side of it."""
        return t if self.window is None else t + lax.stop_gradient(jnp.clip(t, *self.window) - t)

    def field(self, t: Scalar, state: Array) -> Array:
        return self.flow.field(Levels(self.setting, self.warm), self.own_side(t), state)

    def at_start(self) -> "Dynamics":
        """For the step's first point alone, where `warm` was found."""
        shortcuts = self.setting.shortcuts
        if shortcuts is None:
            return self
        setting = self.setting._replace(shortcuts=shortcuts._replace(warm_is_exact=True))
        return dataclasses.replace(self, setting=setting)

    def read(self, t: Scalar, state: Array) -> tuple[Array, Point]:
        """The field, and the point with the piece that it is on."""
        ledger = Ledger(self.warm)
        value = self.flow.field(Levels(self.setting, ledger=ledger), self.own_side(t), state)
        return value, Point(
            t=self.own_side(t), state=state, free=jnp.concatenate([jnp.zeros(0), *ledger.free])
        )

    def _on_piece(self, at: Point, state: Array, kick: Array) -> tuple[Array, Array]:
        ledger = OnPiece(self.warm, at.free, kick)
        return self.flow.field(Levels(self.setting, ledger=ledger), at.t, state), ledger.unclipped

    def jacobian(self, at: Point) -> Callable[[Array], Array]:
        """The product with the field's Jacobian on the point's piece."""
        return jax.linearize(lambda state: self._on_piece(at, state, 0 * at.free)[0], at.state)[1]

    def flip(self, at: Point, unit: Array) -> tuple[Array, Array]:
        """The column and the row whose product the Jacobian gains once the coordinate `unit` is set free."""
        _, column = jax.jvp(lambda kick: self._on_piece(at, at.state, kick)[0], (0 * unit,), (unit,))
        return column, jax.grad(lambda state: self._on_piece(at, state, 0 * unit)[1] @ unit)(at.state)

    def implicit(self, t: Scalar, h: Array, state: Array) -> Array:
        return self.flow._implicit(Levels(self.setting, self.warm), self.own_side(t), h, state)

    def project(self, state: Array) -> Array:
        x = self.setting.statement.domain._project(state[: self.dim])
        return jnp.concatenate([x, state[self.dim :]])
