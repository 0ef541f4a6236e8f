"""Mehrotra's interior-point method for a monotone inequality on a box, symmetric or not, linear or not."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._numerics import host_matrices as matrices
from ..._numerics.arrays import EPS
from ..._numerics.budget import Budget
from ..._numerics.elimination import without_diagonal_block
from ..._numerics.factors import RANK_SHIFT, Breakdown, Refactoriser, Solver, lu
from ..._numerics.host_matrices import Matrix
from .inequality import Inequality
from .polish import damped
from .units import Units

_ITERATIONS = 150
# The active bounds are first guessed at this share of the first gap, and again after each further fall.
_FIRST_GUESS = 1e-9
_BETWEEN_GUESSES = 1e-3
_DEEPEST = 1e-40
_TO_THE_BOUNDARY = 0.995
_CORRECTIONS = 3
# From this many on, eliminating the multipliers saves more than its bookkeeping costs.
_MANY_ROWS = 150
# The most by which a piece's own scale changes in one iteration.
_RETUNING = 3.0
# Moving off the bounds may change a force by this many of its units.
_FORCE_GROWTH = 10.0
# A run that goes this many of its lengths away is running away.
_RUNAWAY = 1e14
# An iteration that takes less than this share of its step has stalled.
_STALLED = 1e-3


def _many_rows(problem: Inequality, block: np.ndarray) -> np.ndarray | None:
    """The multipliers of inequalities, if they far outnumber the other unknowns and do not touch each other."""
    rows = (problem.dual & (np.isfinite(problem.lower) | np.isfinite(problem.upper)))[problem.movable]
    if rows.sum() < max(_MANY_ROWS, 3 * (~rows).sum()) or rows.all():
        return None
    among = block[rows][:, rows]
    return rows if np.count_nonzero(among) == np.count_nonzero(among.diagonal()) else None


class _Systems:
    """Solvers for the Jacobian plus a diagonal."""

    def __init__(self, problem: Inequality, units: Units, budget: Budget) -> None:
        self.problem = problem
        self.budget = budget
        self.balancer = matrices.Balancer()
        self.factors = np.sqrt(units.length / units.force)
        self.block: Matrix = None
        self.refactor: Any = None
        self.rows: np.ndarray | None = None

    def solver(self, slope: Matrix, added: np.ndarray) -> Solver:
        movable = self.problem.movable
        if self.block is None or self.problem.pieces:
            block = matrices.part(slope, movable, movable)
            if self.problem.pieces:
                self.factors = self.balancer(block + matrices.diagonal(added), movable)
            self.block = matrices.scaled(block, self.factors, self.factors)
            self.signs = np.where(self.problem.dual[movable], -1.0, 1.0)
            if not (sp.issparse(block) or self.problem.pieces):
                self.rows = _many_rows(self.problem, block)
            if sp.issparse(block) and not self.problem.pieces:
                signed = matrices.scaled(self.block, self.signs, np.ones(len(added)))
                if abs(signed - signed.T).max() <= 100 * EPS:
                    self.refactor = Refactoriser(signed, self.budget)
        factors = self.factors
        added = added * self.factors**2
        if self.rows is not None:
            solve = without_diagonal_block(
                self.block, added + RANK_SHIFT, self.rows, lambda rest: lu(rest, 0.0, self.budget)
            )
            return lambda right: factors * solve(factors * right)
        if self.refactor is None:
            solve = lu(self.block, added + RANK_SHIFT, self.budget)
            return lambda right: factors * solve(factors * right)
        solve = self.refactor(self.signs * (added + RANK_SHIFT))

        # Factors without pivoting lose digits, and one refinement wins them back.
        def refined(right: np.ndarray) -> np.ndarray:
            right = factors * right
            found = solve(self.signs * right)
            return factors * (
                found + solve(self.signs * (right - self.block @ found - (added + RANK_SHIFT) * found))
            )

        return refined


class Interior:
    """The iterate z, and for each finite bound its distance `gap` and its multiplier `price`."""

    def __init__(
        self, problem: Inequality, start: np.ndarray, force: np.ndarray, units: Units, budget: Budget
    ) -> None:
        self.problem = problem
        self.units = units
        self.budget = budget
        self.start = start
        self.index = np.flatnonzero(problem.movable)
        lower, upper, z, force = (each[self.index] for each in (problem.lower, problem.upper, start, force))
        below = np.flatnonzero(np.isfinite(lower))
        above = np.flatnonzero(np.isfinite(upper))
        self.owner = np.r_[below, above]
        self.side = np.r_[np.ones(len(below)), -np.ones(len(above))]
        self.bound, self.weight = np.r_[lower[below], upper[above]], (units.length * units.force)[self.owner]
        # A coordinate with a huge cost starts as near its bound as the central path has it.
        margins = [
            np.minimum(units.length / np.maximum(sign * force / units.force, 1.0), (upper - lower) / 2)
            for sign in (1, -1)
        ]
        self.z = start.copy()
        shrunk = 1.0
        for _ in range(40):
            self.z[self.index] = np.clip(z, lower + margins[0], upper - margins[1])
            if not problem.pieces or self._keeps_forces():
                break
            margins = [each / 4 for each in margins]
            shrunk = shrunk / 4
        # Prices start as large as the forces may have become, and no larger.
        self.weight = self.weight * min(1.0, _FORCE_GROWTH * shrunk)
        self.gap = np.maximum(
            self.side * (self.z[self.index][self.owner] - self.bound),
            np.r_[margins[0][below], margins[1][above]],
        )
        self.price = self.weight / self.gap

    def _keeps_forces(self) -> bool:
        """A power can be huge one length from the start, and steps are short until the prices match it."""
        with np.errstate(all="ignore"):
            change = np.abs(self.problem.force(self.z, 1.0) - self.problem.force(self.start, 1.0))[self.index]
        return bool((change <= _FORCE_GROWTH * self.units.force).all())

    def _gathered(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.owner, values, len(self.index))

    def guesses(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Points ever nearer a solution, each with the coordinates that seem to be off their bounds."""
        systems = _Systems(self.problem, self.units, self.budget)
        history = [(np.inf, self.gap, self.price)]
        level = 1.0
        wanted = _FIRST_GUESS
        stalls = 0
        for _ in range(_ITERATIONS):
            self.budget.check(self.z)
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise"):
                    level, share = self._advance(systems, level)
            except (Breakdown, FloatingPointError):
                break
            history.append((level, self.gap, self.price))
            stalls = stalls + 1 if share < _STALLED else 0
            if stalls > 5 or (np.abs(self.z - self.start)[self.index] > _RUNAWAY * self.units.length).any():
                break
            if level <= wanted:
                yield self._guess(history)
                wanted = level * _BETWEEN_GUESSES
                if level < _DEEPEST:
                    return
        if level * _BETWEEN_GUESSES < wanted or wanted == _FIRST_GUESS:
            yield self._guess(history)

    def _guess(self, history: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Of a gap and its price, the one that has lately shrunk more is on its way to zero."""
        _, gap, price = next(each for each in reversed(history) if each[0] >= 30 * history[-1][0])
        held = self.gap / gap < np.minimum(self.price / price, 0.5)
        z = self.problem.clip(self.z)
        free = self.problem.movable.copy()
        z[self.index[self.owner[held]]] = self.bound[held]
        free[self.index[self.owner[held]]] = False
        return z, free

    def _advance(self, systems: _Systems, level: float) -> tuple[float, float]:
        """One predictor and corrector. `level` is the share of the first gap and residual that remains."""
        self.problem = self.problem.tuned(self.z, _RETUNING)
        problem = self.problem
        gap = self.gap
        price = self.price
        side = self.side
        owner = self.owner
        smoothing = float(np.sqrt(level))
        z = problem.clip(self.z)
        force, slope, terms = (
            problem.linearized(z, smoothing) if problem.pieces else (problem.force(z), problem.matrix, None)
        )
        residual = force[self.index] - self._gathered(side * price)
        solve = systems.solver(slope, self._gathered(price / gap))

        def direction(kept: float, products: np.ndarray) -> tuple[Any, ...]:
            right = self._gathered(side * (products / gap - price)) - (1 - kept) * residual
            move = solve(right)
            gap_move = side * move[owner]
            price_move = (products - price * gap_move) / gap - price
            shrinking = max((-gap_move / gap).max(initial=0.0), (-price_move / price).max(initial=0.0))
            return move, gap_move, price_move, shrinking, right

        def mean(products: np.ndarray) -> float:
            return float(np.mean(products / self.weight)) if len(products) else 0.0

        kept = 0.0
        target = 0.0
        second_order = 0.0 * gap
        if len(gap):
            _, gap_move, price_move, shrinking, _ = direction(0.0, 0 * gap)
            share = 1 / max(shrinking, 1.0)
            now = mean(gap * price)
            kept = np.clip(
                (mean((gap + share * gap_move) * (price + share * price_move)) / now) ** 3, 1e-4, 0.9
            )
            target = kept * now
            second_order = min(1.0, 4 * share**2) * gap_move * price_move
        if terms is not None:
            # A nonlinear residual does not fall on schedule, and the gaps must wait for it.
            lag = float(
                (np.maximum(np.abs(residual) - 1e3 * EPS * terms[self.index], 0.0) / self.units.force).max()
            )
            aim = min(level, max(0.1 * level, 0.01 * lag))
            kept = 0.0
            target = aim
            second_order = 0.0 * gap
        move, gap_move, price_move, shrinking, right = direction(kept, target * self.weight - second_order)
        for _ in range(_CORRECTIONS if terms is not None else 0):
            # Mehrotra's correction, from the step itself. It costs no new factors.
            if shrinking <= _TO_THE_BOUNDARY:
                break
            corrected = direction(
                kept, target * self.weight - min(1.0, 2 / shrinking) * gap_move * price_move
            )
            if corrected[3] >= shrinking:
                break
            move, gap_move, price_move, shrinking, right = corrected
        share = min(1.0, _TO_THE_BOUNDARY / max(shrinking, 1e-300))
        step = np.zeros(problem.size)
        step[self.index] = move
        if problem.pieces:
            sizes = np.zeros(problem.size)
            sizes[self.index] = np.abs(right)
            share = damped(problem, z, step, (force, slope @ step, (sizes, terms)), share, smoothing)
        self.z = self.z + share * step
        self.gap = gap + share * gap_move
        self.price = price + share * price_move
        if problem.pieces:
            return level + share * (aim - level), share
        return max(mean(self.gap * self.price), level * (1 - share * (1 - kept))), share
