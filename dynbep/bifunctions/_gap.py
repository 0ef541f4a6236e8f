"""Gap(u, q) = F(u, q) − ⟨q, u⟩, for the Fitzpatrick transform F. Formed around u, a small one keeps its digits.

Where y ↦ f(y, u) is concave, one climb finds it. Elsewhere any point bounds it from below, and nothing from above.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from .._base.arrays import EPS, Array, norm
from .._base.outcomes import SolverError
from .._inequalities import ascent
from .._jax.evaluation import jacobian_columns
from .._jax.tiers import Tiered
from .._operators.parts import Parts
from ..sets._base import ConvexSet

if TYPE_CHECKING:
    from ._base import Bifunction

Climber = Callable[[np.ndarray], np.ndarray | None]
# A ray from u is followed for this many lengths, and read at these shares of that way: three to a decade.
_FAR = 1e9
_SHARES = np.geomspace(1e-13, 1, 40)
# A gain has no end if it has grown nearly in proportion over three decades, up to at least this many lengths.
_ENDLESS_FROM = 1e4
_GROWTH_IN_A_DECADE = 8.0
_RANDOM_RAYS = 4
_AXES = 8
# Up to this size, the direction in which the gain curves upwards most is among the rays.
_HESSIAN_UP_TO = 300
# Climbs begin at u, and at the best points of so many rays.
_CLIMBS = 3


@Tiered
def _gain(bifunction: "Bifunction", u: Array, q: Array, y: Array) -> Array:
    return q @ (y - u) + bifunction._accurate_value(y, u)


@Tiered
def _values_and_forces(bifunction: "Bifunction", u: Array, points: Array) -> tuple[Array, Array]:
    return jax.lax.map(lambda y: (bifunction._value(y, u), norm(bifunction._parts()(y))), points)


class _Line(NamedTuple):
    """Points u + moves of the domain, each with f(y, u) and the size of the operator."""

    moves: np.ndarray
    values: np.ndarray
    forces: np.ndarray


class Gap:
    """`is_concave` is for a bifunction that a test has shown to be so at this u. `length` is the scale of x."""

    def __init__(
        self,
        bifunction: "Bifunction",
        domain: ConvexSet,
        u: np.ndarray,
        length: float | None = None,
        is_concave: bool = False,
    ) -> None:
        self.bifunction = bifunction
        self.domain = domain
        self.u = u
        self.length = length or float(np.linalg.norm(u)) or 1.0
        self.cost = bifunction._reversed(u)
        # If not, the values are only lower bounds.
        self.exact = is_concave or bifunction._concave
        self._lines_along: dict[bytes, list[_Line]] = {}

    def at(self, q: np.ndarray, flat: float = 0.0, top_from: Climber | None = None) -> ascent.Supremum:
        """The gap and a point that attains it. Slopes up to `flat` count as zero.

        Without concavity there are several climbs, and a caller may know a quicker way to the top from their starts.
        """
        if self.exact:
            return self._climb(self.u, q, flat)
        lines = [*self._fixed_lines, *self._lines_towards(q)]
        tops = sorted((self._top_of(line, q, flat) for line in lines), key=lambda each: -each.value)
        if tops and tops[0].value == np.inf:
            return tops[0]
        starts = [np.asarray(self.domain.project(self.u)), *(each.point for each in tops[:_CLIMBS])]
        found = [ascent.Supremum(float(_gain(self.bifunction, self.u, q, y)), y) for y in starts]
        for start in starts:
            if top_from is not None and (y := top_from(start)) is not None:
                found.append(ascent.Supremum(float(_gain(self.bifunction, self.u, q, y)), y))
                continue
            with contextlib.suppress(SolverError):  # the other points still bound the gap
                top = self._climb(start, q, flat)
                # Without concavity, a climb that seems to have no end must show so by its values.
                way = top.point - self.u
                found += (
                    [top]
                    if top.value < np.inf
                    else [self._top_of(each, q, flat) for each in self._lines([way])]
                )
        return max(found, key=lambda each: np.nan_to_num(each.value, nan=-np.inf, posinf=np.inf))

    def _climb(self, start: np.ndarray, q: np.ndarray, flat: float) -> ascent.Supremum:
        gain = functools.partial(_gain, self.bifunction, self.u, q)
        return ascent.maximize(self.cost, self.domain, q, start, gain, flat)

    def _lines(self, directions: list[np.ndarray]) -> list[_Line]:
        """Each leads to the projection of a far point, and so stays in the domain."""
        lines = []
        for direction in filter(np.any, directions):
            with contextlib.suppress(SolverError):
                far = self.domain.project(self.u + _FAR * self.length * direction / np.linalg.norm(direction))
                moves = _SHARES[:, None] * np.asarray(far - self.u)
                values, forces = map(np.asarray, _values_and_forces(self.bifunction, self.u, self.u + moves))
                lines.append(_Line(moves=moves, values=values, forces=np.nan_to_num(forces, posinf=0.0)))
        return lines

    @functools.cached_property
    def _fixed_lines(self) -> list[_Line]:
        n = len(self.u)
        directions = list(np.random.default_rng(0).normal(size=(_RANDOM_RAYS, n)))
        if n <= _HESSIAN_UP_TO:
            hessian = jacobian_columns(Partial(Parts.single_valued, self.cost), self.u, np.arange(n))
            if np.isfinite(hessian).all():
                directions.append(np.linalg.eigh(hessian + hessian.T)[1][:, 0])
        return self._lines([side * each for each in directions for side in (1, -1)])

    def _lines_towards(self, q: np.ndarray) -> list[_Line]:
        """Along q, and along the axes of its largest entries."""
        heading = np.float32(q / (np.abs(q).max() or 1.0)).tobytes()
        if heading not in self._lines_along:
            axes = [q * (np.arange(len(q)) == index) for index in np.argsort(-np.abs(q))[:_AXES]]
            self._lines_along[heading] = self._lines([q, *axes])
        return self._lines_along[heading]

    def _top_of(self, line: _Line, q: np.ndarray, flat: float) -> ascent.Supremum:
        """The point whose gain is surely the largest, with the value ∞ if the gain grows without end."""
        distances = np.linalg.norm(line.moves, axis=1)
        # Along a flat direction the operator is small, but its terms are as large as along the others.
        forces = np.max([each.forces for each in (line, *self._fixed_lines)], axis=0)
        noise = flat * distances + 1e3 * EPS * forces * (distances + np.linalg.norm(self.u))
        with np.errstate(all="ignore"):
            gains = line.moves @ q + line.values
            sure = np.where(np.isfinite(gains), gains - noise, -np.inf)
            best = int(np.argmax(sure))
            by_decades = gains[best::-3][:4]
            is_endless = (
                sure[best] > 0
                and distances[best] > _ENDLESS_FROM * self.length
                and (by_decades[:-1] > _GROWTH_IN_A_DECADE * np.abs(by_decades[1:])).all()
                and not (gains[best:] + noise[best:] < sure[best]).any()
                and np.isinf(self.domain.support(line.moves[-1]))
            )
        return ascent.Supremum(np.inf if is_endless else float(sure[best]), self.u + line.moves[best])
