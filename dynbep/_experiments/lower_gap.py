"""The supremum of f(y, x) over y in the domain, at each x of a run.

`Gap` finds one in some milliseconds, and a flow has hundreds. So where the projection is direct, all rows first climb
at once by gradient steps of Barzilai and Borwein's length. On a polyhedron, rows that share a face are solved together.
`Gap` gets those that are left.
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
from .._base.budget import Budget
from .._base.outcomes import SolverError
from .._inequalities.ascent import Supremum
from .._inequalities.families import Family, solutions_of
from .._inequalities.lifting import on_set
from .._jax.evaluation import jacobian_columns
from .._jax.tiers import Tiered
from .._linalg.host_matrices import Matrix, to_dense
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
# Tops whose values are within this share are one.
_SAME_HILL = 1e-6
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
def _climbed(level: Bifunction, domain: ConvexSet, length: Array, curvatures: Array, pairs: Array) -> Array:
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
    is_near = jax.vmap(lambda way: jnp.all(is_bounded | (jnp.abs(way) < _FAR * length)))(found.y - x)
    values = jnp.where(is_near, jax.vmap(level._accurate_value)(found.y, x), jnp.nan)
    return jnp.stack([values, found.is_on_top & jnp.isfinite(values)], axis=1)


@Tiered
def _forces(level: Bifunction, pairs: Array) -> Array:
    return jnp.stack(
        jax.vmap(functools.partial(_force_and_terms, level))(*jnp.split(pairs, 2, axis=1)), axis=1
    )


@Tiered
def _gains(level: Bifunction, pairs: Array) -> Array:
    return jax.vmap(lambda x, y: level._accurate_value(y, x))(*jnp.split(pairs, 2, axis=1))


def _slope(cost: Parts, y: np.ndarray) -> Matrix | None:
    """The Jacobian of its smooth part, unless that is too large to measure."""
    n = len(y)
    if _is_piecewise_affine(cost) and hasattr(matrix := cost.host_matrix(n), "diagonal"):
        return matrix
    if n > _MEASURED_UP_TO:
        return None
    columns = jacobian_columns(Partial(Parts.single_valued, cost), y, np.arange(n))
    return np.where(np.isfinite(columns), columns, 0.0)


def _is_piecewise_affine(cost: Parts) -> bool:
    return not cost.nonlinear and len(cost.kinks) == len(cost.terms)


class _Gaps:
    """For each row, `values` has a lower bound or NaN, and `is_done` says whether nothing is left to search."""

    def __init__(self, posed: Posed, points: np.ndarray) -> None:
        self.level, self.domain = posed.statement.lower, posed.statement.domain
        self.length = float(posed.length)
        self.points = points
        self.values = np.full(len(points), np.nan)
        self.is_done = ~np.isfinite(points).all(axis=1)
        self.last = points[self.left.max(initial=0)]
        self.cost = self.level._reversed(self.last)

    @property
    def left(self) -> np.ndarray:
        return np.flatnonzero(~self.is_done)

    def _supremum(self, row: int) -> Supremum:
        """Or NaN."""
        x = self.points[row]

        def top_from(start: np.ndarray) -> np.ndarray | None:
            y = None if self.family is None else solutions_of(self.family, np.array([row]), start).get(row)
            return y if y is not None and self._is_sure(row, y) else None

        with contextlib.suppress(SolverError):
            return Gap(self.level, self.domain, x, self.length).at(0 * x, top_from=top_from)
        return Supremum(np.nan, x)

    def _raise_to(self, rows: np.ndarray, tops: Array) -> None:
        pairs = np.hstack(np.broadcast_arrays(self.points[rows], tops))
        self.values[rows] = np.fmax(
            self.values[rows], in_blocks(functools.partial(_gains, self.level), pairs)
        )

    @functools.cached_property
    def hills(self) -> dict[int, Supremum]:
        """Without concavity, the tops that `Gap` finds at a few rows. All rows climb those too."""
        rows = self.left[np.linspace(0, len(self.left) - 1, _SEARCHED_ROWS).astype(int)]
        return {} if self.level._concave else {row: self._supremum(row) for row in rows}

    def climb(self) -> None:
        if (
            self.cost.kinks
            or not self.domain._direct
            or any(top.value == np.inf for top in self.hills.values())
        ):
            return
        slope = _slope(self.cost, self.last)
        curvatures = 0 * self.last if slope is None else np.abs(slope.diagonal())
        climb = functools.partial(_climbed, self.level, self.domain, np.float64(self.length), curvatures)
        rows = self.left
        points = self.points[rows]
        starts = [points, *(top.point for top in self.hills.values())]
        found = np.array([in_blocks(climb, np.hstack(np.broadcast_arrays(points, each))) for each in starts])
        self.values[rows], self.is_done[rows] = np.fmax.reduce(found[..., 0]), found[..., 1].all(axis=0)

    def share_one_top(self) -> None:
        """If the slope in y does not depend on x, as for φ(x) − φ(y), one point attains the supremum at every x."""
        two_points = 0 * self.last, scrambled(len(self.last), np)
        if eqx.tree_equal(*map(self.level._reversed, two_points)):
            top = self._supremum(self.left[-1])
            if top.value < np.inf:
                self._raise_to(self.left, top.point)
                self.is_done[:] = True

    @functools.cached_property
    def family(self) -> Family | None:
        level, n = self.level, len(self.last)
        constraints = self.domain._constraints(n)
        has_other_kinks = any(term.function._dual is None for _, term in self.cost.kinks)
        if constraints.curved or has_other_kinks or (matrix := _slope(self.cost, self.last)) is None:
            return None
        is_affine = _is_piecewise_affine(self.cost) and level._concave

        def forces(rows: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = in_blocks(functools.partial(_forces, level), np.hstack([self.points[rows], y]))
            return found[:, 0], found[:, 1]

        def slope(row: int, y: np.ndarray) -> Matrix:
            if is_affine:
                return matrix
            # With each curvature made positive, the steps climb, and rest on no saddle.
            curvatures, axes = np.linalg.eigh(to_dense(_slope(level._reversed(self.points[row]), y)))
            return axes * np.abs(curvatures) @ axes.T

        if not is_affine and n > _MEASURED_UP_TO:
            return None
        return Family(
            on_set(Parts(terms=self.cost.kinks), constraints, n, Budget()), forces, slope, is_affine
        )

    def follow_faces(self) -> None:
        """On a polyhedron, from each hill that is higher than what has been found at its row."""
        if any(not top.value < np.inf for top in self.hills.values()) or (family := self.family) is None:
            return
        rows = self.left
        is_done = np.ones(len(self.points), bool)
        for row, top in self.hills.items() or [(rows[0], Supremum(np.inf, self.points[rows[0]]))]:
            if self.values[row] >= top.value - _SAME_HILL * abs(top.value) and row != min(self.hills):
                continue
            tops = solutions_of(family, np.r_[rows[rows >= row], rows[rows < row][::-1]], top.point)
            endless = [each for each, y in tops.items() if y is None]
            self.values[endless] = np.inf
            near = {each: y for each, y in tops.items() if y is not None and self._is_sure(each, y)}
            if near:
                self._raise_to(np.array(list(near)), np.array(list(near.values())))
            is_done &= np.isin(np.arange(len(is_done)), [*near, *endless])
        self.is_done |= is_done

    def _is_sure(self, row: int, y: np.ndarray) -> bool:
        """Whether a top is near, or else gains far more than the rounding out there could."""
        x = self.points[row]
        if np.abs(y - x).max() < _FAR * self.length:
            return True
        pair = np.r_[x, y][None]
        _, terms = in_blocks(functools.partial(_forces, self.level), pair)[0]
        gain = in_blocks(functools.partial(_gains, self.level), pair)[0]
        return bool(_FAR * ROUNDING * terms @ np.abs(y - x) < abs(gain))

    def search_each(self) -> None:
        rows = self.left
        searched = np.array([self._supremum(row).value for row in rows])
        # Without concavity a lower bound is all that is promised, so it stands where the search has failed.
        is_lost = np.isnan(searched) & self.level._concave
        self.values[rows] = np.where(is_lost, np.nan, np.fmax(self.values[rows], searched))


def lower_gaps(posed: Posed, points: np.ndarray) -> np.ndarray:
    gaps = _Gaps(posed, points)
    for stage in (gaps.climb, gaps.share_one_top, gaps.follow_faces, gaps.search_each):
        if len(gaps.left):
            stage()
    return gaps.values
