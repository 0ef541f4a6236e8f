"""From normal forms to inequalities on one box, in the user's own units.

To lift is to add coordinates until only bounds are left. A row gets its Lagrange multiplier. A piecewise linear or
quadratic term h(Cx) is a maximum over a box, and gets its maximiser: see Rockafellar and Wets, "Variational Analysis",
chapter 11. Any other term or set gets its subgradient, which a `ProximalPiece` ties to x. Each new y adds Cᵀy to the
force on x, so the whole stays monotone.

A `level` is a name under which equations are collected. All levels share one list of coordinates, so their
inequalities can be added. Throughout, x has n coordinates, which begin at `first`.
"""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse.linalg
from jax.tree_util import Partial

from .._base.arrays import Array, Scalar
from .._base.budget import Budget
from .._jax.evaluation import Map
from .._linalg import host_matrices as matrices
from .._linalg.host_matrices import Matrix
from .._linalg.linear import Gram, LinearMap, Skew
from .._operators.conic_forms import ConicForm, product
from .._operators.constraints import Constraints
from .._operators.parts import Parts, Term, host_of
from .._operators.traits import Domain, DualForm
from .inequality import Inequality
from .jacobians import Groups, gathered_columns
from .pieces import Piece, ProximalPiece, SmoothPiece, prox_of_sets, prox_of_term

_FREE = -np.inf, np.inf


class _CurvedSet(NamedTuple):
    # Its place among the curved pieces of the domain.
    position: int
    region: Domain
    # The coordinates of x that it constrains, and their usual size.
    columns: np.ndarray
    length: float

    @property
    def kind(self) -> Hashable:
        """Sets of one kind project as one batch. That has one scale, so sets of very different sizes stay apart."""
        leaves, structure = jax.tree.flatten(self.region)
        return structure, tuple(map(np.shape, leaves)), len(self.columns), np.log10(self.length) // 1


class Lifting:
    """Collects coordinates, and for each named level its equations."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.size = 0
        self.lower: list[np.ndarray] = []
        self.upper: list[np.ndarray] = []
        self.dual: list[np.ndarray] = []
        self.owners: list[np.ndarray] = []
        # Each block comes after its first row and column, each offset after its first row, each piece after its weight.
        self.blocks: dict[str, list[tuple[int, int, Matrix]]] = defaultdict(list)
        self.offsets: dict[str, list[tuple[int, np.ndarray]]] = defaultdict(list)
        self.pieces: dict[str, list[tuple[float, Piece]]] = defaultdict(list)
        # The coordinates of the multipliers of each level's terms, and of the curved pieces of the domain.
        self.subgradients: dict[str, list[np.ndarray]] = defaultdict(list)
        self.normals: list[np.ndarray] = []

    def coordinates(
        self, level: str, count: int, lower: Scalar = -np.inf, upper: Scalar = np.inf, dual: bool = True
    ) -> int:
        """The first of `count` new coordinates."""
        self.lower.append(np.broadcast_to(np.asarray(lower, dtype=float), count))
        self.upper.append(np.broadcast_to(np.asarray(upper, dtype=float), count))
        self.dual.append(np.full(count, dual))
        self.owners.append(np.full(count, level))
        self.size += count
        return self.size - count

    def entries(self, matrix: LinearMap | Matrix) -> Matrix:
        """The matrix on the host. One that is known only by its products is applied to each unit vector."""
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
        shift: Scalar,
        bounds: tuple[Scalar, Scalar],
        curvature: float = 0.0,
    ) -> int:
        """Add the y in `bounds` that maximises ⟨y, matrix·x − shift⟩ − ½·curvature·‖y‖², and say where it begins."""
        count = matrix.shape[0]
        own = self.coordinates(level, count, *bounds)
        self.blocks[level] += [(first, own, matrix.T), (own, first, -matrix)]
        self.offsets[level].append((own, np.broadcast_to(shift, count)))
        if curvature:
            self.blocks[level].append((own, own, matrices.diagonal(np.full(count, curvature))))
        return own

    def add_rows(
        self, level: str, constraints: Constraints, first: int, n: int, idle: np.ndarray | None = None
    ) -> None:
        """The multipliers of the rows at the places `idle` are held at 0, as are those of rows without a bound."""
        if not constraints.rows:
            return
        matrix, bounds, is_equation = constraints.host_rows(n)
        binding = np.isfinite(bounds)
        if idle is not None:
            binding[idle] = False
        sides = np.where(binding & is_equation, -np.inf, 0.0), np.where(binding, np.inf, 0.0)
        self.multipliers(level, matrices.tidy(matrix), first, np.where(binding, bounds, 0.0), sides)

    def add_curved(
        self, level: str, curved_level: str, constraints: Constraints, first: int, n: int, length: float
    ) -> None:
        """A ball of the 1-norm is a polyhedron, and joins `level`. Other pieces join `curved_level`, in batches."""
        normals: dict[int, np.ndarray] = {}
        batches: dict[Hashable, list[_CurvedSet]] = defaultdict(list)
        for position, piece in enumerate(constraints.curved):
            region = piece.region
            columns = np.arange(n) if piece.index is None else np.asarray(piece.index)
            if region._l1_ball is not None:
                normals[position] = self._add_l1_ball(level, region._l1_ball, _selection(columns, n), first)
                continue
            radius = 0.0 if region._ball is None else float(region._ball[1])
            member = _CurvedSet(position, region, columns, length=radius / np.sqrt(n) or length)
            batches[member.kind].append(member)
        for batch in batches.values():
            for member, normal in zip(batch, self._add_batch(curved_level, batch, first, n), strict=True):
                normals[member.position] = normal
        self.normals += [normals[position] for position in sorted(normals)]

    def _add_batch(self, level: str, batch: list[_CurvedSet], first: int, n: int) -> np.ndarray:
        """The result has a row for each set, with the coordinates of its normal."""
        regions = [member.region for member in batch]
        count = len(batch)
        size = len(batch[0].columns)
        normals = self._add_proximal(
            level,
            prox_of_sets(regions),
            _selection(np.concatenate([member.columns for member in batch]), n),
            first,
            length=batch[0].length,
            # A set has no force of its own. `tuned` puts the real one in place of this.
            force=batch[0].length,
            separable=False,
            is_set=True,
            groups=Groups(np.repeat(np.arange(count), size)) if count > 1 else None,
            conic_form=_joint_conic_form(regions, size),
        )
        return normals.reshape(count, size)

    def _add_l1_ball(self, level: str, ball: tuple[Array, Array], chosen: Matrix, first: int) -> np.ndarray:
        """x − center = p − m, with p, m ≥ 0 and Σ(p + m) ≤ radius. The normal is the first equation's multiplier."""
        center, radius = ball
        count = chosen.shape[0]
        halves = self.coordinates(level, 2 * count, 0.0, np.inf, dual=False)
        normal = self.multipliers(level, chosen, first, center, _FREE)
        identity = matrices.diagonal(np.ones(count))
        for half, sign in ((halves, -1.0), (halves + count, 1.0)):
            self.blocks[level] += [(half, normal, sign * identity), (normal, half, -sign * identity)]
        self.multipliers(level, np.ones((1, 2 * count)), halves, radius, (0.0, np.inf))
        return normal + np.arange(count)

    def add_level(self, level: str, parts: Parts, first: int, n: int, length: float) -> None:
        """The operator `parts`. `length` is the usual size of a coordinate of x."""
        others = tuple((weight, term) for weight, term in parts.linear if not isinstance(term, Gram))
        self._add_affine(level, parts.replace(linear=others), first, n)
        # A least-squares term gets its residual as coordinates, which spares its condition number the squaring.
        for weight, term in parts.linear:
            if isinstance(term, Gram):
                self.add_square(level, self.entries(term.factor), first, term.target, float(weight))
        if parts.nonlinear:
            # Large data would otherwise be copied at every call.
            function = jax.device_put(Partial(Parts.forward, Parts(nonlinear=parts.nonlinear)))
            moving = (np.concatenate(self.lower) < np.concatenate(self.upper))[first : first + n]
            piece = SmoothPiece(
                function=function, first_row=first, count=n, budget=self.budget, moving=moving
            )
            self.pieces[level].append((1.0, piece))
        for weight, proximable in parts.terms:
            self.subgradients[level].append(
                self._add_term(level, float(weight), proximable, first, n, length)
            )

    def _add_affine(self, level: str, parts: Parts, first: int, n: int) -> None:
        blocks = self.blocks[level]
        if parts.diagonal is not None:
            blocks.append((first, first, matrices.diagonal(np.broadcast_to(parts.diagonal, n))))
        for weight, term in parts.linear:
            if isinstance(term, Skew):
                block = float(weight) * self.entries(term.block)
                second = first + block.shape[0]
                blocks += [(first, second, block), (second, first, -block.T)]
            else:
                blocks.append((first, first, float(weight) * self.entries(term)))
        self.offsets[level].append((first, parts.host_constant(n)))

    def add_square(self, level: str, matrix: Matrix, first: int, target: Scalar, weight: float) -> None:
        """½·weight·‖matrix·x − target‖². An infinite weight makes it an equation."""
        own = self.multipliers(level, matrix, first, target, _FREE, 1 / weight)
        self.subgradients[level].append(own + np.arange(matrix.shape[0]))

    def _add_term(
        self, level: str, weight: float, term: Term, first: int, n: int, length: float
    ) -> np.ndarray:
        """The result is the coordinates of its subgradient."""
        function = term.function
        matrix = matrices.diagonal(np.ones(n)) if function._matrix is None else self.entries(function._matrix)
        form = function._dual
        if form is not None:
            return self._add_dual_form(level, weight, form, matrix, first)
        # The usual sizes of Cx and of a subgradient there.
        length *= float(abs(matrix).max()) or 1.0
        force = (function._jump or 1.0) if function._slope is None else function._slope * length
        labels = function._groups(matrix.shape[0])
        conic_form = function._conic_form(matrix.shape[0])
        return self._add_proximal(
            level,
            Partial(prox_of_term, function, weight),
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

    def _add_dual_form(
        self, level: str, weight: float, form: DualForm, matrix: Matrix, first: int
    ) -> np.ndarray:
        bounds = weight * np.asarray(form.lower), weight * np.asarray(form.upper)
        own = self.multipliers(level, matrix, first, form.shift, bounds, form.curvature / weight)
        if form.total is not None:
            # The equation Σy = total has a multiplier in its turn. For a maximum, that is its value.
            value = self.coordinates(level, 1, dual=False)
            ones = np.ones((1, matrix.shape[0]))
            self.blocks[level] += [(own, value, ones.T), (value, own, -ones)]
            self.offsets[level].append((value, np.array([weight * form.total])))
        return own + np.arange(matrix.shape[0])

    def _add_proximal(
        self, level: str, prox: Map, matrix: Matrix, first: int, *, length: float, force: float, **traits: Any
    ) -> np.ndarray:
        """The result is the coordinates of the subgradient. The `traits` are further fields of the piece."""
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
        return Inequality(
            matrix=matrices.assemble(self.size, self.blocks[level]),
            offset=offset,
            lower=np.concatenate(self.lower),
            upper=np.concatenate(self.upper),
            dual=np.concatenate(self.dual),
            pieces=tuple(self.pieces[level]),
        )


def _selection(index: np.ndarray, n: int) -> Matrix:
    """It takes x to x[index]."""
    count = len(index)
    return matrices.tidy(matrices.from_entries(np.arange(count), index, np.ones(count), (count, n)))


def _joint_conic_form(regions: list[Domain], size: int) -> ConicForm | None:
    """Sets of one kind all have a conic form, or none has."""
    first = regions[0]._conic_form(size)
    if first is None:
        return None
    if not jax.tree.leaves(regions[0]):  # sets without data, such as cones, are all alike
        return product([first] * len(regions))
    return product([form for region in regions if (form := region._conic_form(size))])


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
