"""A flow's events: what the loop keeps of them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import Array, Flag, Scalar, namespace
from .._integrators.integrator import Span
from .._method.events import EARLY, leaves_from_rest

# The loop keeps the times of so many, and hands them over before it could have had more.
KEPT = 1000
# A gap between events below this share of the time is near the end of what rounding lets one see.
_CROWDED = 1e-6


class Events(NamedTuple):
    # Each is at its number, modulo their length.
    times: Array
    number: Scalar = 0.0
    # As `events.first_fall` takes it.
    side: Scalar = np.nan
    last: Scalar = -np.inf
    # From the one before to the last.
    gap: Scalar = np.inf
    have_accumulated: Flag = False

    @classmethod
    def none(cls) -> "Events":
        return cls(times=jnp.full(KEPT, np.nan))

    def after(self, fired: Flag, t: Array, side: Scalar, have_accumulated: Flag) -> "Events":
        place = jnp.asarray(self.number % KEPT).astype(int)
        kept = jnp.where(fired, t, lax.dynamic_index_in_dim(self.times, place, keepdims=False))
        now = lax.stop_gradient(t)
        return Events(
            times=lax.dynamic_update_index_in_dim(self.times, kept, place, 0),
            number=self.number + fired,
            side=side,
            have_accumulated=have_accumulated,
            last=jnp.where(fired, now, self.last),
            gap=jnp.where(fired, now - self.last, self.gap),
        )


def is_crowded(gap: Scalar, elapsed: Scalar, span: Scalar) -> Flag:
    """If the event's function then fails to rise again, the events have accumulated, as a ball's last bounces do."""
    return gap < _CROWDED * (elapsed + namespace(span).minimum(span, 1.0))


def falls_from_rest(event: Callable[[Array], Array], span: Span) -> Array:
    """It would then fire again at once."""
    times = lax.stop_gradient(span.t0 + span.length * np.array([0, EARLY, 1]))
    return leaves_from_rest(*lax.stop_gradient(lax.map(event, times)))
