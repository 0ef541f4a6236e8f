"""The supremum of f(y, x) over y in the domain, at each x of a run.

`Gap` finds one in some milliseconds, and a flow has hundreds. So where the projection is direct, all rows first climb
at once. On a polyhedron, rows that share a face are solved together. `Gap` gets those that are left.
"""

import contextlib
import functools

import equinox as eqx
import numpy as np
from jax.tree_util import Partial

from .._base.arrays import ROUNDING, Array, scrambled
from .._base.budget import Budget
from .._base.outcomes import SolverError
from .._inequalities.ascent import Supremum
from .._inequalities.families import Family, solutions_of
from .._inequalities.lifting import on_set
from .._jax.evaluation import jacobian_columns
from .._linalg.host_matrices import Matrix, to_dense
from .._operators.parts import Parts
from .._problems.posed import Posed
from ..bifunctions._gap import Gap
from .blocks import in_blocks
from .climbs import FAR, climbed, forces_and_terms, gains

# Without concavity, `Gap` searches so many rows for other hills, and all rows climb those too.
_SEARCHED_ROWS = 4
# Tops whose values are within this share are one.
_SAME_HILL = 1e-6
# Up to this size, the curvatures of a nonlinear level are measured.
_MEASURED_UP_TO = 300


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
        self.values[rows] = np.fmax(self.values[rows], in_blocks(functools.partial(gains, self.level), pairs))

    @functools.cached_property
    def hills(self) -> dict[int, Supremum]:
        """Without concavity, the tops that `Gap` finds at a few rows. All rows climb those too."""
        rows = self.left[np.linspace(0, len(self.left) - 1, _SEARCHED_ROWS).astype(int)]
        return {} if self.level._concave else {row: self._supremum(row) for row in rows}

    def climb(self) -> None:
        if self.cost.kinks or not self.domain._direct:
            return
        if any(top.value == np.inf for top in self.hills.values()):
            return
        slope = _slope(self.cost, self.last)
        curvatures = 0 * self.last if slope is None else np.abs(slope.diagonal())
        climb = functools.partial(climbed, self.level, self.domain, np.float64(self.length), curvatures)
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
            found = in_blocks(functools.partial(forces_and_terms, level), np.hstack([self.points[rows], y]))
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
        starts = self.hills or {rows[0]: Supremum(np.nan, self.points[rows[0]])}
        for row, top in starts.items():
            if row != min(starts) and self.values[row] >= top.value - _SAME_HILL * abs(top.value):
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
        if np.abs(y - x).max() < FAR * self.length:
            return True
        pair = np.r_[x, y][None]
        _, terms = in_blocks(functools.partial(forces_and_terms, self.level), pair)[0]
        gain = in_blocks(functools.partial(gains, self.level), pair)[0]
        return bool(FAR * ROUNDING * terms @ np.abs(y - x) < abs(gain))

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
