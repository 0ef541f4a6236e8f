"""From normal forms to inequalities on one box, in the user's own units."""

from collections import defaultdict
from typing import Any

import jax
import numpy as np
import scipy.sparse.linalg
from jax.tree_util import Partial

from ..._numerics import host_matrices as matrices
from ..._numerics.budget import Budget
from ..._numerics.host_matrices import Matrix
from ..._numerics.linear import Gram, LinearMap, Skew
from ..constraints import Constraints
from ..parts import Parts, Term, host_of
from .conic.forms import product
from .inequality import Inequality
from .pieces import Groups, ProximalPiece, SmoothPiece, gathered_columns, prox_of_sets, prox_of_term


class Lifting:
    """Collects coordinates, and for each named level its equations."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.size = 0
        self.lower: list[np.ndarray] = []
        self.upper: list[np.ndarray] = []
        self.dual: list[np.ndarray] = []
        self.owners: list[np.ndarray] = []
        self.blocks: dict[str, list[Any]] = defaultdict(list)
        self.offsets: dict[str, list[Any]] = defaultdict(list)
        self.pieces: dict[str, list[Any]] = defaultdict(list)
        # The coordinates of the multipliers of each level's terms, and of the curved pieces of the domain.
        self.subgradients: dict[str, list[np.ndarray]] = defaultdict(list)
        self.normals: list[np.ndarray] = []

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
        matrix = host_of(matrix) if isinstance(matrix, LinearMap) else matrix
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

    def add_rows(self, level: str, constraints: Constraints, first: int, n: int, idle: Any = None) -> None:
        """The multipliers of the rows at the places `idle` are held at 0, as are those of rows without a bound."""
        begin = self.size
        for rows in constraints.rows:
            matrix, bounds = rows.host(n)
            binding = np.isfinite(bounds)
            if idle is not None:
                binding &= ~np.isin(self.size - begin + np.arange(len(bounds)), idle)
            limits = np.where(binding & rows.equality, -np.inf, 0.0), np.where(binding, np.inf, 0.0)
            self.multipliers(level, matrices.tidy(matrix), first, np.where(binding, bounds, 0.0), limits)

    def add_curved(
        self, level: str, curved_level: str, constraints: Constraints, first: int, n: int, length: float
    ) -> None:
        """A ball of the 1-norm is a polyhedron, and joins `level`. Other pieces join `curved_level`, in batches."""
        indices = [
            np.arange(n) if each.index is None else np.asarray(each.index) for each in constraints.curved
        ]
        normals: dict[int, np.ndarray] = {}
        kinds = defaultdict(list)
        for position, (piece, index) in enumerate(zip(constraints.curved, indices, strict=True)):
            if piece.region._l1_ball is not None:
                normals[position] = self._add_l1_ball(level, piece.region._l1_ball, _picking(index, n), first)
                continue
            leaves, form = jax.tree.flatten(piece.region)
            own = (
                length if piece.region._ball is None else float(piece.region._ball[1]) / np.sqrt(n) or length
            )
            # A batch has one scale, so balls of very different sizes stay apart.
            kinds[form, tuple(map(np.shape, leaves)), len(index), np.log10(own) // 1].append((position, own))
        for members in kinds.values():
            positions = [position for position, _ in members]
            regions = [constraints.curved[position].region for position in positions]
            index = np.concatenate([indices[position] for position in positions])
            count = len(regions)
            size = len(index) // len(regions)
            # Sets without data, such as cones, are all alike.
            alike = not jax.tree.leaves(regions[0])
            forms = (
                [regions[0]._conic_form(size)] * count
                if alike
                else [each._conic_form(size) for each in regions]
            )
            batch = self._add_proximal(
                curved_level,
                prox_of_sets(regions),
                _picking(index, n),
                first,
                length=members[0][1],
                force=members[0][1],
                separable=False,
                is_set=True,
                groups=Groups(np.repeat(np.arange(count), size)) if count > 1 else None,
                conic_form=None if forms[0] is None else product([form for form in forms if form]),
            )
            normals.update(zip(positions, batch.reshape(count, size), strict=True))
        self.normals += [normals[position] for position in sorted(normals)]

    def _add_l1_ball(self, level: str, ball: tuple[Any, Any], chosen: Matrix, first: int) -> np.ndarray:
        """x − center = p − m, with p, m ≥ 0 and Σ(p + m) ≤ radius. The normal is the first equation's multiplier."""
        center, radius = ball
        count = chosen.shape[0]
        halves = self.coordinates(level, 2 * count, 0.0, np.inf, dual=False)
        normal = self.multipliers(level, chosen, first, center, (-np.inf, np.inf))
        identity = matrices.diagonal(np.ones(count))
        for half, sign in ((halves, -1.0), (halves + count, 1.0)):
            self.blocks[level] += [(half, normal, sign * identity), (normal, half, -sign * identity)]
        self.multipliers(level, np.ones((1, 2 * count)), halves, radius, (0.0, np.inf))
        return normal + np.arange(count)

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
                self.add_square(level, self.entries(term.factor), first, term.target, float(weight))
        if parts.nonlinear:
            # Large data would otherwise be copied at every call.
            function = jax.device_put(Partial(Parts.forward, Parts(nonlinear=parts.nonlinear)))
            moving = (np.concatenate(self.lower) < np.concatenate(self.upper))[first : first + n]
            self.pieces[level].append((1.0, SmoothPiece(function, first, n, self.budget, moving)))
        for weight, proximable in parts.terms:
            self.subgradients[level].append(
                self._add_term(level, float(weight), proximable, first, n, length)
            )

    def add_square(self, level: str, matrix: Matrix, first: int, target: Any, weight: float) -> None:
        """½·weight·‖matrix·x − target‖². An infinite weight makes it an equation."""
        own = self.multipliers(level, matrix, first, target, (-np.inf, np.inf), 1 / weight)
        self.subgradients[level].append(own + np.arange(matrix.shape[0]))

    def _add_term(
        self, level: str, weight: float, term: Term, first: int, n: int, length: float
    ) -> np.ndarray:
        """The result is the coordinates of its subgradient."""
        function = term.function
        form = term.function._dual
        matrix = matrices.diagonal(np.ones(n)) if function._matrix is None else self.entries(function._matrix)
        if form is None:
            length *= float(abs(matrix).max()) or 1.0
            force = function._slope * length if function._slope is not None else function._jump or 1.0
            labels = function._groups(matrix.shape[0])
            prox = prox_of_term(function, weight)
            conic_form = function._conic_form(matrix.shape[0])
            return self._add_proximal(
                level,
                prox,
                matrix,
                first,
                length=length,
                force=weight * float(force),
                separable=function._separable,
                strictly_convex=function._strictly_convex,
                groups=None if labels is None else Groups(labels),
                floor=function._floor,
                conic_form=conic_form and conic_form._replace(cost=weight * conic_form.cost),
            )
        bounds = weight * np.asarray(form.lower), weight * np.asarray(form.upper)
        own = self.multipliers(level, matrix, first, form.shift, bounds, form.curvature / weight)
        if form.total is not None:
            value = self.coordinates(level, 1, dual=False)
            ones = np.ones((1, matrix.shape[0]))
            self.blocks[level] += [(own, value, ones.T), (value, own, -ones)]
            self.offsets[level].append((value, np.array([weight * form.total])))
        return own + np.arange(matrix.shape[0])

    def _add_proximal(
        self, level: str, prox: Any, matrix: Matrix, first: int, *, length: float, force: float, **traits: Any
    ) -> np.ndarray:
        own = self.coordinates(level, matrix.shape[0])
        self.blocks[level].append((first, own, matrix.T))
        piece = ProximalPiece(
            prox=prox,
            matrix=matrix,
            first_column=first,
            first_row=own,
            budget=self.budget,
            step=length / force,
            length=length,
            work=length * force,
            **traits,
        )
        self.pieces[level].append((1.0, piece))
        return own + np.arange(matrix.shape[0])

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


def _picking(index: np.ndarray, n: int) -> Matrix:
    return matrices.tidy(
        matrices.from_entries(np.arange(len(index)), index, np.ones(len(index)), (len(index), n))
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
        lifting.add_curved("only", "only", constraints, 0, n, length)
    return lifting.inequality("only")
