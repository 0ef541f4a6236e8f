"""Jumps of a field with the state, as its comparisons show them along a step's path.

The error test sees a jump only if a stage lies beyond it, so a step can pass over a narrow window. Nor does it give the
jump's time a derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._base.arrays import Array, Flag, largest
from .._jax.control import choose, zeros_like_result
from .._jax.switches import Switch
from .dynamics import Dynamics
from .integrator import Span
from .switch_times import SwitchTimes, blur

# In tolerances over a step: what a jump must amount to, and the most that the error test lets pass once it has seen it.
_LEAST = 1e-3
_MOST_SEEN = 30.0
_MOST_SWITCHES = 100

Switches = Callable[[Array, Array], list[Switch]]
Path = Callable[[Array], Array]


class Jump(NamedTuple):
    found: Array
    t: Array
    # The place of its switch, and the field on both sides.
    place: Array
    before: Array
    after: Array
    # Whether the step has gone on beyond it for longer than it would have, had it seen it.
    was_missed: Array
    # Where the step is then to end: at the switch before, if there is one, which may be the middle of a window.
    safe_end: Array


def jump_within(switches: Switches, dynamics: Dynamics, path: Path, span: Span, is_wanted: Flag) -> Jump:
    """The first that the step has missed, or else the first."""
    times = SwitchTimes(lambda t: switches(t, path(t)), span.t0)

    # Over this time, a continuous field changes too little to pass for a jump.
    beside = jnp.maximum(blur(span.t1), dynamics.rtol * span.length)

    def after(begin: Array) -> tuple[Flag, Jump]:
        is_switch, t, place = times.which_first(begin, span.t1, within=beside)
        sides = lax.map(lambda s: dynamics.field(t, path(s)), jnp.stack([t - beside, t + beside]))
        (before, after), point = lax.stop_gradient((sides, path(t)))
        size = is_switch * largest((after - before) / (dynamics.atol + dynamics.rtol * jnp.abs(point)))
        return is_switch, Jump(
            found=size * span.length > _LEAST,
            t=t,
            place=place,
            before=before,
            after=after,
            was_missed=size * (span.t1 - t) > _MOST_SEEN,
            safe_end=jnp.where(begin > span.t0, begin, t),
        )

    def look(search: tuple[Flag, Array, Array, Jump]) -> tuple[Flag, Array, Array, Jump]:
        _, begin, looks, best = search
        is_switch, jump = after(begin)
        goes_on = is_switch & ~jump.was_missed & (looks < _MOST_SWITCHES)
        return goes_on, jump.t, looks + 1, choose(jump.was_missed | ~best.found, jump, best)

    # At rest, the path crosses its switches by its error alone.
    first, last = lax.stop_gradient((path(span.t0), path(span.t1)))
    is_wanted &= largest((last - first) / (dynamics.atol + dynamics.rtol * jnp.abs(first))) > 1
    nothing = zeros_like_result(lambda: after(span.t0)[1])
    first_search: tuple[Flag, Array, Array, Jump] = is_wanted, span.t0, jnp.zeros(()), nothing
    return lax.while_loop(lambda search: search[0], look, first_search)[-1]


def moved_by(jump: Jump, switches: Switches, path: Path) -> Array:
    """Zero, with the derivative that the state gains as the jump's time moves: the saltation of nonsmooth dynamics."""
    point = path(jump.t)
    times = SwitchTimes(lambda t: switches(t, point + (t - jump.t) * jump.before), jump.t)
    delay = times.moving(jump.found, jump.t, jump.place) - jump.t
    return jnp.where(jump.found, jump.before - jump.after, 0.0) * delay
