"""A flow's events within one step of a discretization.

Each is located on the straight line between the step's ends. From there the rule takes the rest of the step, which
may hold a further one. So a rule of order 2 keeps that order.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import Flag, Scalar
from . import events
from .flow import Flow
from .levels import Levels

_MOST_IN_A_STEP = 100
# An implicit step divides by its length.
_LEAST_SHARE = 1e-12
_LOOKS = np.array([0, events.EARLY, 1])


class _Rest(NamedTuple):
    """What is left of a step."""

    # The share of the step that has passed, and the state then.
    share: Array
    state: Array
    # The states after the rest, and to see which way the event goes, after `events.EARLY` and 1 of a whole step.
    ahead: Array
    # As `events.first_fall` takes it.
    side: Array
    may_fire: Flag = True


def through_events(
    flow: Flow,
    levels: Levels,
    span: tuple[Array, Array],
    ends: tuple[Array, Array],
    stepped: Callable[[Array, Array, Array], Array],
) -> tuple[Array, Array]:
    """The state at the end of a step with these `ends`, and whether its events have accumulated.

    `span` is its time and its length. `stepped(state, begin, length)` is the rule's for these two shares of it.
    """
    t, h = span

    def event(share: Scalar, state: Array) -> Array:
        return jnp.asarray(flow.event(levels, jnp.asarray(t + share * h), state))

    def next_event(rest: _Rest) -> _Rest:
        def point(s: Scalar) -> tuple[Array, Array]:
            return rest.share + s * (1 - rest.share), rest.state + s * (rest.ahead[0] - rest.state)

        def value(s: Scalar) -> Array:
            return event(*point(s))

        fall = events.with_derivative(value, events.first_fall(value, jnp.zeros(()), jnp.ones(()), rest.side))

        def fired() -> _Rest:
            share, state = point(fall.t)
            state = flow.after_event(levels, t + share * h, state)
            lengths = jnp.append(jnp.maximum(1 - share, _LEAST_SHARE), _LOOKS[1:])
            ahead = lax.map(lambda length: stepped(state, share, length), lengths)
            return _Rest(share, state, ahead, side=jnp.zeros(()), may_fire=event(1.0, ahead[0]) < 0)

        return lax.cond(fall.found, fired, lambda: rest._replace(may_fire=jnp.asarray(False)))

    def with_events() -> tuple[Array, Array]:
        whole = _Rest(
            share=jnp.zeros(()),
            state=ends[0],
            ahead=jnp.stack([ends[1]] * 3),
            side=jnp.ones(()),
            may_fire=jnp.asarray(True),
        )
        # A loop of fixed length has a reverse mode.
        rest = lax.fori_loop(
            0,
            _MOST_IN_A_STEP,
            lambda _, rest: lax.cond(rest.may_fire, next_event, lambda same: same, rest),
            whole,
        )
        first, early, last = map(event, rest.share + _LOOKS, (rest.state, *rest.ahead[1:]))
        # Below zero, it has either passed through, as a counter does, or found no rebound that lasts a step.
        has_passed = (early < first) & ~events.leaves_from_rest(first, early, last)
        is_below = (event(1.0, rest.ahead[0]) < 0) & (last < 0)
        return rest.ahead[0], rest.may_fire | (is_below & ~has_passed)

    has_fallen = (event(0.0, ends[0]) >= 0) & (event(1.0, ends[1]) < 0)
    return lax.cond(has_fallen, with_events, lambda: (ends[1], jnp.asarray(False)))
