"""Accelerated steps towards a fixed point, inside compiled code."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._base.arrays import Array, Count, Flag, Scalar, largest


class Accelerated(NamedTuple):
    point: Array
    # Where the next step is taken from.
    ahead: Array
    since_restart: Scalar
    steps: Count
    has_settled: Flag


def accelerated(
    step: Callable[[Array], Array],
    start: Array,
    allowed: Callable[[Array], Scalar],
    most_steps: Scalar,
    momentum: Scalar | None = None,
) -> Accelerated:
    """Until a step moves no more than is `allowed` there. Without a constant `momentum`, it grows between restarts."""

    def advance(now: Accelerated) -> Accelerated:
        point = step(now.ahead)
        progress = point - now.point
        count = jnp.where((now.ahead - point) @ progress > 0, 0.0, now.since_restart + 1)
        return Accelerated(
            point=point,
            ahead=point + (count / (count + 3) if momentum is None else momentum) * progress,
            since_restart=count if momentum is None else 0.0,
            steps=now.steps + 1,
            has_settled=~(largest(point - now.ahead) > allowed(point)),
        )

    first = Accelerated(point=start, ahead=start, since_restart=0.0, steps=0, has_settled=False)
    last = lax.while_loop(lambda now: ~now.has_settled & (now.steps < most_steps), advance, first)
    return last._replace(has_settled=last.has_settled & jnp.isfinite(jnp.sum(last.point)))
