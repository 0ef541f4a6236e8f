"""An inequality that minimises a quadratic plus conic pieces is a conic program. Clarabel proposes its solution.

See Goulart and Chen, "Clarabel: An interior-point solver for conic programs with quadratic objectives". Its verdicts
are not trusted: on badly scaled data it calls problems infeasible that are not, and far points almost solved.
"""

import threading
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..._base.arrays import ROUNDING
from ..._base.budget import Budget
from ..._linalg import host_matrices as matrices
from ..inequality import Guess, Inequality
from ..pieces import ProximalPiece

# Newton's method goes on from there, and needs the faces to be told apart.
_TOLERANCE = 1e-12
# Each step with a semidefinite cone is costly, and its eigenvalues are told apart sooner.
_SEMIDEFINITE_TOLERANCE = 1e-9
# A bound this many lengths away is left out, since one is enough to derail Clarabel.
_LOOSE = 1e6
# From this many rows on, a solve is long enough that Ctrl-C should be heard during it.
_LONG_FROM = 1000

# The rows, columns and values of some entries of a sparse matrix.
_Entries: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]


def suits(problem: Inequality) -> bool:
    """Whether every piece has a conic form, and the matrix is that of a minimisation."""
    if not all(isinstance(piece, ProximalPiece) and piece.conic_form for _, piece in problem.pieces):
        return False
    primal, dual = _sides(problem)
    hessian = matrices.part(problem.matrix, primal, primal)
    if not primal.any() or abs(hessian - hessian.T).max() > ROUNDING * abs(hessian).max():
        return False
    # A multiplier may have a curvature of its own, but may not touch another.
    rows, columns, _ = matrices.entries(matrices.part(problem.matrix, dual, dual))
    return bool((rows == columns).all())


def _sides(problem: Inequality) -> tuple[np.ndarray, np.ndarray]:
    """The unknowns of the minimisation, and the multipliers of its linear rows."""
    dual = problem.movable & problem.dual
    for piece in problem.proximal_pieces:
        dual[piece.rows] = False
    return problem.movable & ~problem.dual, dual


class Answer(NamedTuple):
    """Clarabel's, in the problem's own units."""

    unknowns: np.ndarray
    multipliers: np.ndarray
    # For each row, whether its multiplier is larger than its slack, in the units that Clarabel worked in.
    is_active: np.ndarray
    status: str


class Program:
    """Minimise ½uᵀPu + cost·u with constant − matrix·u in the cones. Every unknown is in one unit of length."""

    def __init__(self) -> None:
        self.cost: list[np.ndarray] = []
        self.curvature: list[_Entries] = []
        self.matrix: list[_Entries] = []
        self.constant: list[np.ndarray] = []
        self.cones: list[tuple[str, int]] = []
        self.width = 0
        self.height = 0

    def unknowns(self, cost: np.ndarray) -> np.ndarray:
        """Add an unknown for each cost. The result is their columns."""
        self.cost.append(cost)
        self.width += len(cost)
        return np.arange(self.width - len(cost), self.width)

    def rows(self, constant: np.ndarray, cones: list[tuple[str, int]]) -> np.ndarray:
        """Add rows that fill these cones. The result is their numbers."""
        self.constant.append(constant)
        self.cones += [cone for cone in cones if cone[1]]
        self.height += len(constant)
        return np.arange(self.height - len(constant), self.height)

    def at_most(self, unknowns: np.ndarray, sign: float, limits: np.ndarray) -> np.ndarray:
        """Add the rows sign·u ≤ limit."""
        rows = self.rows(limits, [("nonnegative", len(limits))])
        self.matrix.append((rows, unknowns, np.full(len(rows), sign)))
        return rows

    def _compressed(self, blocks: list[_Entries], height: int) -> sp.csc_matrix:
        if not blocks:
            return sp.csc_matrix((height, self.width))
        rows, columns, values = map(np.concatenate, zip(*blocks, strict=True))
        return sp.csc_matrix((values, (rows, columns)), shape=(height, self.width))

    def combined(self, multipliers: np.ndarray) -> tuple[np.ndarray, float]:
        """The one row and its bound that these multipliers make of all."""
        return multipliers @ self._compressed(self.matrix, self.height), multipliers @ np.concatenate(
            self.constant
        )

    def solve(self, length: float, budget: Budget, force: float | None = None) -> Answer:
        """Clarabel sees the unknowns divided by `length`, and the costs by `force`, or by their median."""
        import clarabel

        curvature = length * self._compressed(self.curvature, self.width)
        cost = np.concatenate(self.cost)
        sizes = np.abs(np.r_[cost, curvature.diagonal()])
        force = force or (float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0)
        kinds = {
            "zero": clarabel.ZeroConeT,
            "nonnegative": clarabel.NonnegativeConeT,
            "second order": clarabel.SecondOrderConeT,
            "semidefinite": clarabel.PSDTriangleConeT,
        }
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        is_semidefinite = any(kind == "semidefinite" for kind, _ in self.cones)
        tolerance = _SEMIDEFINITE_TOLERANCE if is_semidefinite else _TOLERANCE
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        settings.time_limit = max(budget.left, 1e-3)
        rows = self._compressed(self.matrix, self.height), np.concatenate(self.constant) / length
        cones = [kinds[kind](size) for kind, size in self.cones]
        cancelled = threading.Event()

        def solve() -> "clarabel.DefaultSolution":
            solver = clarabel.DefaultSolver(curvature / force, cost / force, *rows, cones, settings)
            solver.set_termination_callback(lambda _: cancelled.is_set())
            return solver.solve()

        found = budget.wait_for(solve, self.height > _LONG_FROM, cancel=cancelled.set)
        budget.check()
        slacks = length * np.array(found.s)
        multipliers = force * np.array(found.z)
        with np.errstate(all="ignore"):  # a failed solve may hold anything
            is_active = multipliers / force > slacks / length
        return Answer(
            unknowns=length * np.array(found.x),
            multipliers=multipliers,
            is_active=is_active,
            status=str(found.status),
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

    def add(self, program: Program, force: np.ndarray) -> None:
        """`force` is that on each y, at its base and with the unknowns at 0."""
        factor = self.sign * self.scale
        self.rows = np.zeros(len(force), int)
        for chosen, kind in ((self.is_free, "zero"), (~self.is_free, "nonnegative")):
            self.rows[chosen] = program.rows((factor * force)[chosen], [(kind, int(chosen.sum()))])
        i, j, values = matrices.entries(self.block)
        program.matrix.append((self.rows[i], j, -factor[i] * values))

        # A curvature c lets a row be missed by t, at the cost t²/2c.
        curved = self.curvature > 0
        squares = program.unknowns(np.zeros(curved.sum()))
        program.curvature.append((squares, squares, 1 / (self.curvature * self.scale**2)[curved]))
        program.matrix.append((self.rows[curved], squares, -np.ones(len(squares))))

        # A second bound lets it be missed by t ≥ 0, at the cost of that bound times t.
        self.capped = np.isfinite(self.upper - self.lower)
        excess = program.unknowns(((self.upper - self.lower) / self.scale)[self.capped])
        program.matrix.append((self.rows[self.capped], excess, -np.ones(len(excess))))
        self.cap_rows = program.at_most(excess, -1.0, np.zeros(len(excess)))

    def read(self, answer: Answer) -> tuple[np.ndarray, np.ndarray]:
        """y, and whether it is off its bounds."""
        at_base = ~self.is_free & ~answer.is_active[self.rows]
        at_cap = np.zeros(len(self.rows), bool)
        at_cap[self.capped] = ~answer.is_active[self.cap_rows]
        y = self.base + self.sign * self.scale * answer.multipliers[self.rows]
        return np.where(at_base, self.base, np.where(at_cap, self.upper, y)), ~at_base & ~at_cap


def _add_piece(
    program: Program, piece: ProximalPiece, weight: float, origin: np.ndarray, column_of: np.ndarray
) -> Callable[[Answer], np.ndarray]:
    """The piece's conic form, with s = Cx put in. Its t are new unknowns. The result reads its subgradient."""
    form = piece.conic_form
    assert form is not None  # as `suits` has found
    count = piece.matrix.shape[0]
    i = form.matrix.row
    j = form.matrix.col
    values = form.matrix.data
    of_s = j < count
    of_t = ~of_s
    on_image = matrices.from_entries(i[of_s], j[of_s], values[of_s], (form.matrix.shape[0], count))
    # The fixed coordinates of x go into the constant.
    rows = program.rows(form.constant + on_image @ (piece.matrix @ origin[piece.columns]), form.cones)
    t = program.unknowns(weight * form.cost)
    program.matrix.append((rows[i[of_t]], t[j[of_t] - count], -values[of_t]))
    i, j, values = matrices.entries(on_image @ piece.matrix)
    columns = column_of[piece.first_column + j]
    is_unknown = columns >= 0
    program.matrix.append((rows[i[is_unknown]], columns[is_unknown], -values[is_unknown]))
    return lambda answer: -(answer.multipliers[rows] @ on_image) / weight


def propose(problem: Inequality, budget: Budget) -> Guess | None:
    """For a problem that `suits`. None if Clarabel says that there is no solution, or its numbers are not finite."""
    primal, dual = _sides(problem)
    pieces = problem.proximal_pieces
    length = float(np.median([piece.length for piece in pieces]))
    linear = _LinearRows(problem, dual, primal)
    # The point at which all of the program's unknowns and multipliers are 0.
    origin = np.where(problem.movable, 0.0, problem.lower)
    origin[dual] = linear.base
    force = problem.matrix @ origin + problem.offset

    program = Program()
    unknowns = program.unknowns(force[primal])
    # For each coordinate its column in the program, or −1.
    column_of = np.full(problem.size, -1)
    column_of[primal] = unknowns
    i, j, values = matrices.entries(matrices.part(problem.matrix, primal, primal))
    upper_triangle = i <= j
    program.curvature.append((i[upper_triangle], j[upper_triangle], values[upper_triangle]))
    linear.add(program, force[dual])
    sides = []
    for sign, bound in ((-1.0, problem.lower), (1.0, problem.upper)):
        kept = np.flatnonzero(primal & (sign * bound < _LOOSE * length))
        sides.append((bound, kept, program.at_most(column_of[kept], sign, sign * bound[kept])))
    subgradients = [
        _add_piece(program, piece, weight, origin, column_of)
        for (weight, _), piece in zip(problem.pieces, pieces, strict=True)
    ]

    answer = program.solve(length, budget)
    if "Infeasible" in answer.status or not np.isfinite(np.r_[answer.unknowns, answer.multipliers]).all():
        return None
    z = origin.copy()
    free = problem.movable.copy()
    z[primal] = answer.unknowns[unknowns]
    z[dual], free[dual] = linear.read(answer)
    for bound, kept, rows in sides:
        held = kept[answer.is_active[rows]]
        z[held] = bound[held]
        free[held] = False
    for piece, subgradient in zip(pieces, subgradients, strict=True):
        z[piece.rows] = subgradient(answer)
    return Guess(z=problem.clip(z), free=free)
