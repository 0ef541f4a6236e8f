"""Whether a flow's field jumps just ahead of a point. Steps that stay short there are chattering across it."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import Array, divide, largest
from .._jax.frozen import Data, Frozen
from .._jax.tiers import Tiered
from .._method.flat_flow import joined_state
from .flow_stepper import FlowStepper
from .layout import Row
from .stepper import Stepper

# A chattering path stays within about this many tolerances of the jump.
_REACH = 1e3
# After so many halvings, a steep field would have shown itself to be smooth, and the points are still apart.
_HALVINGS = 34


@functools.partial(Tiered, static=1)
def _jumps(frozen: Frozen[FlowStepper], data: Data, t: Array, state: Array) -> Array:
    dynamics = frozen.thaw(data).dynamics(None, state)
    tolerance = dynamics.atol + dynamics.rtol * jnp.abs(state)
    first = dynamics.field(t, state)
    move = _REACH * divide(first, largest(first / tolerance))

    def fall(field: Array) -> Array:
        """How much less this field pushes along the move."""
        return (first - field) / tolerance @ (move / tolerance)

    beyond = dynamics.field(t, state + move)
    whole = fall(beyond)

    def halve(_: Array, ends: tuple[Array, ...]) -> tuple[Array, ...]:
        low, at_low, high, at_high = ends
        middle = (low + high) / 2
        value = fall(dynamics.field(t, state + middle * move))
        is_before = value - at_low > at_high - value
        return tuple(
            jnp.where(
                is_before, jnp.array([low, at_low, middle, value]), jnp.array([middle, value, high, at_high])
            )
        )

    _, before, _, after = lax.fori_loop(0, _HALVINGS, halve, tuple(jnp.array([0.0, 0.0, 1.0, whole])))
    pushes_back = (beyond / tolerance) @ ((first - beyond) / tolerance) < 0
    # Where several jumps meet, each has a part of the fall.
    return pushes_back & (whole > 0) & (after - before > whole / (4 * len(state)))


def field_jumps(stepper: Stepper, data: Data, row: np.ndarray) -> bool:
    if not (isinstance(stepper, FlowStepper) and stepper.controls_error) or stepper._inclusion:
        return False
    point = Row.unpacked(row, stepper.packing)
    return bool(
        _jumps(stepper.frozen, data, point.t, joined_state(stepper.flow, point.saved.x, point.saved.state))
    )
