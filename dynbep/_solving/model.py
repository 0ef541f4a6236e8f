"""The user's problem as inequalities on one box. Nothing here is scaled or approximated."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .._inner.constraints import Constraints
from .._inner.host.inequality import Inequality
from .._inner.host.lifting import Lifting
from .._inner.parts import Parts, host_of
from .._numerics import host_matrices as matrices
from .._numerics.budget import Budget
from .._numerics.linear import Gram
from .._problems import lengths, scales
from .._problems.posed import Posed
from .presolve import FixingRows


@dataclass(frozen=True, eq=False)
class Model:
    """The first n coordinates are x. The others are multipliers, and a split problem's image of x."""

    posed: Posed
    # The lower level with the domain's bounds and rows, the domain's curved pieces, and the upper level.
    lower: Inequality
    walls: Inequality
    upper: Inequality
    of_lower: np.ndarray
    of_walls: np.ndarray
    # The coordinates of the prices in the user's order, and of each level's subgradients in the verifier's.
    prices: np.ndarray
    subgradients: np.ndarray
    upper_subgradients: np.ndarray
    start: np.ndarray
    anchor: np.ndarray
    # Of a split problem: whether the upper level is the gap between its two parts, in place of their coupling.
    apart: bool
    fixing: FixingRows | None

    @property
    def n(self) -> int:
        return self.posed.dim

    @property
    def width(self) -> int:
        """The number of coordinates of x, together with its image."""
        return self.n + (self.posed.second.dim if self.is_split else 0)

    @property
    def is_split(self) -> bool:
        return self.posed.statement.second is not None

    @classmethod
    def of(cls, posed: Posed, anchor: np.ndarray, budget: Budget, apart: bool = False) -> "Model":
        """Without an upper level, the solution nearest `anchor` is selected."""
        statement = posed.statement
        n = posed.dim
        lifting = Lifting(budget)
        halves = [posed] if statement.second is None else [posed, posed.second]
        domains = [half.statement.domain._constraints(half.dim) for half in halves]
        upper = Parts(1.0, -anchor) if statement.upper is None else scales.parts_of(statement.upper)
        upper = Parts() if apart else upper
        firsts = []
        prices = []
        fixing = FixingRows.of(domains[0], n) if _is_plain_function(posed, domains[0]) else None
        for half, domain in zip(halves, domains, strict=True):
            floors = (scales.parts_of(half.statement.lower).floor, upper.floor if half is posed else None)
            floor = max((each for each in floors if each is not None), default=-np.inf)
            # A term keeps x above its own floor, and a bound beside it would share its multiplier.
            lower = np.where((domain.lower <= floor) & (domain.upper > floor), floor, domain.lower)
            low, high = (lower, domain.upper) if fixing is None else fixing.bounds(lower, domain.upper, n)
            firsts.append(lifting.coordinates("lower", half.dim, low, high, dual=False))
        guesses = []
        for half, domain, first in zip(halves, domains, firsts, strict=True):
            parts = scales.parts_of(half.statement.lower)
            is_curved = any(piece.region._l1_ball is None for piece in domain.curved)
            guesses.append(length := _length(half, [parts, upper] if half is posed else [parts], is_curved))
            prices.append(lifting.size + half.statement.domain._price_order(half.dim))
            lifting.add_rows("lower", domain, first, half.dim, idle=None if fixing is None else fixing.rows)
            lifting.add_level("lower", parts, first, half.dim, length)
            lifting.add_curved("lower", "walls", domain, first, half.dim, length)
        lifting.add_level("upper", upper, 0, n, guesses[0])
        if statement.matrix is not None:
            gap = sp.hstack([sp.csr_array(lifting.entries(statement.matrix)), -sp.eye_array(halves[1].dim)])
            lifting.add_square("upper", matrices.tidy(gap), 0, 0.0, 1.0 if apart else np.inf)
        start = np.concatenate([np.asarray(half.start) for half in halves])
        return cls(
            posed=posed,
            lower=lifting.inequality("lower"),
            walls=lifting.inequality("walls"),
            upper=lifting.inequality("upper"),
            of_lower=lifting.owned_by("lower"),
            of_walls=lifting.owned_by("walls"),
            prices=_joined(prices),
            subgradients=_joined(lifting.subgradients["lower"] + lifting.normals),
            upper_subgradients=_joined(lifting.subgradients["upper"]),
            start=np.r_[start, np.zeros(lifting.size - len(start))],
            anchor=np.asarray(anchor, float),
            apart=apart,
            fixing=fixing,
        )

    def prices_at(self, z: np.ndarray, epsilon: float = 0.0) -> np.ndarray:
        """Of the lower level plus ε times the upper one. A row that fixes a coordinate takes all the force on it."""
        if self.fixing is not None:
            force = self.lower.force(z) + (epsilon * self.upper.force(z) if epsilon else 0.0)
            z = z.copy()
            z[self.n + self.fixing.rows] -= force[self.fixing.columns] / self.fixing.entries
        return z[self.prices]

    def only(self, problem: Inequality, kept: np.ndarray) -> Inequality:
        """The problem with all other coordinates held at 0."""
        return problem.replace(
            lower=np.where(kept, problem.lower, 0.0), upper=np.where(kept, problem.upper, 0.0)
        )

    @functools.cached_property
    def whole_lower(self) -> Inequality:
        whole = self.lower.plus(self.walls) if self.walls.pieces else self.lower
        return self.only(whole, self.of_lower | self.of_walls)

    @property
    def lower_is_monotone(self) -> bool:
        """Whether nothing speaks against it."""
        halves = (self.posed.statement, self.posed.statement.second)
        return not any(half.lower._doubted for half in halves if half is not None)

    @property
    def lower_is_strict(self) -> bool:
        """Whether it has a positive diagonal part, and so one solution, whose Jacobian need not show others."""
        diagonal = scales.parts_of(self.posed.statement.lower).diagonal
        return diagonal is not None and bool(np.all(diagonal > 0))

    def regularized(self, epsilon: float) -> Inequality:
        """The lower level plus ε times the upper one."""
        return self.lower.plus(self.walls).plus(self.upper, epsilon)


def _is_plain_function(posed: Posed, domain: Constraints) -> bool:
    """Whether the lower level is a user's function on a polyhedron, with no multipliers but prices."""
    lower = scales.parts_of(posed.statement.lower)
    return bool(lower.nonlinear and domain.rows) and not (
        lower.terms or domain.curved or posed.statement.second
    )


def _joined(indices: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *indices])


def _length(posed: Posed, levels: list[Parts], is_curved: bool) -> float:
    """A first guess at the size of a coordinate. It only sets where proximal pieces begin."""
    if not is_curved and all(term.function._dual for parts in levels for _, term in parts.terms):
        return 1.0
    # The search behind `posed.length` is compiled for each pair of a level and a domain, so it comes last.
    own = max(_affine_length(parts, posed.dim) for parts in levels) or float(posed.length)
    size = float(np.linalg.norm(posed.start)) or lengths.extent(posed.statement.domain, posed.dim)
    return (size if 0 < size < 1e3 * own else own) / np.sqrt(posed.dim)


def _affine_length(parts: Parts, n: int) -> float:
    """The affine part's force at the origin over its slope along that force, or 0."""
    force = parts.host_constant(n)
    change = np.zeros(n) if parts.diagonal is None else np.asarray(parts.diagonal) * force
    for weight, term in parts.linear:
        matrix = host_of(term.factor if isinstance(term, Gram) else term)
        change += float(weight) * (matrix.T @ (matrix @ force) if isinstance(term, Gram) else matrix @ force)
    return float(force @ force / np.linalg.norm(change)) if change.any() else 0.0
