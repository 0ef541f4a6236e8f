"""An integrator for differential inclusions: implicit Euler steps, extrapolated."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.arrays import EPS, Array, divide
from .integrator import Attempt, Integrator

# The step is crossed in one, two and three substeps.
_PARTS = np.array([1, 2, 2, 3, 3, 3])
_POSITION = np.array([1, 1, 2, 1, 2, 3])
# A step below this share of the time keeps too few digits of its own length to be extrapolated.
_LOST_IN_TIME = 1e-11


class Line(NamedTuple):
    y0: Array
    y1: Array
    slope: Array  # at the end of the step


class ResolventSteps(Integrator):
    """Order 3 between kinks, with an error estimate that shortens the steps across them.

    `system` also offers `implicit(t, h, state)`, `project(state)` and the dimension `dim`.
    """

    def dense_shapes(self, system: Any, t0: Array, t1: Array, state: Array, memory: Any) -> Line:
        return Line(state, state, state)

    def interpolate(self, dense: Line, t0: Array, t1: Array, t: Array) -> Array:
        return dense.y0 + divide(t - t0, t1 - t0) * (dense.y1 - dense.y0)

    def error_order(self, stiff: Array) -> Array:
        return 3

    def evaluations(self, n: int, stiff: Array) -> Array:
        return 7

    def attempt(self, system: Any, t0: Array, t1: Array, state: Array, memory: Any, jumped: Any) -> Attempt:
        y0, h = state, t1 - t0

        def substep(state: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            parts, position = row
            state = system.implicit(t0 + h * position / parts, h / parts, jnp.where(position == 1, y0, state))
            return state, state

        states = lax.scan(substep, y0, (_PARTS, _POSITION))[1]
        one, two, three = states[0], states[2], states[5]
        error = ((three - two) * 3 - (two - one)) / 2
        y1 = three + 2 * (three - two) + error
        if len(y0) > system.dim:
            # At an impact the velocity jumps, and no step is short enough to resolve that. A tiny step
            # crosses it unextrapolated, since extrapolating a jump would make the ball bounce.
            velocity = jnp.arange(len(y0)) >= system.dim
            # A velocity is a difference divided by h, so shorter steps only make its rounding error worse.
            noise = jnp.where(velocity, 200 * EPS * jnp.max(jnp.abs(y0[: system.dim])) / h, 0.0)
            error = jnp.maximum(jnp.abs(error) - noise, 0.0)
            tiny = h <= jnp.maximum(0.1 * system.rtol, _LOST_IN_TIME * t1)
            y1, error = jnp.where(tiny, three, y1), jnp.where(tiny & velocity, 0.0, error)
        y1 = system.project(y1)
        # Each last substep shows the slope at the end, with an error in proportion to its length.
        halves, thirds = (two - states[1]) * 2 / h, (three - states[4]) * 3 / h
        slope = thirds + 2 * (thirds - halves) + ((thirds - halves) * 3 - (halves - (one - y0) / h)) / 2
        return Attempt(y1, error, Line(y0, y1, slope))
