"""The gain y ↦ f(y, x) at many x at once: its values, its slopes, and gradient steps of Barzilai and Borwein's length.

Each row of `pairs` is an x followed by a y.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import ROUNDING, TINY, Array, Count, divide, norm, scrambled
from .._jax.tiers import Tiered
from ..bifunctions import Bifunction
from ..sets._base import ConvexSet

_MOST_STEPS = 300
# A step is at most this many times the last.
_GROWTH = 30.0
# A top further off than this many lengths, where no bound is, may be the rounding of a climb without end.
FAR = 1e4


class _Climb(NamedTuple):
    y: Array
    # The negative gradient there.
    force: Array
    # Each unknown moves by step·force/stiffness.
    step: Array
    stiffness: Array
    # The force that is rounding.
    flat: Array
    is_on_top: Array


def _force_and_terms(level: Bifunction, x: Array, y: Array) -> tuple[Array, Array]:
    """The negative gradient of the smooth part of f(·, x) at y, and the sizes that set its rounding."""
    force, slope = jax.linearize(level._reversed(x).single_valued, y)
    _, own_slope = jax.linearize(level._parts().single_valued, y)
    probe = scrambled(len(x), np)
    changes = (
        each((jnp.abs(x) + jnp.abs(y)) * way) for each in (slope, own_slope) for way in (probe, probe[::-1])
    )
    terms = sum((jnp.abs(jnp.nan_to_num(each, posinf=0.0, neginf=0.0)) for each in changes), jnp.abs(force))
    return force, terms


@Tiered
def climbed(level: Bifunction, domain: ConvexSet, length: Array, curvatures: Array, pairs: Array) -> Array:
    """For each row of an x and a first y: the last f(y, x), and 1 if that is on a top.

    A box has the same projection in all units, so there each unknown is stepped and judged on its own scale.
    """
    is_box = domain._bounds is not None
    widths = np.inf if domain._bounds is None else domain._bounds[1] - domain._bounds[0]
    is_bounded = jnp.isfinite(widths) & (widths > 0)

    def begin(x: Array, y: Array) -> _Climb:
        y = domain._project(y)
        force, terms = _force_and_terms(level, x, y)
        stiffness = curvatures + jnp.abs(force) / jnp.where(is_bounded, widths, length)
        stiffness = jnp.where(is_box & (stiffness > 0), stiffness, stiffness.max() + TINY)
        flat = ROUNDING * (terms if is_box else norm(terms))
        return _Climb(
            y, force, step=jnp.ones(()), stiffness=stiffness, flat=flat, is_on_top=jnp.asarray(False)
        )

    def advance(x: Array, last: _Climb) -> _Climb:
        y = jnp.where(
            last.is_on_top, last.y, domain._project(last.y - last.step * last.force / last.stiffness)
        )
        force = level._reversed(x).single_valued(y)
        move = y - last.y
        bend = jnp.maximum(move @ (force - last.force), 0.0)
        step = jnp.minimum(divide(last.stiffness * move @ move, bend, np.inf), _GROWTH * last.step)
        unbalanced = last.stiffness * jnp.abs(domain._project(y - force / last.stiffness) - y)
        return last._replace(y=y, force=force, step=step, is_on_top=jnp.all(unbalanced <= last.flat))

    def goes_on(state: tuple[Count, _Climb]) -> Array:
        return jnp.logical_and(state[0] < _MOST_STEPS, ~state[1].is_on_top.all())

    x, first = jnp.split(pairs, 2, axis=1)
    _, found = jax.lax.while_loop(
        goes_on, lambda state: (state[0] + 1, jax.vmap(advance)(x, state[1])), (0, jax.vmap(begin)(x, first))
    )
    is_near = jax.vmap(lambda way: jnp.all(is_bounded | (jnp.abs(way) < FAR * length)))(found.y - x)
    values = jnp.where(is_near, jax.vmap(level._accurate_value)(found.y, x), jnp.nan)
    return jnp.stack([values, found.is_on_top & jnp.isfinite(values)], axis=1)


@Tiered
def forces_and_terms(level: Bifunction, pairs: Array) -> Array:
    return jnp.stack(
        jax.vmap(functools.partial(_force_and_terms, level))(*jnp.split(pairs, 2, axis=1)), axis=1
    )


@Tiered
def gains(level: Bifunction, pairs: Array) -> Array:
    return jax.vmap(lambda x, y: level._accurate_value(y, x))(*jnp.split(pairs, 2, axis=1))
