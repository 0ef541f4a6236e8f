"""A problem in the notation of the proofs: two levels and a polyhedron, with every matrix written out.

A curved piece of the domain counts as a term h of the lower level: the indicator of that set.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.tree_util import Partial

from .._jax.evaluation import evaluate

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Map:
    """A matrix that reads the coordinates `columns` of a point of this `width`. None is the identity."""

    matrix: Any
    columns: slice | np.ndarray
    width: int

    @functools.cached_property
    def height(self) -> int:
        return len(self(np.zeros(self.width)))

    @functools.cached_property
    def sizes(self) -> "Map":
        """The same with absolute values, which gives the size of the terms in a product."""
        return self if self.matrix is None else Map(abs(self.matrix), self.columns, self.width)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return x[self.columns] if self.matrix is None else self.matrix @ x[self.columns]

    def transposed(self, y: np.ndarray) -> np.ndarray:
        found = np.zeros(self.width)
        found[self.columns] = y if self.matrix is None else self._transpose @ y
        return found

    @functools.cached_property
    def _transpose(self) -> Any:
        return self.matrix.T


@dataclass(frozen=True, eq=False)
class WrittenTerm:
    """h(Cx), for a convex h. A smooth h has a `gradient`, and the indicator of a set has no `value`."""

    # C, and the map from v and s to the prox of s·h at v.
    image: Map
    prox: Callable[[np.ndarray, np.ndarray | float], np.ndarray]
    gradient: Function | None = None
    value: Callable[[np.ndarray], float | np.ndarray] | None = None
    # Whether h is a sum of functions of one entry each.
    separable: bool = False
    strictly_convex: bool = False
    # The data that h subtracts from Cx, whose rounding counts too.
    shift: np.ndarray | float = 0.0
    # The usual size of a subgradient, where it is known.
    subgradient_size: float = 0.0

    @property
    def is_set(self) -> bool:
        return self.value is None


@dataclass(frozen=True, eq=False)
class WrittenLevel:
    """M·x + offset + nonlinear(x) + ΣCᵀ∂h(Cx). All but the last sum is the single-valued part B."""

    # M is the sum of these. Each matrix is square, on the coordinates that it reads.
    linear: list[Map]
    diagonal: np.ndarray
    offset: np.ndarray
    nonlinear: Partial | None
    terms: list[WrittenTerm]
    strongly_monotone: bool
    # Whether B is known to be monotone off the domain too, as a checked matrix is and a user's function is not.
    monotone_everywhere: bool

    def function(self, x: np.ndarray) -> np.ndarray:
        """The nonlinear part."""
        assert self.nonlinear is not None
        return evaluate(self.nonlinear, x)

    def split(self, joined: np.ndarray) -> list[tuple[WrittenTerm, np.ndarray]]:
        """Each term with its own stretch of a vector."""
        ends = np.cumsum([0, *(term.image.height for term in self.terms)])
        return [(term, joined[ends[k] : ends[k + 1]]) for k, term in enumerate(self.terms)]

    @property
    def height(self) -> int:
        """The number of entries in the joined subgradients."""
        return sum(term.image.height for term in self.terms)

    def times(self, x: np.ndarray, transposed: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Mx or Mᵀx, and the size of its terms."""
        product = self.diagonal * x
        sizes = np.abs(product)
        for each in self.linear:
            if transposed:
                product += each.transposed(x[each.columns])
                sizes += each.sizes.transposed(np.abs(x[each.columns]))
            else:
                product[each.columns] += each(x)
                sizes[each.columns] += each.sizes(np.abs(x))
        return product, sizes


@dataclass(frozen=True, eq=False)
class WrittenDomain:
    """lower ≤ x ≤ upper and rows·x ≤ limits, or = where `equality`. The rows are in the order of the prices."""

    lower: np.ndarray
    upper: np.ndarray
    rows: Map
    limits: np.ndarray
    equality: np.ndarray

    @functools.cached_property
    def fixed(self) -> np.ndarray:
        """The coordinates that equal bounds hold, or an equation in one unknown. Any force on them is a normal."""
        by_bounds = self.lower == self.upper
        if not self.equality.any():
            return by_bounds
        pattern = self.rows.matrix != 0
        has_one_unknown = self.equality & (pattern @ np.ones(len(self.lower)) == 1)
        by_equations = has_one_unknown.astype(float) @ pattern > 0
        return by_bounds | by_equations


@dataclass(frozen=True, eq=False)
class WrittenLevels:
    lower: WrittenLevel
    upper: WrittenLevel
    polyhedron: WrittenDomain
    # The projection on the domain, and how far the data put x from the origin. Both are dear, and seldom needed.
    project: Function
    data_length: Callable[[], float]
    # The same without the upper level. Data that have no length take that of the given point.
    lower_length: Callable[[np.ndarray], float]

    @property
    def needs_no_selection(self) -> bool:
        """Whether the lower level has one solution, and the upper level no term that could exclude it."""
        return self.lower.strongly_monotone and not self.upper.terms
