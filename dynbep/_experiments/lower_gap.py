"""The supremum of f(y, x) over y in the domain, at each x of a run.

`Gap` finds one in some milliseconds, and a flow has hundreds. So where the projection is direct, all rows first climb
at once by gradient steps of Barzilai and Borwein's length. `Gap` gets those that reach no top.
"""

import contextlib
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._base.arrays import ROUNDING, TINY, Array, Count, divide, norm, scrambled
from .._base.outcomes import SolverError
from .._inequalities.ascent import Supremum
from .._jax.evaluation import jacobian_columns
from .._jax.tiers import Tiered
from .._operators.parts import Parts
from .._problems.posed import Posed
from ..bifunctions import Bifunction
from ..bifunctions._gap import Gap
from ..sets._base import ConvexSet
from .blocks import in_blocks

_MOST_STEPS = 300
# A step is at most this many times the last.
_GROWTH = 30.0
# A top further off than this many lengths, where no bound is, may be the rounding of a climb without end.
_FAR = 1e4
# Without concavity, `Gap` searches so many rows for other hills, and all rows climb those too.
_SEARCHED_ROWS = 4
# Up to this size, the curvatures of a nonlinear level are measured.
_MEASURED_UP_TO = 300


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


@Tiered
def _climbed(level: Bifunction, domain: ConvexSet, length: Array, curvatures: Array, pairs: Array) -> Array:
    """For each row of an x and a first y: the last f(y, x), and 1 if that is on a top.

    A box has the same projection in all units, so there each unknown is stepped and judged on its own scale.
    """
    is_box = domain._bounds is not None
    widths = np.inf if domain._bounds is None else domain._bounds[1] - domain._bounds[0]
    is_bounded = jnp.isfinite(widths) & (widths > 0)

    def begin(x: Array, y: Array) -> _Climb:
        y = domain._project(y)
        force, slope = jax.linearize(level._reversed(x).single_valued, y)
        _, own_slope = jax.linearize(level._parts().single_valued, y)
        probe = scrambled(len(x), np)
        changes = (
            each((jnp.abs(x) + jnp.abs(y)) * way)
            for each in (slope, own_slope)
            for way in (probe, probe[::-1])
        )
        terms = sum(
            (jnp.abs(jnp.nan_to_num(each, posinf=0.0, neginf=0.0)) for each in changes), jnp.abs(force)
        )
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
    is_near = jax.vmap(lambda way: jnp.all(is_bounded | (jnp.abs(way) < _FAR * length)))(found.y - x)
    values = jnp.where(is_near, jax.vmap(level._accurate_value)(found.y, x), jnp.nan)
    return jnp.stack([values, found.is_on_top & jnp.isfinite(values)], axis=1)


@Tiered
def _gains(level: Bifunction, y: Array, points: Array) -> Array:
    return jax.lax.map(lambda x: level._accurate_value(y, x), points)


def _supremum(posed: Posed, x: np.ndarray) -> Supremum:
    """Or NaN."""
    if np.isfinite(x).all():
        with contextlib.suppress(SolverError):
            return Gap(posed.statement.lower, posed.statement.domain, x, float(posed.length)).at(0 * x)
    return Supremum(np.nan, x)


def _curvatures(cost: Parts, y: np.ndarray) -> np.ndarray:
    """The sizes on the diagonal of the cost's Jacobian, or 0 where those are not known."""
    n = len(y)
    if cost.affine and hasattr(matrix := cost.host_matrix(n), "diagonal"):
        return np.abs(matrix.diagonal())
    if n > _MEASURED_UP_TO:
        return np.zeros(n)
    diagonal = jacobian_columns(Partial(Parts.single_valued, cost), y, np.arange(n)).diagonal()
    return np.where(np.isfinite(diagonal), np.abs(diagonal), 0.0)


def _at_once(posed: Posed, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row a lower bound or NaN, and whether nothing is left to search there."""
    level, domain = posed.statement.lower, posed.statement.domain
    nothing = np.full(len(points), np.nan), np.zeros(len(points), bool)
    cost = level._reversed(points[-1])
    if cost.kinks or not domain._direct:
        return nothing
    starts = [points]
    if not level._concave:
        rows = np.linspace(0, len(points) - 1, _SEARCHED_ROWS).astype(int)
        tops = [_supremum(posed, points[row]) for row in np.unique(rows)]
        if any(each.value == np.inf for each in tops):
            return nothing
        starts += [np.tile(each.point, (len(points), 1)) for each in tops]
    climb = functools.partial(
        _climbed, level, domain, np.float64(posed.length), _curvatures(cost, points[-1])
    )
    found = np.array([in_blocks(climb, np.hstack([points, each])) for each in starts])
    return np.fmax.reduce(found[..., 0]), found[..., 1].all(axis=0)


def lower_gaps(posed: Posed, points: np.ndarray) -> np.ndarray:
    level = posed.statement.lower
    values, is_done = _at_once(posed, points)
    left = np.flatnonzero(~is_done)
    # If the slope in y does not depend on x, as for φ(x) − φ(y), one point attains the supremum at every x.
    two_points = np.zeros(posed.dim), scrambled(posed.dim, np)
    is_shared = len(left) and eqx.tree_equal(*map(level._reversed, two_points))
    if is_shared and (top := _supremum(posed, points[-1])).value < np.inf:
        searched = in_blocks(functools.partial(_gains, level, top.point), points[left])
    else:
        searched = np.array([_supremum(posed, each).value for each in points[left]])
    # Without concavity a lower bound is all that is promised, so it stands where the search has failed.
    is_lost = np.isnan(searched) & level._concave
    values[left] = np.where(is_lost, np.nan, np.fmax(values[left], searched))
    return values
