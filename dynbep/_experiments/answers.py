"""The distance from the set of answers, where a problem has more than one.

That set is convex. So each projection on it gives a point inside it and a half-space around it, and the distance
of any other point lies between its distances from the hull of the former and from the latter. This is the sandwich
of Rote, "The convergence rate of the sandwich algorithm for approximating convex functions". A point is projected
only where the two differ.
"""

import dataclasses

import numpy as np

from .._base.arrays import EPS
from .._problems.posed import Posed
from .._solving.solution import Solution
from .._solving.solve import solve_posed
from ..bifunctions import Potential
from ..functions import SquaredDistance

# The upper level gains this share of its size times ½‖x − z‖². The solution is then the answer nearest z, but for
# that share of their distance, times the upper level's condition number.
_PULL = 1e-6
# Two bounds within this share of each other are taken as one.
_SHARP = 0.01
# The projections for one run, and the seconds for each.
_MOST_PROJECTIONS = 60
_SECONDS = 10.0
_MOST_FAILURES = 3


def _from_hull(corners: np.ndarray, z: np.ndarray) -> float:
    """The least ‖Dw‖ with w ≥ 0 and Σw = 1 lies on the ray of the least ‖Dw‖² + (Σw − 1)² with w ≥ 0."""
    from scipy.optimize import nnls

    moves = (corners - z).T
    nearest = np.linalg.norm(moves, axis=0).min()
    if len(corners) == 1 or nearest == 0:
        return float(nearest)
    small = np.linalg.qr(moves, mode="r") / nearest
    try:
        weights = nnls(np.vstack([small, np.ones(len(corners))]), np.r_[np.zeros(len(small)), 1.0])[0]
    except RuntimeError:  # it ran out of iterations
        return float(nearest)
    return float(min(nearest, np.linalg.norm(moves @ weights) / weights.sum()))


class AnswerSet:
    """`is_sharp` stays true while each distance that it gave was known to a percent, or to the answers' accuracy."""

    def __init__(self, posed: Posed, solution: Solution) -> None:
        self._posed = posed
        self.is_sharp = True
        self._corners = solution.x.reshape(1, -1)
        # For each corner, the unit normal of a half-space that ends there, or zero.
        self._normals = np.zeros_like(self._corners)
        self._length = solution._length
        self.accuracy = 100 * max(solution.error_estimate, EPS) * self._length

    def _project(self, z: np.ndarray) -> bool:
        posed = self._posed
        upper = self._posed.statement.upper
        if upper is not None:
            pull = Potential(_PULL * float(posed.upper_size) * SquaredDistance(z))
            posed = posed.with_statement(dataclasses.replace(posed.statement, upper=upper + pull))
        found = solve_posed(posed, z, seconds=_SECONDS)
        if not found._usable:
            return False
        corner = found.x.ravel()
        distance = np.linalg.norm(z - corner)
        error = 10 * found.error_estimate * found._length + self.accuracy
        normal = (z - corner) / distance if _SHARP * distance > error else 0 * z
        self._corners = np.vstack([self._corners, corner])
        self._normals = np.vstack([self._normals, normal])
        return True

    def distances(self, points: np.ndarray) -> np.ndarray:
        """The end of a run matters most, so it is served first."""
        distances = np.full(len(points), np.nan)
        successes: list[bool] = []
        for row in _coarse_to_fine(len(points)):
            z = points[row]
            if not np.isfinite(z).all():
                continue
            low = np.sum(self._normals * (z - self._corners), axis=1).max()
            high = _from_hull(self._corners, z)
            # Far off, as in a run that diverges, a projection would be lost in rounding.
            is_remote = high * _PULL > self._length + np.linalg.norm(self._corners[0])
            if high - low > _SHARP * high + self.accuracy and not is_remote:
                may_try = len(successes) < _MOST_PROJECTIONS and successes.count(False) < _MOST_FAILURES
                successes.append(may_try and self._project(z))
                high = _from_hull(self._corners, z)
            distances[row] = high
        self.is_sharp &= all(successes)
        return distances


def _coarse_to_fine(count: int) -> list[int]:
    """The last row, and then rows that halve the gaps between those before."""
    back = sorted(range(count), key=lambda k: -(k & -k) if k else -2 * count)
    return [count - 1 - k for k in back]
