"""The limits of a flow's run, and where they make a step end."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.arrays import EPS, Array, Scalar, is_traced

_FIRST_STEP = 1e-3
# A step that would leave less than this share of the way is stretched to the end.
_SLIVER = 1e-3

# The times between two jumps of the schedules, less their rounding.
Window = tuple[Array, Array]


class Limits(NamedTuple):
    since: Scalar
    until: Scalar
    rtol: Scalar
    atol: Scalar
    max_steps: Scalar
    max_step: Scalar

    def packed(self) -> Array:
        """One argument of compiled code, and not six."""
        return jnp.array(self, dtype=float) if is_traced(self) else np.array(self, dtype=float)

    @property
    def first_step(self) -> Scalar:
        return _FIRST_STEP * (1 + _FIRST_STEP * self.since)

    def end_of_step(self, t: Array, wanted_end: Array, jumps: Array | None) -> tuple[Array, Window | None]:
        """Where a step from t ends, and its window if the schedules jump."""
        latest = self.until
        window = None
        if jumps is not None:
            has_passed = jumps <= t
            last_jump = jnp.max(jnp.where(has_passed, jumps, -np.inf))
            next_jump = jnp.min(jnp.where(has_passed, np.inf, jumps))
            latest = jnp.minimum(latest, next_jump)
            margin = 8 * EPS * (1 + jnp.abs(t))
            # A jump just after the first time must not send the schedules to before it.
            window = last_jump + margin, jnp.maximum(next_jump * (1 - 8 * EPS) - margin, t)
        end = jnp.where(wanted_end > latest - _SLIVER * (latest - t), latest, wanted_end)
        return lax.stop_gradient((jnp.minimum(end, t + self.max_step), window))
