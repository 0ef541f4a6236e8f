"""An integrator for differential inclusions: Euler steps with a resolvent, extrapolated.

The dense output extrapolates the differences at the end of a step, after Hairer and Ostermann, "Dense output for
extrapolation methods".
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import ROUNDING, Array, Flag, Scalar, largest
from .dynamics import Dynamics
from .integrator import Cubic, Memory, OneStep, RawStep, Span

# The step is crossed in one, two and three substeps.
_PARTS = np.array([1, 2, 2, 3, 3, 3])
_POSITION = np.array([1, 1, 2, 1, 2, 3])
# A step below this share of the time keeps too few digits of its own length to be extrapolated.
_LOST_IN_TIME = 1e-11
# At the start, a step is measured against this time instead.
_INSTANT = 1e-20
# An impact is crossed within this share of the tolerance. A step above the second share of 1 + t is a slow drift.
_STILL = 0.1
_BRIEF = 1e-3
# Below this product of the step and the field's stiffness, forward steps are stable, and need no Newton solve.
_EXPLICIT_UP_TO = 0.5
# The largest value of s(1 − s)², by which the cubic differs from the parabola with the same slope at its end.
_PEAK = 4 / 27


def _extrapolated(one: Array, two: Array, three: Array) -> tuple[Array, Array]:
    """Neville's limit of the values from one, two and three substeps, and its last correction."""
    correction = (3 * (three - two) - (two - one)) / 2
    return three + 2 * (three - two) + correction, correction


def _path(y0: Array, y1: Array, substeps: Array) -> Cubic:
    """The cubic between the ends whose first two derivatives at the end are those that the substeps show."""
    one, half, two, third, two_thirds, three = substeps
    slope, _ = _extrapolated(one - y0, 2 * (two - half), 3 * (three - two_thirds))
    coarse_bend = 4 * ((two - half) - (half - y0))
    fine_bend = 9 * ((three - two_thirds) - (two_thirds - third))
    bend = fine_bend + 2 * (fine_bend - coarse_bend)
    chord_less_slope = y1 - y0 - slope
    cubic_term = -bend / 2 - chord_less_slope
    return Cubic(y0=y0, y1=y1, second=chord_less_slope - cubic_term, third=cubic_term)


def _crosses_a_jump(dynamics: Dynamics, span: Span, y0: Array, substeps: Array) -> Array:
    """The state can jump: from a start outside the domain, or in its velocity at an impact.

    No step is short enough to resolve that, so a tiny one crosses it unextrapolated, or the ball would bounce. Tiny
    means that x hardly moves, whatever the unit of time.
    """
    is_lost = span.length <= _LOST_IN_TIME * jnp.maximum(span.t1, _INSTANT)
    n = dynamics.dim
    if not dynamics.flow.second_order:
        return is_lost
    tolerance = (dynamics.atol + dynamics.rtol * jnp.abs(y0))[:n]
    stays = jnp.all(jnp.abs(substeps[:, :n] - y0[None, :n]) <= _STILL * tolerance[None])
    return is_lost | (stays & (span.length <= _BRIEF * (1 + span.t1)))


class ResolventSteps(OneStep):
    """Order 3 between kinks, with an error estimate that shortens the steps across them."""

    def error_order(self, stiff: Flag) -> Scalar:
        return 3

    def evaluations(self, n: int, stiff: Flag) -> Scalar:
        return 7

    def step(self, dynamics: Dynamics, span: Span, state: Array, memory: Memory) -> RawStep:
        y0 = state
        t0 = span.t0
        h = span.length
        stiffness = dynamics.stiffness(t0, y0)
        is_stiff = stiffness is not None and h * stiffness > _EXPLICIT_UP_TO

        def substep(state: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            parts, position = row
            state = dynamics.euler_step(
                t0 + h * position / parts, h / parts, jnp.where(position == 1, y0, state), is_stiff
            )
            return state, state

        substeps = lax.scan(substep, y0, (_PARTS, _POSITION))[1]
        y1, end_error = _extrapolated(substeps[0], substeps[2], substeps[5])
        is_tiny = _crosses_a_jump(dynamics, span, y0, substeps)
        is_velocity = (jnp.arange(len(y0)) >= dynamics.dim) & dynamics.flow.second_order
        if dynamics.flow.second_order:
            y1 = jnp.where(is_tiny, substeps[5], y1)
        y1 = dynamics.project(span.t1, y1)
        path = _path(y0, y1, substeps)
        path = path._replace(
            second=jnp.where(is_tiny, 0.0, path.second), third=jnp.where(is_tiny, 0.0, path.third)
        )

        # A velocity is a difference divided by h, so shorter steps only make its rounding error worse.
        rounding = 2 * ROUNDING * largest(y0[: dynamics.dim]) / jnp.where(is_velocity, h, 1.0)
        end_error = jnp.where(is_velocity & is_tiny, 0.0, _beyond(end_error, is_velocity * rounding))
        # A stiff step can end accurately however long it is, so the path within it has a test of its own.
        path_error = _beyond(_PEAK * path.third, rounding)
        error = jnp.where(jnp.abs(path_error) > jnp.abs(end_error), path_error, end_error)
        return RawStep(state=y1, error=error, dense=path)


def _beyond(error: Array, rounding: Array) -> Array:
    """What is left of an error once rounding is taken off. Its derivative is the error's own."""
    return error - lax.stop_gradient(jnp.clip(error, -rounding, rounding))
