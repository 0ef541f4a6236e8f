"""A flow on its problem, as an integrator sees it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._base.arrays import Array, Flag, Scalar, divide, norm, scrambled
from .._base.records import Record
from .._jax.programs import needs
from .._method.discretization import FlowStep
from .._method.flow import Flow
from .._method.ledgers import Ledger, OnPiece, Warm
from .._method.levels import Levels, Setting

if TYPE_CHECKING:
    from .sparse_factors import SparseJacobian

# The times between two jumps of the field, less their rounding.
Window = tuple[Array, Array]


class Point(NamedTuple):
    """Where the field is linearised."""

    t: Scalar
    state: Array
    # Its piece: a 1 for each coordinate that a resolvent leaves off its bounds, and a 0 for each that it clips.
    free: Array

    @property
    def has_walls(self) -> bool:
        """A wall has one coordinate, where a box has one for each unknown."""
        return 0 < len(self.free) < len(self.state)

    def off_walls(self) -> "Point":
        """A wall fills the Jacobian with a term of rank one, which this piece lacks."""
        return self._replace(free=jnp.ones_like(self.free)) if self.has_walls else self

    def nearer(self, free: Array) -> tuple["Point", Array]:
        """The point with one more coordinate as on the piece `free`, and that coordinate's unit vector."""
        is_chosen = jnp.arange(len(free)) == jnp.argmax(jnp.abs(free - self.free))
        return self._replace(free=jnp.where(is_chosen, free, self.free)), is_chosen.astype(float)


class Dynamics(Record):
    flow: Flow
    setting: Setting
    # The length of x, which the state may exceed.
    dim: int = eqx.field(static=True)
    warm: Warm = None
    rtol: Scalar = 0.0
    atol: Scalar = 0.0
    # None if the field never jumps.
    window: Window | None = None
    pattern: "SparseJacobian | None" = None

    def own_side(self, t: Scalar) -> jax.Array:
        """A step that begins or ends at a jump reads the schedules on its own side of it."""
        t = jnp.asarray(t)
        return t if self.window is None else t + lax.stop_gradient(jnp.clip(t, *self.window) - t)

    def field(self, t: Scalar, state: Array) -> Array:
        return self.flow.field(Levels(self.setting, Ledger(self.warm)), self.own_side(t), state)

    def at_start(self) -> "Dynamics":
        """For the step's first point alone, where `warm` was found."""
        shortcuts = self.setting.shortcuts
        if shortcuts is None:
            return self
        setting = dataclasses.replace(self.setting, shortcuts=shortcuts._replace(warm_is_exact=True))
        return dataclasses.replace(self, setting=setting)

    def read(self, t: Scalar, state: Array) -> tuple[Array, Point]:
        """The field, and the point with the piece that it is on."""
        ledger = Ledger(self.warm)
        value = self.flow.field(Levels(self.setting, ledger), self.own_side(t), state)
        return value, Point(
            t=self.own_side(t), state=state, free=jnp.concatenate([jnp.zeros(0), *ledger.free])
        )

    def _on_piece(self, at: Point, state: Array, kick: Array) -> tuple[Array, Array]:
        ledger = OnPiece(self.warm, at.free, kick)
        return self.flow.field(Levels(self.setting, ledger), jnp.asarray(at.t), state), ledger.unclipped

    def jacobian(self, at: Point) -> Callable[[Array], Array]:
        """The product with the field's Jacobian on the point's piece."""
        return jax.linearize(lambda state: self._on_piece(at, state, 0 * at.free)[0], at.state)[1]

    def flip(self, at: Point, unit: Array) -> tuple[jax.Array, jax.Array]:
        """The column and the row whose product the Jacobian gains once the coordinate `unit` is set free."""
        _, column = jax.jvp(lambda kick: self._on_piece(at, at.state, kick)[0], (0 * unit,), (unit,))
        return column, jax.grad(lambda state: self._on_piece(at, state, 0 * unit)[1] @ unit)(at.state)

    def stiffness(self, t: Scalar, state: Array) -> Array | None:
        """About the spectral radius of the field's Jacobian. None if the field does not read the state."""
        field = functools.partial(self.field, t)
        if not needs(field, state):
            return None

        def power_step(vector: Array, _: None) -> tuple[Array, Array]:
            image = jax.jvp(field, (state,), (divide(vector, norm(vector)),))[1]
            return image, norm(image)

        # An oscillator's steps take turns between position and velocity, so it takes two of them.
        sizes = lax.stop_gradient(lax.scan(power_step, scrambled(len(state)), length=4)[1])
        return jnp.sqrt(sizes[2] * sizes[3])

    def euler_step(self, t: Scalar, h: Array, state: Array, is_implicit: Flag) -> Array:
        """Of an inclusion: backward in its set-valued part, and in its field either way."""

        def step(ledger: Ledger) -> FlowStep:
            levels = Levels(self.setting, ledger)
            return FlowStep(self.flow, levels, self.own_side(t), jnp.asarray(h), jnp.asarray(state), self.dim)

        def forward() -> Array:
            return step(Ledger(self.warm)).forward_backward()

        return (
            forward()
            if is_implicit is False
            else lax.cond(is_implicit, lambda: step(Ledger()).implicit(), forward)
        )

    def project(self, t: Scalar, state: Array) -> Array:
        """Into the domain of an inclusion. A velocity stays, since a jump into the domain is none."""
        inside = self.flow._confined(Levels(self.setting), self.own_side(t), jnp.asarray(state))
        return jnp.concatenate([inside[: self.dim], state[self.dim :]]) if self.flow.second_order else inside
