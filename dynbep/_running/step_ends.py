"""Where a flow's step ends: where its integrator wants, unless the horizon, a cap, a jump or a switch comes first."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import EPS, Array, Flag, Scalar
from .._integrators.dynamics import Window
from .._integrators.integrator import Span
from .._integrators.switch_times import SwitchTimes, blur
from .limits import Limits

# A step that would leave less than this share of the way is stretched to the end.
_SLIVER = 1e-3
# A step within this many roundings of its time is not divided.
_LEAST_BLURS = 1e4


class Approach(NamedTuple):
    """The last stretch before a jump, which is taken in equal steps.

    Where jumps alone set the steps, the run and its looser check would else take the same ones, and show no error.
    """

    end: Scalar = -np.inf
    step: Scalar = np.inf

    def towards(self, t0: Array, t1: Array, is_cut: Flag, reach: Scalar) -> tuple["Approach", Array]:
        """For a step that a jump may have cut, and whether it is to end sooner still."""
        now = t0 + blur(t0)  # each search finds the same switch a little elsewhere
        begins = is_cut & (now >= self.end) & (t1 - t0 > _LEAST_BLURS * blur(t1))
        step = jnp.where(begins, (t1 - t0) * reach / 2, self.step)
        approach = lax.stop_gradient(Approach(end=jnp.where(begins, t1, self.end), step=step))
        return approach, (now < approach.end) & (t1 - t0 > (1 + _SLIVER) * step)


class Ending(NamedTuple):
    """What the end of one step tells the next."""

    at_switch: Flag = False
    approach: Approach = Approach()
    # Whether a jump with the state has slowed the path, so that its earlier slopes mislead.
    has_braked: Flag = False


class PlannedStep(NamedTuple):
    span: Span
    # None if the field never jumps.
    window: Window | None
    ending: Ending


def plan_step(
    t0: Array,
    length: Array,
    last: Ending,
    *,
    limits: Limits,
    jumps: Array | None,
    switch_times: SwitchTimes,
    differentiated: bool,
) -> PlannedStep:
    t1, window = _up_to_jump(t0, t0 + length, limits, jumps)
    jumped: Flag = False if jumps is None else jnp.any(jumps == t0)
    at_switch: Flag = False
    if switch_times:
        at_switch, t1 = switch_times.first(t0, t1, differentiated)
        window = _between_switches(window, Span(t0=t0, t1=t1), last.at_switch, at_switch)
        jumped = jumped | last.at_switch
    if window is None:
        return PlannedStep(span=Span(t0=t0, t1=t1), window=None, ending=last)
    approach, is_too_long = last.approach.towards(t0, t1, t1 >= window[1], limits.step_scale)
    t1 = jnp.where(is_too_long, lax.stop_gradient(t0 + approach.step), t1)
    ending = last._replace(at_switch=at_switch & ~is_too_long, approach=approach)
    return PlannedStep(span=Span(t0=t0, t1=t1, jumped=jumped), window=window, ending=ending)


def _up_to_jump(
    t: Array, wanted_end: Array, limits: Limits, jumps: Array | None
) -> tuple[Array, Window | None]:
    latest = limits.until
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
    return lax.stop_gradient((jnp.minimum(end, t + limits.max_step), window))


def _between_switches(window: Window | None, span: Span, begins_at_one: Flag, ends_at_one: Flag) -> Window:
    first, last = (-np.inf, np.inf) if window is None else window
    first = jnp.where(begins_at_one, span.t0 + blur(span.t0), first)
    last = jnp.where(ends_at_one, jnp.maximum(span.t1 - blur(span.t1), first), last)
    return lax.stop_gradient((first, jnp.maximum(last, span.t0)))
