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

from .._base.arrays import EPS, ROUNDING, TINY, Array, Count, divide, norm, scrambled
from .._base.outcomes import SolverError
from .._inequalities.ascent import Supremum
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
# A top further off than this many lengths may be the rounding of a climb without end.
_FAR = 1e4
# On a box, the force on each free unknown must be below this share of its terms. The value is off by about its square.
_BALANCED = 1e-7
# Without concavity, `Gap` searches so many rows for other hills, and all rows climb those too.
_SEARCHED_ROWS = 4


class _Climb(NamedTuple):
    y: Array
    # The negative gradient there.
    force: Array
    step: Array
    # The first step, and the slope that is rounding.
    probe: Array
    flat: Array
    is_on_top: Array


@Tiered
def _climbed(level: Bifunction, domain: ConvexSet, length: Array, stiffness: Array, pairs: Array) -> Array:
    """For each row of an x and a first y: f(y, x) at the top, or NaN. Each force is divided by its `stiffness`."""
    units = jnp.sqrt(stiffness)

    def force_at(x: Array, y: Array) -> Array:
        return level._reversed(x).single_valued(y) / stiffness

    def size(vector: Array) -> Array:
        return norm(units * vector)

    def begin(x: Array, y: Array) -> _Climb:
        y = domain._project(y)
        direction = scrambled(len(x), np) / units
        force, change = jax.jvp(functools.partial(force_at, x), (y,), (direction,))
        # A long enough step would take rounding errors for curvature.
        hidden = 1e-2 * level._reversed(x).cancelled(direction) / units.max()
        curvature = jnp.maximum(size(change), hidden) / size(direction)
        step = length / (size(force) + curvature * length + TINY)
        flat = ROUNDING * (size(force) + curvature * size(y))
        return _Climb(y, force, step, probe=step, flat=flat, is_on_top=jnp.asarray(False))

    def advance(x: Array, last: _Climb) -> _Climb:
        y = jnp.where(last.is_on_top, last.y, domain._project(last.y - last.step * last.force))
        force = force_at(x, y)
        move = y - last.y
        bend = stiffness * move @ (force - last.force)
        step = jnp.minimum(divide(size(move) ** 2, jnp.maximum(bend, 0.0), np.inf), _GROWTH * last.step)
        slope = size(domain._project(y - last.probe * force) - y) / last.probe
        return last._replace(y=y, force=force, step=step, is_on_top=slope <= last.flat)

    def is_settled(x: Array, y: Array) -> Array:
        """In mixed units, a whole unknown can hide in the rounding of the others."""
        force, change = jax.jvp(level._reversed(x).single_valued, (y,), (y * scrambled(len(x), np),))
        lower, upper = domain._bounds or (y, y)
        is_held = ((y <= lower) & (force >= 0)) | ((y >= upper) & (force <= 0))
        is_balanced = jnp.all(is_held | (jnp.abs(force) <= _BALANCED * jnp.abs(change)))
        return jnp.logical_and(is_balanced, norm(y - x) < _FAR * length)

    def goes_on(state: tuple[Count, _Climb]) -> Array:
        return (state[0] < _MOST_STEPS) & ~state[1].is_on_top.all()

    x, first = jnp.split(pairs, 2, axis=1)
    _, found = jax.lax.while_loop(
        goes_on, lambda state: (state[0] + 1, jax.vmap(advance)(x, state[1])), (0, jax.vmap(begin)(x, first))
    )
    is_sure = found.is_on_top & jax.vmap(is_settled)(x, found.y)
    return jnp.where(is_sure, jax.vmap(level._accurate_value)(found.y, x), jnp.nan)


@Tiered
def _gains(level: Bifunction, y: Array, points: Array) -> Array:
    return jax.lax.map(lambda x: level._accurate_value(y, x), points)


def _supremum(posed: Posed, x: np.ndarray) -> Supremum:
    """Or NaN."""
    if np.isfinite(x).all():
        with contextlib.suppress(SolverError):
            return Gap(posed.statement.lower, posed.statement.domain, x, float(posed.length)).at(0 * x)
    return Supremum(np.nan, x)


def _stiffness(cost: Parts, domain: ConvexSet, n: int) -> np.ndarray:
    """The diagonal of an affine cost, over its least entry. Only a box has the same projection in all units."""
    if domain._bounds is None or not cost.affine or not hasattr(matrix := cost.host_matrix(n), "diagonal"):
        return np.ones(n)
    diagonal = matrix.diagonal()
    least = diagonal.min(where=diagonal > ROUNDING * EPS * diagonal.max(), initial=np.inf)
    return np.maximum(diagonal / least, 1.0)


def _at_once(posed: Posed, points: np.ndarray) -> np.ndarray:
    """NaN for the rows that it leaves open."""
    level, domain = posed.statement.lower, posed.statement.domain
    unknown = np.full(len(points), np.nan)
    cost, other = map(level._reversed, (np.zeros(posed.dim), scrambled(posed.dim, np)))
    # If the slope in y does not depend on x, as for φ(x) − φ(y), one point attains the supremum at every x.
    if eqx.tree_equal(cost, other):
        top = _supremum(posed, points[-1])
        return (
            in_blocks(functools.partial(_gains, level, top.point), points) if top.value < np.inf else unknown
        )
    if cost.kinks or not domain._direct:
        return unknown
    starts = [points]
    if not level._concave:
        rows = np.linspace(0, len(points) - 1, _SEARCHED_ROWS).astype(int)
        tops = [_supremum(posed, points[row]) for row in np.unique(rows)]
        if not all(each.value < np.inf for each in tops):
            return unknown
        starts += [np.tile(each.point, (len(points), 1)) for each in tops]
    climb = functools.partial(
        _climbed, level, domain, np.float64(posed.length), _stiffness(cost, domain, posed.dim)
    )
    return np.max([in_blocks(climb, np.hstack([points, each])) for each in starts], axis=0)


def lower_gaps(posed: Posed, points: np.ndarray) -> np.ndarray:
    values = _at_once(posed, points)
    for row in np.flatnonzero(np.isnan(values)):
        values[row] = _supremum(posed, points[row]).value
    return values
