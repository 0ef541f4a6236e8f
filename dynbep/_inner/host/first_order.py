"""An affine inequality by products alone: extragradient steps, restarted from their mean.

The rule for restarts follows Applegate, Hinder, Lu and Lubin, "Faster first-order primal-dual methods for linear
programming using restarts and sharpness". It converges linearly, at a rate that the conditioning sets.
"""

from collections.abc import Iterator

import numpy as np

from ..._numerics import host_matrices as matrices
from ..._numerics import spectra
from ..._numerics.budget import Budget
from .inequality import Inequality

_ROUND = 40
# A restart comes once the move has fallen to this share, or the run since the last is this share of the whole.
_DECAY = 0.2
_LONG_RUN = 0.36
# A point is offered each time that one step moves it by less than one of these shares of its size.
_TARGETS = (1e-9, 1e-12, 1e-15)
_MOST_ROUNDS = 5000


def guesses(
    problem: Inequality, start: np.ndarray, budget: Budget
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Points, each with the coordinates that are off their bounds. Half of the time left is spent at most."""
    movable = problem.movable
    reserve = budget.left / 2 if np.isfinite(budget.left) else 0.0
    block = matrices.part(problem.matrix, movable, movable)
    units = matrices.iteration_units(block)
    matrix = matrices.scaled(block, units, units)
    length = 0.9 / spectra.two_norm(matrix)
    matrix = length * matrix
    offset = length * units * problem.force(np.where(movable, 0.0, start))[movable]
    lower = problem.lower[movable] / units
    upper = problem.upper[movable] / units

    def stepped(u: np.ndarray, at: np.ndarray) -> np.ndarray:
        return np.clip(u - (matrix @ at + offset), lower, upper)

    def move(u: np.ndarray) -> float:
        return float(np.linalg.norm(stepped(u, u) - u))

    u = start[movable] / units
    total = 0 * units
    since = 0
    at_restart = np.inf
    targets = list(_TARGETS)
    for done in range(1, _MOST_ROUNDS + 1):
        for _ in range(_ROUND):
            ahead = stepped(u, u)
            u = stepped(u, ahead)
            total = total + ahead
        best = min(u, total / (_ROUND * (done - since)), key=move)
        last = stepped(best, best)
        z = start.copy()
        z[movable] = np.where(
            last == lower,
            problem.lower[movable],
            np.where(last == upper, problem.upper[movable], units * last),
        )
        budget.check(z)
        if (moved := move(best)) <= targets[0] * np.linalg.norm(best):
            yield z, (z > problem.lower) & (z < problem.upper)
            targets.pop(0)
        if not targets or budget.left < reserve or not np.isfinite(moved):
            return
        if moved <= _DECAY * at_restart or done - since >= _LONG_RUN * done:
            u = best
            total = 0 * units
            since = done
            at_restart = moved
