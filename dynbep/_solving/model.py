"""The user's problem as variational inequalities on one box. Nothing here is scaled or approximated."""

import functools
from dataclasses import dataclass

import numpy as np

from .._inequalities.inequality import Inequality
from .._problems.posed import Posed
from ..sets._base import ConvexSet
from .presolve import FixingRows


@dataclass(frozen=True, eq=False)
class Model:
    """All that the routes know of a problem.

    A point z of the model holds x, then a split problem's image of x, and then multipliers.
    """

    # The number of coordinates of x, and of x together with its image.
    n: int
    width: int
    # The lower level with the domain's bounds and rows, the domain's curved sets, and the upper level.
    lower: Inequality
    curved: Inequality
    upper: Inequality
    # Masks of the coordinates that belong to the first two. The others are the upper level's multipliers.
    of_lower: np.ndarray
    of_curved: np.ndarray
    # The coordinates of the prices in the user's order, and of each level's subgradients in the verifier's.
    prices: np.ndarray
    subgradients: np.ndarray
    upper_subgradients: np.ndarray
    fixing: FixingRows | None

    start: np.ndarray
    # Without an upper level, the solution nearest this point is selected.
    anchor: np.ndarray
    # The domain of x as the user stated it.
    domain: ConvexSet
    # Rough sizes of x and of each level. Each is dear, and is measured only when it is first read.
    scales: Posed
    # Of a split problem: whether the upper level is the gap between its two parts, in place of their coupling.
    apart: bool
    # False if a matrix of the lower level, given with check=False, is not monotone.
    lower_is_monotone: bool
    # Whether it has a positive diagonal part, and so one solution, whose Jacobian need not show others.
    lower_is_strict: bool

    @property
    def is_split(self) -> bool:
        return self.width > self.n

    @functools.cached_property
    def whole_lower(self) -> Inequality:
        """The lower level on the whole domain."""
        whole = self.lower.plus(self.curved) if self.curved.pieces else self.lower
        return restricted(whole, self.of_lower | self.of_curved)

    def regularized(self, epsilon: float) -> Inequality:
        """The lower level plus ε times the upper one."""
        return self.lower.plus(self.curved).plus(self.upper, epsilon)

    def prices_at(self, z: np.ndarray, epsilon: float = 0.0) -> np.ndarray:
        """Of the lower level plus ε times the upper one. A row that fixes a coordinate takes all the force on it."""
        if self.fixing is not None:
            force = self.lower.force(z) + (epsilon * self.upper.force(z) if epsilon else 0.0)
            z = z.copy()
            z[self.n + self.fixing.rows] -= force[self.fixing.columns] / self.fixing.entries
        return z[self.prices]


def restricted(problem: Inequality, kept: np.ndarray) -> Inequality:
    """The problem with all other coordinates held at 0."""
    return problem.replace(lower=np.where(kept, problem.lower, 0.0), upper=np.where(kept, problem.upper, 0.0))
