"""The user's problem as inequalities on one box. Nothing here is scaled or approximated."""

import functools
from dataclasses import dataclass

import numpy as np

from .._inner.host.inequality import Inequality
from .._inner.host.lifting import Lifting
from .._inner.parts import Parts
from .._numerics import host_matrices as matrices
from .._numerics.arrays import EPS
from .._numerics.budget import Budget
from .._problems import lengths, scales
from .._problems.posed import Posed


@dataclass(frozen=True, eq=False)
class Model:
    """The first n coordinates are x. The others are multipliers, and a split problem's image of x."""

    posed: Posed
    upper_parts: Parts
    # The lower level with the domain's bounds and rows, the domain's curved pieces, and the upper level.
    lower: Inequality
    walls: Inequality
    upper: Inequality
    of_lower: np.ndarray
    of_walls: np.ndarray
    prices: np.ndarray
    start: np.ndarray

    @property
    def n(self) -> int:
        return self.posed.dim

    @property
    def is_split(self) -> bool:
        return self.posed.statement.second is not None

    @classmethod
    def of(cls, posed: Posed, anchor: np.ndarray, budget: Budget) -> "Model":
        """Without an upper level, the solution nearest `anchor` is selected."""
        statement, n, lifting = posed.statement, posed.dim, Lifting(budget)
        halves = [posed] if statement.second is None else [posed, posed.second]
        domains = [half.statement.domain._constraints(half.dim) for half in halves]
        upper = Parts(1.0, -anchor) if statement.upper is None else scales.parts_of(statement.upper)
        firsts = []
        for half, domain in zip(halves, domains, strict=True):
            floors = (scales.parts_of(half.statement.lower).floor, upper.floor if half is posed else None)
            floor = max((each for each in floors if each is not None), default=-np.inf)
            # A term keeps x above its own floor, and a bound beside it would share its multiplier.
            lower = np.where((domain.lower <= floor) & (domain.upper > floor), floor, domain.lower)
            firsts.append(lifting.coordinates("lower", half.dim, lower, domain.upper, dual=False))
        for half, domain, first in zip(halves, domains, firsts, strict=True):
            parts = scales.parts_of(half.statement.lower)
            length = _length(half) if domain.curved or parts.terms else 1.0
            lifting.add_rows("lower", domain, first, half.dim)
            lifting.add_level("lower", parts, first, half.dim, length)
            lifting.add_curved("walls", domain, first, half.dim, length)
        lifting.add_level("upper", upper, 0, n, _length(posed) if upper.terms else 1.0)
        if statement.matrix is not None:
            image = -matrices.diagonal(np.ones(halves[1].dim))
            own = lifting.multipliers("upper", lifting.entries(statement.matrix), 0, 0.0, (-np.inf, np.inf))
            lifting.blocks["upper"] += [(n, own, image), (own, n, -image)]
        start = np.concatenate([np.asarray(half.start) for half in halves])
        return cls(
            posed,
            upper,
            lifting.inequality("lower"),
            lifting.inequality("walls"),
            lifting.inequality("upper"),
            lifting.owned_by("lower"),
            lifting.owned_by("walls"),
            np.concatenate([np.zeros(0, int), *lifting.prices]),
            np.r_[start, np.zeros(lifting.size - len(start))],
        )

    def only(self, problem: Inequality, kept: np.ndarray) -> Inequality:
        """The problem with all other coordinates held at 0."""
        return problem.replace(
            lower=np.where(kept, problem.lower, 0.0), upper=np.where(kept, problem.upper, 0.0)
        )

    @functools.cached_property
    def polyhedral_lower(self) -> Inequality:
        return self.only(self.lower, self.of_lower)

    @functools.cached_property
    def whole_lower(self) -> Inequality:
        return self.only(self.lower.plus(self.walls), self.of_lower | self.of_walls)

    @functools.cached_property
    def lower_is_symmetric(self) -> bool:
        """Whether the lower level minimises a function. Its multipliers then serve at all of its solutions."""
        primal = ~self.lower.dual
        block = matrices.part(self.lower.matrix, primal, primal)
        if not abs(block).max() or not (excess := abs(block - block.T)).max():
            return True
        root = np.sqrt(np.abs(block.diagonal()))
        return bool((root > 0)[matrices.entries(excess)[0]].all()) and bool(
            matrices.scaled(
                excess, 1 / np.where(root > 0, root, 1.0), 1 / np.where(root > 0, root, 1.0)
            ).max()
            <= 16 * EPS
        )

    @property
    def lower_is_monotone_affine(self) -> bool:
        halves = (self.posed.statement, self.posed.statement.second)
        return not self.lower.pieces and not any(half.lower._doubted for half in halves if half is not None)

    def regularized(self, epsilon: float) -> Inequality:
        """The lower level plus ε times the upper one."""
        return self.lower.plus(self.walls).plus(self.upper, epsilon)


def _length(posed: Posed) -> float:
    """A first guess at the size of a coordinate. It only sets where proximal pieces begin."""
    size = float(np.linalg.norm(posed.start)) or lengths.extent(posed.statement.domain, posed.dim)
    return (size if 0 < size < 1e3 * posed.length else float(posed.length)) / np.sqrt(posed.dim)
