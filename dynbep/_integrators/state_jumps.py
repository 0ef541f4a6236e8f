"""Jumps of a field with the state, as its comparisons show them along a step's path.

The error test sees a jump only if a stage lies beyond it, so a step can pass over a narrow window. Nor does it give the
jump's time a derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._base.arrays import Array, Flag, Scalar, divide, largest
from .._jax.control import choose, zeros_like_result
from .._jax.switches import Switch, joined_values
from .dynamics import Dynamics
from .integrator import Span
from .switch_times import SwitchTimes, blur

# In tolerances over a step: what a jump must amount to, and the most that the error test lets pass once it has seen it.
_LEAST = 1e-3
_MOST_SEEN = 30.0
# The two sides of a jump are at least this share of a tolerance apart, and so more than a rounding.
_APART = 1e-5
# So they are for an unknown that moves this many times more slowly than the fastest.
_SLOWEST = 1e3
# A step that has more is cut there, unless they are closer than a tolerance.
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
    # The length to try then. It ends just before the jump, which may be the far side of a window.
    shorter: Array
    # Whether the path goes on beyond it at less than half its speed.
    brakes: Array


class _Search(NamedTuple):
    goes_on: Flag
    # The last switch so far, and their number.
    t: Array
    looks: Scalar
    best: Jump


def jump_within(
    switches: Switches, dynamics: Dynamics, path: Path, span: Span, is_wanted: Flag, at_rest_too: bool
) -> Jump:
    """The first that the step has missed, or else the first. A step that hardly moves can pass over nothing."""
    # The step that crosses a jump is tiny, so no change is too small to count.
    times = SwitchTimes(lambda t: switches(t, path(t)), span.t0, noise=0.0)
    first, last = lax.stop_gradient((path(span.t0), path(span.t1)))
    weights = 1 / (dynamics.atol + dynamics.rtol * jnp.maximum(jnp.abs(first), jnp.abs(last)))
    moved = largest((last - first) * weights)
    # Over this time, a continuous field changes too little to pass for a jump.
    share = jnp.clip(divide(_APART, moved), dynamics.rtol / _SLOWEST, 1.0)
    beside = jnp.maximum(blur(span.t1), span.length * share)

    def values(t: Array, state: Array) -> Array:
        return joined_values(switches(t, state))

    def next_switch(begin: Array, is_last: Flag) -> tuple[Flag, Jump]:
        is_switch, t, place = times.which_first(begin, span.t1, within=beside)

        def side(s: Array) -> tuple[Array, Array]:
            """The field, and how fast it moves the switch."""
            state = path(s)
            field = dynamics.field(t, state)
            return field, jax.jvp(values, (t, state), (jnp.ones_like(t), field))[1][place]

        (before, after), speeds = lax.stop_gradient(lax.map(side, jnp.stack([t - beside, t + beside])))
        # An overshoot into a slow region grows again as the path leaves it. One that is pushed back fades.
        slowing = divide(speeds[1], speeds[0], 1.0)
        slowing = jnp.where((slowing >= 0) & (slowing < 1), slowing, 1.0)
        size = is_switch * largest((after - before) * weights)
        way = jnp.maximum(t - span.t0, blur(t))
        has_too_many = is_switch & is_last & (moved * way > _MOST_SWITCHES * span.length)
        overshoot = size * (span.t1 - t)
        is_too_deep = (overshoot > _MOST_SEEN * slowing) & (span.t1 - t > 4 * beside)
        found = size * span.length > _LEAST * jnp.minimum(moved, 1.0)
        return is_switch, Jump(
            found=found,
            t=t,
            place=place,
            before=before,
            after=after,
            was_missed=(overshoot > _MOST_SEEN) | is_too_deep | has_too_many,
            brakes=found & (slowing < 0.5),
            shorter=jnp.where(way > 4 * beside, way - 2 * beside, way),
        )

    def look(search: _Search) -> _Search:
        is_last = search.looks + 1 >= _MOST_SWITCHES
        is_switch, jump = next_switch(search.t, is_last)
        goes_on = is_switch & ~jump.was_missed & jnp.logical_not(is_last)
        best = choose(jump.was_missed | ~search.best.found, jump, search.best)
        return _Search(goes_on, jump.t, search.looks + 1, best)

    nothing = zeros_like_result(lambda: next_switch(span.t0, False)[1])
    at_start = _Search(
        is_wanted & ((moved > 4 * _APART) | at_rest_too), t=span.t0 - blur(span.t0), looks=0.0, best=nothing
    )
    return lax.while_loop(lambda search: search.goes_on, look, at_start).best


def moved_by(jump: Jump, switches: Switches, path: Path) -> Array:
    """Zero, with the derivative that the state gains as the jump's time moves: the saltation of nonsmooth dynamics."""
    point = path(jump.t)
    times = SwitchTimes(lambda t: switches(t, point + (t - jump.t) * jump.before), jump.t)
    delay = times.moving(jump.found, jump.t, jump.place) - jump.t
    return jnp.where(jump.found, jump.before - jump.after, 0.0) * delay
