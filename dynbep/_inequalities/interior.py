"""Mehrotra's interior-point method for a monotone inequality on a box, symmetric or not, linear or not.

Each finite bound has a slack s > 0, the distance to it, and a multiplier λ > 0. Newton's method is applied to

    force(z) = Σ side·λ,        s·λ = target·weight,

where `side` is 1 for a lower bound and −1 for an upper one, and the target falls from 1 to 0. The weights give each
product its own unit. The run only has to show which bounds are active, and `polish` does the rest.

See Mehrotra, "On the implementation of a primal-dual interior point method", and Wright, "Primal-Dual Interior-Point
Methods". Active bounds are told by Tapia's indicators: El-Bakry, Tapia and Zhang, "A study of indicators for
identifying zero variables in interior-point methods".
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.arrays import EPS, TINY
from .._base.budget import Budget
from .._linalg.factors import Breakdown, Solver
from .damping import LinearModel, damped
from .inequality import Guess, Inequality
from .newton_systems import NewtonSystems
from .units import Units

_ITERATIONS = 150
# The active bounds are first guessed at this duality gap, and again after each further fall by the second factor.
_FIRST_GUESS = 1e-9
_BETWEEN_GUESSES = 1e-3
_LEAST_GAP = 1e-40
# A guess compares with the last iterate whose gap was this many times as large, so that the trend is clear.
_LOOK_BACK = 30
# A step goes at most this share of the way to where a slack or a multiplier would be zero.
_TO_THE_BOUNDARY = 0.995
# The range of the centring parameter. A step aims at some progress, and never at the boundary itself.
_CENTRING = (1e-4, 0.9)
# A nonlinear step aims to cut the gap by the first factor, but not to below the second share of the residual.
_NONLINEAR_CENTRING = 0.1
_RESIDUAL_SHARE = 0.01
# A residual below this share of its terms is rounding, and the gap does not wait for it.
_RESIDUAL_ROUNDING = 1e3 * EPS
_CORRECTIONS = 3
# The most by which a piece's own scale changes in one iteration.
_RETUNING = 3.0
# Moving off the bounds may change a force by this many of its units. If it does more, the move is quartered.
_FORCE_GROWTH = 10.0
_QUARTERINGS = 40
# A run that goes this many of its lengths away is running away.
_RUNAWAY = 1e14
# An iteration that takes less than this share of its step has stalled. So many in a row are borne.
_STALLED = 1e-3
_MOST_STALLS = 5


class _Iterate(NamedTuple):
    gap: float
    slack: np.ndarray
    multiplier: np.ndarray


class _Direction(NamedTuple):
    """Newton's step, for the movable coordinates and for the bounds."""

    z: np.ndarray
    slack: np.ndarray
    multiplier: np.ndarray
    # The largest share of itself that a slack or a multiplier loses. Above 1, the whole step would cross zero.
    shrinkage: float
    # The right side of the system that was solved.
    right: np.ndarray

    @property
    def longest_share(self) -> float:
        return min(1.0, _TO_THE_BOUNDARY / max(self.shrinkage, TINY))


class Interior:
    """One run. Its `gap` is the share that remains of the first duality gap and the first residual."""

    def __init__(
        self, problem: Inequality, start: np.ndarray, force: np.ndarray, units: Units, budget: Budget
    ) -> None:
        self.problem = problem
        self.units = units
        self.budget = budget
        self.start = start
        self.index = np.flatnonzero(problem.movable)
        lower = problem.lower[self.index]
        upper = problem.upper[self.index]
        has_lower = np.flatnonzero(np.isfinite(lower))
        has_upper = np.flatnonzero(np.isfinite(upper))
        # For each finite bound: its coordinate among the movable ones, its side, and its value.
        self.owner = np.r_[has_lower, has_upper]
        self.side = np.r_[np.ones(len(has_lower)), -np.ones(len(has_upper))]
        self.bound = np.r_[lower[has_lower], upper[has_upper]]

        # A coordinate with a huge cost starts as near its bound as the central path has it.
        cost = force[self.index] / units.force
        half_width = (upper - lower) / 2
        lower_margin = np.minimum(units.length / np.maximum(cost, 1.0), half_width)
        upper_margin = np.minimum(units.length / np.maximum(-cost, 1.0), half_width)
        self.z, share = self._off_the_bounds(lower_margin, upper_margin)
        margin = share * np.r_[lower_margin[has_lower], upper_margin[has_upper]]
        self.slack = np.maximum(self.side * (self.z[self.index][self.owner] - self.bound), margin)
        # Multipliers start as large as the forces may have become, and no larger.
        self.weight = (units.length * units.force)[self.owner] * min(1.0, _FORCE_GROWTH * share)
        self.multiplier = self.weight / self.slack

    def _off_the_bounds(self, lower_margin: np.ndarray, upper_margin: np.ndarray) -> tuple[np.ndarray, float]:
        """The start moved inside the box, and the share of the margins by which it is inside."""
        lower = self.problem.lower[self.index]
        upper = self.problem.upper[self.index]
        z = self.start.copy()
        share = 1.0
        for _ in range(_QUARTERINGS):
            z[self.index] = np.clip(
                self.start[self.index], lower + share * lower_margin, upper - share * upper_margin
            )
            if not self.problem.pieces or self._keeps_forces(z):
                break
            share /= 4
        return z, share

    def _keeps_forces(self, z: np.ndarray) -> bool:
        """A power can be huge one length from the start, and steps are short until the multipliers match it."""
        with np.errstate(all="ignore"):
            change = self.problem.force(z, smoothing=1.0) - self.problem.force(self.start, smoothing=1.0)
        return bool((np.abs(change[self.index]) <= _FORCE_GROWTH * self.units.force).all())

    def guesses(self) -> Iterator[Guess]:
        """Ever nearer a solution."""
        systems = NewtonSystems(self.problem, self.units, self.budget)
        history = [_Iterate(gap=np.inf, slack=self.slack, multiplier=self.multiplier)]
        gap = 1.0
        next_guess = _FIRST_GUESS
        stalls = 0
        for _ in range(_ITERATIONS):
            self.budget.check(self.z)
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise"):
                    gap, share = self._advance(systems, gap)
            except (Breakdown, FloatingPointError):
                break
            history.append(_Iterate(gap=gap, slack=self.slack, multiplier=self.multiplier))
            stalls = stalls + 1 if share < _STALLED else 0
            if stalls > _MOST_STALLS or self._has_run_away():
                break
            if gap <= next_guess:
                yield self._guess(history)
                next_guess = gap * _BETWEEN_GUESSES
                if gap < _LEAST_GAP:
                    return
        has_guessed = next_guess != _FIRST_GUESS
        has_advanced_since = gap * _BETWEEN_GUESSES < next_guess
        if has_advanced_since or not has_guessed:
            yield self._guess(history)

    def _has_run_away(self) -> bool:
        return bool((np.abs(self.z - self.start)[self.index] > _RUNAWAY * self.units.length).any())

    def _guess(self, history: list[_Iterate]) -> Guess:
        """Of a slack and its multiplier, the one that has lately shrunk more is on its way to zero."""
        earlier = next(each for each in reversed(history) if each.gap >= _LOOK_BACK * history[-1].gap)
        is_active = self.slack / earlier.slack < np.minimum(self.multiplier / earlier.multiplier, 0.5)
        held = self.index[self.owner[is_active]]
        z = self.problem.clip(self.z)
        z[held] = self.bound[is_active]
        free = self.problem.movable.copy()
        free[held] = False
        return Guess(z, free)

    def _advance(self, systems: NewtonSystems, gap: float) -> tuple[float, float]:
        """One iteration. The result is the new gap, and the share of Newton's step that was taken."""
        self.problem = self.problem.tuned(self.z, _RETUNING)
        step = self._nonlinear_step if self.problem.pieces else self._affine_step
        return step(systems, self.problem.clip(self.z), gap)

    def _affine_step(self, systems: NewtonSystems, z: np.ndarray, gap: float) -> tuple[float, float]:
        """Mehrotra's predictor and corrector. The residual is made to fall at the same rate as the products."""
        residual = self._residual(self.problem.force(z))
        solve = systems.solver(self.problem.matrix, self._per_coordinate(self.multiplier / self.slack))
        centring, products = self._predict(solve, residual)
        direction = self._direction(solve, (1 - centring) * residual, products)
        share = direction.longest_share
        self._move(direction, share)
        residual_left = gap * (1 - share * (1 - centring))
        return max(self._mean(self.slack * self.multiplier), residual_left), share

    def _predict(self, solve: Solver, residual: np.ndarray) -> tuple[float, np.ndarray]:
        """The centring parameter and the products to aim at, from a trial step that aims at zero."""
        if not len(self.slack):
            return 0.0, self.slack
        trial = self._direction(solve, residual, np.zeros(len(self.slack)))
        share = 1 / max(trial.shrinkage, 1.0)
        now = self._mean(self.slack * self.multiplier)
        predicted = self._mean(
            (self.slack + share * trial.slack) * (self.multiplier + share * trial.multiplier)
        )
        centring = np.clip((predicted / now) ** 3, *_CENTRING)
        # After a short trial step, the whole of its second-order term would be far too much.
        second_order = min(1.0, 4 * share**2) * trial.slack * trial.multiplier
        return centring, centring * now * self.weight - second_order

    def _nonlinear_step(self, systems: NewtonSystems, z: np.ndarray, gap: float) -> tuple[float, float]:
        """A damped Newton step, with kinks smoothed to match the gap."""
        smoothing = float(np.sqrt(gap))
        force, slope, terms = self.problem.linearized(z, smoothing)
        residual = self._residual(force)
        solve = systems.solver(slope, self._per_coordinate(self.multiplier / self.slack))
        # A nonlinear residual does not fall on schedule, and the gap must wait for it.
        beyond_rounding = np.maximum(np.abs(residual) - _RESIDUAL_ROUNDING * terms[self.index], 0.0)
        relative_residual = float((beyond_rounding / self.units.force).max())
        target = min(gap, max(_NONLINEAR_CENTRING * gap, _RESIDUAL_SHARE * relative_residual))
        direction = self._corrected_direction(solve, residual, target * self.weight)
        step = self.problem.on_all(direction.z)
        model = LinearModel(
            force=force,
            change=slope @ step,
            residual=self.problem.on_all(np.abs(direction.right)),
            terms=terms,
        )
        share = damped(self.problem, z, step, model, direction.longest_share, smoothing)
        self._move(direction, share)
        return gap + share * (target - gap), share

    def _corrected_direction(self, solve: Solver, residual: np.ndarray, products: np.ndarray) -> _Direction:
        """Mehrotra's correction from the step itself, for as long as it lengthens the step. It needs no new factors."""
        direction = self._direction(solve, residual, products)
        for _ in range(_CORRECTIONS):
            if direction.shrinkage <= _TO_THE_BOUNDARY:
                break
            second_order = min(1.0, 2 / direction.shrinkage) * direction.slack * direction.multiplier
            corrected = self._direction(solve, residual, products - second_order)
            if corrected.shrinkage >= direction.shrinkage:
                break
            direction = corrected
        return direction

    def _direction(self, solve: Solver, residual: np.ndarray, products: np.ndarray) -> _Direction:
        """Newton's step that removes `residual`, and takes each slack times its multiplier to `products`."""
        slack = self.slack
        multiplier = self.multiplier
        right = self._per_coordinate(self.side * (products / slack - multiplier)) - residual
        move = solve(right)
        slack_move = self.side * move[self.owner]
        multiplier_move = (products - multiplier * slack_move) / slack - multiplier
        shrinkage = max(
            (-slack_move / slack).max(initial=0.0), (-multiplier_move / multiplier).max(initial=0.0)
        )
        return _Direction(
            z=move, slack=slack_move, multiplier=multiplier_move, shrinkage=shrinkage, right=right
        )

    def _move(self, direction: _Direction, share: float) -> None:
        self.z = self.z + share * self.problem.on_all(direction.z)
        self.slack = self.slack + share * direction.slack
        self.multiplier = self.multiplier + share * direction.multiplier

    def _residual(self, force: np.ndarray) -> np.ndarray:
        return force[self.index] - self._per_coordinate(self.side * self.multiplier)

    def _mean(self, products: np.ndarray) -> float:
        return float(np.mean(products / self.weight)) if len(products) else 0.0

    def _per_coordinate(self, values: np.ndarray) -> np.ndarray:
        """From a value for each bound, their sum for each movable coordinate."""
        return np.bincount(self.owner, values, len(self.index))
