"""From normal forms to inequalities on one box, in the user's own units."""

from collections import defaultdict
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
from jax.tree_util import Partial

from ..._numerics import host_matrices as matrices
from ..._numerics.budget import Budget
from ..._numerics.host_matrices import Matrix
from ..._numerics.linear import Gram, LinearMap, Skew
from ..constraints import Constraints
from ..parts import Parts, Term
from .inequality import Inequality
from .pieces import ProximalPiece, SmoothPiece, gathered_columns, prox_of_set, prox_of_term


class Lifting:
    """Collects coordinates, and for each named level its equations."""

    def __init__(self, budget: Budget) -> None:
        self.budget, self.size = budget, 0
        self.lower: list[np.ndarray] = []
        self.upper: list[np.ndarray] = []
        self.dual: list[np.ndarray] = []
        self.owners: list[np.ndarray] = []
        self.blocks: dict[str, list[Any]] = defaultdict(list)
        self.offsets: dict[str, list[Any]] = defaultdict(list)
        self.pieces: dict[str, list[Any]] = defaultdict(list)
        # The coordinates that hold the multipliers of rows, in the order of the rows.
        self.prices: list[np.ndarray] = []

    def coordinates(
        self, level: str, count: int, lower: Any = -np.inf, upper: Any = np.inf, dual: bool = True
    ) -> int:
        """The first of `count` new coordinates."""
        self.lower.append(np.broadcast_to(np.asarray(lower, dtype=float), count))
        self.upper.append(np.broadcast_to(np.asarray(upper, dtype=float), count))
        self.dual.append(np.full(count, dual))
        self.owners.append(np.full(count, level))
        self.size += count
        return self.size - count

    def entries(self, matrix: Any) -> Matrix:
        matrix = matrix.host() if isinstance(matrix, LinearMap) else matrix
        if not isinstance(matrix, scipy.sparse.linalg.LinearOperator):
            return matrices.tidy(matrix)
        height, width = matrix.shape
        return gathered_columns(
            lambda first, count: (matrix @ np.eye(width, count, -first)).T, width, height, self.budget
        )

    def multipliers(
        self,
        level: str,
        matrix: Matrix,
        first: int,
        shift: Any,
        bounds: tuple[Any, Any],
        curvature: float = 0.0,
    ) -> int:
        """The y in the box that maximises ⟨y, matrix·x − shift⟩ − ½·curvature·‖y‖², where x begins at `first`."""
        count = matrix.shape[0]
        own = self.coordinates(level, count, *bounds)
        self.blocks[level] += [(first, own, matrix.T), (own, first, -matrix)]
        self.offsets[level].append((own, np.broadcast_to(shift, count)))
        if curvature:
            self.blocks[level].append((own, own, matrices.diagonal(np.full(count, curvature))))
        return own

    def add_rows(self, level: str, constraints: Constraints, first: int, n: int) -> None:
        for rows in constraints.rows:
            matrix, bounds = rows.host(n)
            binding = np.isfinite(bounds)
            limits = -np.inf if rows.equality else 0.0, np.where(binding, np.inf, 0.0)
            own = self.multipliers(
                level, matrices.tidy(matrix), first, np.where(binding, bounds, 0.0), limits
            )
            self.prices.append(own + np.arange(len(bounds)))

    def add_curved(self, level: str, constraints: Constraints, first: int, n: int, length: float) -> None:
        for piece in constraints.curved:
            chosen = sp.eye_array(n, format="csr")[
                slice(None) if piece.index is None else np.asarray(piece.index)
            ]
            own = (
                length if piece.region._ball is None else float(piece.region._ball[1]) / np.sqrt(n) or length
            )
            self._add_proximal(
                level, prox_of_set(piece.region), matrices.tidy(chosen), first, False, own, own, True
            )

    def add_level(self, level: str, parts: Parts, first: int, n: int, length: float) -> None:
        """A least-squares term gets its residual as coordinates, which spares its condition number the squaring."""
        plain = parts.replace(linear=tuple(pair for pair in parts.linear if not isinstance(pair[1], Gram)))
        if parts.diagonal is not None:
            self.blocks[level].append((first, first, matrices.diagonal(np.broadcast_to(parts.diagonal, n))))
        for weight, term in plain.linear:
            if isinstance(term, Skew):
                block = float(weight) * self.entries(term.block)
                second = first + block.shape[0]
                self.blocks[level] += [(first, second, block), (second, first, -block.T)]
            else:
                self.blocks[level].append((first, first, float(weight) * self.entries(term)))
        self.offsets[level].append((first, plain.host_constant(n)))
        for weight, term in parts.linear:
            if isinstance(term, Gram):
                self.multipliers(
                    level, self.entries(term.factor), first, term.target, (-np.inf, np.inf), 1 / float(weight)
                )
        if parts.nonlinear:
            function = Partial(Parts.forward, Parts(nonlinear=parts.nonlinear))
            self.pieces[level].append((1.0, SmoothPiece(function, first, n, self.budget)))
        for weight, proximable in parts.terms:
            self._add_term(level, float(weight), proximable, first, n, length)

    def _add_term(self, level: str, weight: float, term: Term, first: int, n: int, length: float) -> None:
        function, form = term.function, term.function._dual
        matrix = matrices.diagonal(np.ones(n)) if function._matrix is None else self.entries(function._matrix)
        if form is None:
            length *= float(abs(matrix).max()) or 1.0
            force = function._slope * length if term.smooth else function._jump or 1.0
            prox = prox_of_term(function, weight)
            self._add_proximal(
                level,
                prox,
                matrix,
                first,
                function._separable,
                length,
                weight * float(force),
                groups=function._groups(matrix.shape[0]),
                floor=function._floor,
            )
            return
        bounds = weight * np.asarray(form.lower), weight * np.asarray(form.upper)
        own = self.multipliers(level, matrix, first, form.shift, bounds, form.curvature / weight)
        if form.total is not None:
            value, ones = self.coordinates(level, 1, dual=False), np.ones((1, matrix.shape[0]))
            self.blocks[level] += [(own, value, ones.T), (value, own, -ones)]
            self.offsets[level].append((value, np.array([weight * form.total])))

    def _add_proximal(
        self,
        level: str,
        prox: Any,
        matrix: Matrix,
        first: int,
        separable: bool,
        length: float,
        force: float,
        is_set: bool = False,
        groups: np.ndarray | None = None,
        floor: float | None = None,
    ) -> None:
        own = self.coordinates(level, matrix.shape[0])
        self.blocks[level].append((first, own, matrix.T))
        piece = ProximalPiece(
            prox,
            matrix,
            first,
            own,
            separable,
            self.budget,
            length / force,
            length,
            length * force,
            is_set,
            groups,
            floor,
        )
        self.pieces[level].append((1.0, piece))

    def owned_by(self, level: str) -> np.ndarray:
        return np.concatenate(self.owners) == level

    def inequality(self, level: str) -> Inequality:
        offset = np.zeros(self.size)
        for first, values in self.offsets[level]:
            offset[first : first + len(values)] += values
        lower, upper, dual = (np.concatenate(each) for each in (self.lower, self.upper, self.dual))
        return Inequality(
            matrices.assemble(self.size, self.blocks[level]),
            offset,
            lower,
            upper,
            dual,
            tuple(self.pieces[level]),
        )


def on_set(
    parts: Parts, constraints: Constraints, n: int, budget: Budget, length: float | None = None
) -> Inequality:
    """An affine level on a set, with x as the first n coordinates. Curved pieces count only with a `length`."""
    lifting = Lifting(budget)
    lifting.coordinates("only", n, constraints.lower, constraints.upper, dual=False)
    lifting.add_rows("only", constraints, 0, n)
    lifting.add_level("only", parts, 0, n, 1.0)
    if length is not None:
        lifting.add_curved("only", constraints, 0, n, length)
    return lifting.inequality("only")
