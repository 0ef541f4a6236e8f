"""An affine inequality by products alone: extragradient steps, restarted from their mean.

The steps are from Korpelevich, "The extragradient method for finding saddle points and other problems". The rule for
restarts follows Applegate, Hinder, Lu and Lubin, "Faster first-order primal-dual methods for linear programming using
restarts and sharpness". It converges linearly, at a rate that the conditioning sets.
"""

from collections.abc import Iterator

import numpy as np

from .._base.budget import Budget
from .._linalg import host_matrices as matrices
from .._linalg import spectra
from .inequality import Guess, Inequality

# The step, as a share of 1/‖matrix‖, which it must stay below.
_STEP_SHARE = 0.9
# So many steps are taken between two tests.
_ROUND = 40
# A restart comes once the move has fallen to this share, or the run since the last is this share of the whole.
_DECAY = 0.2
_LONG_RUN = 0.36
# A point is offered each time that one step moves it by less than one of these shares of its size.
_TARGETS = (1e-9, 1e-12, 1e-15)
_MOST_ROUNDS = 5000


def guesses(problem: Inequality, start: np.ndarray, budget: Budget) -> Iterator[Guess]:
    """Half of the time left is spent at most."""
    movable = problem.movable
    reserve = budget.left / 2 if np.isfinite(budget.left) else 0.0
    # The iterate u is the movable part of z in balanced units, and the step is taken into the matrix and the offset.
    block = matrices.part(problem.matrix, movable, movable)
    units = matrices.iteration_units(block)
    matrix = matrices.scaled(block, units, units)
    length = _STEP_SHARE / spectra.two_norm(matrix)
    matrix = length * matrix
    offset = length * units * problem.force(np.where(movable, 0.0, start))[movable]
    lower = problem.lower[movable] / units
    upper = problem.upper[movable] / units

    def stepped(u: np.ndarray, at: np.ndarray) -> np.ndarray:
        return np.clip(u - (matrix @ at + offset), lower, upper)

    def move(u: np.ndarray) -> float:
        return float(np.linalg.norm(stepped(u, u) - u))

    def unscaled(u: np.ndarray) -> np.ndarray:
        """A coordinate on a bound is exactly on it."""
        z = start.copy()
        z[movable] = np.select(
            [u == lower, u == upper], [problem.lower[movable], problem.upper[movable]], units * u
        )
        return z

    u = start[movable] / units
    total = 0 * units
    restarted_after = 0
    move_at_restart = np.inf
    targets = list(_TARGETS)
    for done in range(1, _MOST_ROUNDS + 1):
        for _ in range(_ROUND):
            ahead = stepped(u, u)
            u = stepped(u, ahead)
            total = total + ahead
        mean = total / (_ROUND * (done - restarted_after))
        best = min(u, mean, key=move)
        z = unscaled(stepped(best, best))
        budget.check(z)
        if (moved := move(best)) <= targets[0] * np.linalg.norm(best):
            yield Guess(z, (z > problem.lower) & (z < problem.upper))
            targets.pop(0)
        if not targets or budget.left < reserve or not np.isfinite(moved):
            return
        if moved <= _DECAY * move_at_restart or done - restarted_after >= _LONG_RUN * done:
            u = best
            total = 0 * units
            restarted_after = done
            move_at_restart = moved
