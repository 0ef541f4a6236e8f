"""An inequality that minimises a quadratic plus conic pieces is a conic program. Clarabel proposes its solution.

See Goulart and Chen, "Clarabel: An interior-point solver for conic programs with quadratic objectives". Its verdicts
are not trusted: on badly scaled data it calls problems infeasible that are not, and far points almost solved.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...._numerics import host_matrices as matrices
from ...._numerics.arrays import EPS
from ...._numerics.budget import Budget
from ..inequality import Inequality

# Newton's method goes on from there, and needs the faces to be told apart.
_TOLERANCE = 1e-12
# Each step with a semidefinite cone is dear, and its eigenvalues are told apart sooner.
_SEMIDEFINITE_TOLERANCE = 1e-9
# A bound this many lengths away is left out, since one is enough to derail Clarabel.
_LOOSE = 1e6
_LONG_FROM = 1000  # rows


class Proposal(NamedTuple):
    z: np.ndarray
    free: np.ndarray
    # Whether Clarabel says that there is no solution.
    seems_unsolvable: bool


def suits(problem: Inequality) -> bool:
    """Whether every piece has a conic form, and the matrix is that of a minimisation."""
    if not all(getattr(piece, "conic_form", None) for _, piece in problem.pieces):
        return False
    primal, dual = _sides(problem)
    own, among_duals = (matrices.part(problem.matrix, each, each) for each in (primal, dual))
    if not primal.any() or abs(own - own.T).max() > 100 * EPS * abs(own).max():
        return False
    rows, columns, _ = matrices.entries(among_duals)
    return bool((rows == columns).all())


def _sides(problem: Inequality) -> tuple[np.ndarray, np.ndarray]:
    """The unknowns of the minimisation, and the multipliers of its linear rows."""
    dual = problem.movable & problem.dual
    for piece in problem.proximal_pieces:
        dual[piece.rows] = False
    return problem.movable & ~problem.dual, dual


class _Program:
    """Minimise ½uᵀPu + cost·u with constant − matrix·u in the cones. Every unknown is in one unit of length."""

    def __init__(self) -> None:
        self.cost: list[np.ndarray] = []
        self.curvature: list[tuple[Any, ...]] = []
        self.matrix: list[tuple[Any, ...]] = []
        self.constant: list[np.ndarray] = []
        self.cones: list[tuple[str, int]] = []
        self.width = self.height = 0

    def unknowns(self, cost: np.ndarray) -> np.ndarray:
        self.cost.append(cost)
        self.width += len(cost)
        return np.arange(self.width - len(cost), self.width)

    def rows(self, constant: np.ndarray, cones: list[tuple[str, int]]) -> np.ndarray:
        self.constant.append(constant)
        self.cones += [cone for cone in cones if cone[1]]
        self.height += len(constant)
        return np.arange(self.height - len(constant), self.height)

    def at_most(self, unknowns: np.ndarray, sign: float, limits: np.ndarray) -> np.ndarray:
        rows = self.rows(limits, [("nonnegative", len(limits))])
        self.matrix.append((rows, unknowns, np.full(len(rows), sign)))
        return rows

    def solve(self, length: float, budget: Budget) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, str]:
        """The unknowns, the slacks and their multipliers, the unit of those, and the status."""
        import clarabel

        def compressed(blocks: list[tuple[Any, ...]], height: int) -> Any:
            rows, columns, values = map(np.concatenate, zip(*blocks, strict=True))
            return sp.csc_matrix((values, (rows, columns)), shape=(height, self.width))

        curvature = length * compressed(self.curvature, self.width)
        cost = np.concatenate(self.cost)
        sizes = np.abs(np.r_[cost, curvature.diagonal()])
        force = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        kinds = {
            "zero": clarabel.ZeroConeT,
            "nonnegative": clarabel.NonnegativeConeT,
            "second order": clarabel.SecondOrderConeT,
            "semidefinite": clarabel.PSDTriangleConeT,
        }
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        is_costly = any(kind == "semidefinite" for kind, _ in self.cones)
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = (
            _SEMIDEFINITE_TOLERANCE if is_costly else _TOLERANCE
        )
        settings.time_limit = max(budget.left, 1e-3)
        data = (
            curvature / force,
            cost / force,
            compressed(self.matrix, self.height),
            np.concatenate(self.constant) / length,
        )
        cones = [kinds[kind](size) for kind, size in self.cones]
        found = budget.wait_for(
            lambda: clarabel.DefaultSolver(*data, cones, settings).solve(), self.height > _LONG_FROM
        )
        budget.check()
        return (
            length * np.array(found.x),
            length * np.array(found.s),
            force * np.array(found.z),
            force,
            str(found.status),
        )


class _LinearRows:
    """Each multiplier y in [lower, upper] is written as base + sign·scale·m, with m ≥ 0 or else free.

    Then m is the multiplier of a row of unit size. A second bound on m is the cost of a slack, and a curvature
    that of a square.
    """

    def __init__(self, problem: Inequality, dual: np.ndarray, primal: np.ndarray) -> None:
        lower = problem.lower[dual]
        upper = problem.upper[dual]
        self.lower = lower
        self.upper = upper
        self.curvature = problem.matrix.diagonal()[dual]
        self.is_free = np.isinf(lower) & np.isinf(upper)
        self.sign = np.where(np.isinf(lower) & np.isfinite(upper), -1.0, 1.0)
        self.base = np.where(self.is_free, 0.0, np.where(self.sign > 0, lower, upper))
        self.block = matrices.part(problem.matrix, dual, primal)
        sizes = matrices.row_maxima(matrices.magnitudes(self.block))
        self.scale = 1 / np.where(sizes > 0, sizes, 1.0)

    def add(self, program: _Program, force: np.ndarray) -> None:
        """`force` is that on each y, at its base and with the unknowns at 0."""
        factor = self.sign * self.scale
        self.rows = np.zeros(len(force), int)
        for chosen, kind in ((self.is_free, "zero"), (~self.is_free, "nonnegative")):
            self.rows[chosen] = program.rows((factor * force)[chosen], [(kind, int(chosen.sum()))])
        i, j, values = matrices.entries(self.block)
        program.matrix.append((self.rows[i], j, -factor[i] * values))
        curved = self.curvature > 0
        self.capped = np.isfinite(self.upper - self.lower)
        squares = program.unknowns(np.zeros(curved.sum()))
        program.curvature.append((squares, squares, 1 / (self.curvature * self.scale**2)[curved]))
        self.excess = program.unknowns(((self.upper - self.lower) / self.scale)[self.capped])
        for chosen, unknowns in ((curved, squares), (self.capped, self.excess)):
            program.matrix.append((self.rows[chosen], unknowns, -np.ones(len(unknowns))))
        self.cap_rows = program.at_most(self.excess, -1.0, np.zeros(len(self.excess)))

    def read(self, multipliers: np.ndarray, is_active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y, and whether it is off its bounds."""
        at_base = ~self.is_free & ~is_active[self.rows]
        at_cap = np.zeros(len(self.rows), bool)
        at_cap[self.capped] = ~is_active[self.cap_rows]
        y = self.base + self.sign * self.scale * multipliers[self.rows]
        return np.where(at_base, self.base, np.where(at_cap, self.upper, y)), ~at_base & ~at_cap


def _add_piece(
    program: _Program, piece: Any, weight: float, z: np.ndarray, place: np.ndarray
) -> tuple[Any, Any]:
    """The result is the piece's rows, and the matrix that takes their multipliers to its subgradient."""
    form = piece.conic_form
    count = piece.matrix.shape[0]
    i = form.matrix.row
    j = form.matrix.col
    values = form.matrix.data
    of_image = j < count
    on_image = matrices.from_entries(
        i[of_image], j[of_image], values[of_image], (form.matrix.shape[0], count)
    )
    rows = program.rows(form.constant + on_image @ (piece.matrix @ z[piece.columns]), form.cones)
    own = program.unknowns(weight * form.cost)
    program.matrix.append((rows[i[~of_image]], own[j[~of_image] - count], -values[~of_image]))
    i, j, values = matrices.entries(on_image @ piece.matrix)
    columns = place[piece.first_column + j]
    program.matrix.append((rows[i[columns >= 0]], columns[columns >= 0], -values[columns >= 0]))
    return rows, on_image


def propose(problem: Inequality, budget: Budget) -> Proposal | None:
    primal, dual = _sides(problem)
    pieces = problem.proximal_pieces
    length = float(np.median([piece.length for piece in pieces]))
    linear = _LinearRows(problem, dual, primal)
    program = _Program()
    z = np.where(problem.movable, 0.0, problem.lower)
    z[dual] = linear.base
    force = problem.matrix @ z + problem.offset
    unknowns = program.unknowns(force[primal])
    i, j, values = matrices.entries(matrices.part(problem.matrix, primal, primal))
    program.curvature.append((i[i <= j], j[i <= j], values[i <= j]))
    linear.add(program, force[dual])
    bounds = []
    for sign, bound in ((-1.0, problem.lower), (1.0, problem.upper)):
        kept = primal & (sign * bound < _LOOSE * length)
        bounds.append(
            (np.flatnonzero(kept), bound, program.at_most(unknowns[kept[primal]], sign, sign * bound[kept]))
        )
    place = np.where(primal, np.cumsum(primal) - 1, -1)
    added = [_add_piece(program, piece, weight, z, place) for weight, piece in problem.pieces]

    found, slacks, multipliers, unit, status = program.solve(length, budget)
    if not (np.isfinite(found).all() and np.isfinite(multipliers).all()):
        return None
    is_active = multipliers / unit > slacks / length
    free = problem.movable.copy()
    z[primal] = found[unknowns]
    z[dual], free[dual] = linear.read(multipliers, is_active)
    for index, bound, rows in bounds:
        held = index[is_active[rows]]
        z[held] = bound[held]
        free[held] = False
    for (weight, _), piece, (rows, on_image) in zip(problem.pieces, pieces, added, strict=True):
        z[piece.rows] = -(multipliers[rows] @ on_image) / weight
    return Proposal(problem.clip(z), free, "Infeasible" in status)
