"""A Diffrax solver for differential inclusions: implicit Euler steps, extrapolated."""

from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.arrays import EPS, Array

# The step is crossed in one, two and three substeps.
_PARTS = np.array([1, 2, 2, 3, 3, 3])
_POSITION = np.array([1, 1, 2, 1, 2, 3])
# A step below this share of the time keeps too few digits of its own length to be extrapolated.
_LOST_IN_TIME = 1e-11


class _Interpolation(diffrax.LocalLinearInterpolation):
    slope: Array  # at the end of the step


class ResolventSteps(diffrax.AbstractAdaptiveSolver):
    """Order 3 between kinks, with an error estimate that shortens the steps across them.

    `args` offers `implicit(t, h, state)`, `project(state)`, the dimension `dim` and the tolerance `rtol`.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = _Interpolation

    def order(self, terms: Any) -> int:
        return 3

    def error_order(self, terms: Any) -> int:
        return 3

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        raise NotImplementedError("An inclusion has no single-valued field.")

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        h = t1 - t0

        def substep(state: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            parts, position = row
            state = args.implicit(t0 + h * position / parts, h / parts, jnp.where(position == 1, y0, state))
            return state, state

        states = lax.scan(substep, y0, (_PARTS, _POSITION))[1]
        one, two, three = states[0], states[2], states[5]
        error = ((three - two) * 3 - (two - one)) / 2
        y1 = three + 2 * (three - two) + error
        if len(y0) > args.dim:
            # At an impact the velocity jumps, and no step is short enough to resolve that. A tiny step
            # crosses it unextrapolated, since extrapolating a jump would make the ball bounce.
            velocity = jnp.arange(len(y0)) >= args.dim
            # A velocity is a difference divided by h, so shorter steps only make its rounding error worse.
            noise = jnp.where(velocity, 200 * EPS * jnp.max(jnp.abs(y0[: args.dim])) / h, 0.0)
            error = jnp.maximum(jnp.abs(error) - noise, 0.0)
            tiny = h <= jnp.maximum(0.1 * args.rtol, _LOST_IN_TIME * t1)
            y1, error = jnp.where(tiny, three, y1), jnp.where(tiny & velocity, 0.0, error)
        y1 = args.project(y1)
        # Each last substep shows the slope at the end, with an error in proportion to its length.
        halves, thirds = (two - states[1]) * 2 / h, (three - states[4]) * 3 / h
        slope = thirds + 2 * (thirds - halves) + ((thirds - halves) * 3 - (halves - (one - y0) / h)) / 2
        return y1, error, {"y0": y0, "y1": y1, "slope": slope}, None, diffrax.RESULTS.successful
