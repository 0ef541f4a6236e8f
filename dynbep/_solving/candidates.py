"""What a route may propose. Each holds points and directions in the user's units, and never a status."""

from typing import NamedTuple

import numpy as np

from .._inequalities.faces import Face
from .solution_set import Selection


class Pair(NamedTuple):
    """The lower level's solutions as one of them shows them, and the upper level's solution among those."""

    selection: Selection
    selected: Face
    method: str


class PathPoint(NamedTuple):
    """The solution of the lower level plus ε times the upper one."""

    z: np.ndarray
    epsilon: float
    # The coordinates that are not held on a bound.
    free: np.ndarray
    # How far each coordinate may be off.
    errors: np.ndarray


class FollowedPath(NamedTuple):
    """An unbroken stretch of a path, along which ε falls by the same ratio at each point."""

    points: list[PathPoint]
    # What an answer of 0 is measured against.
    length: float
    # Whether the path ended since the upper level was lost in the rounding of the lower one.
    lost_in_rounding: bool
    method: str

    @property
    def ratio(self) -> float:
        return self.points[1].epsilon / self.points[0].epsilon


class Ray(NamedTuple):
    """A direction in which a level pushes for ever: the upper one if `base` is a solution of the lower one."""

    direction: np.ndarray
    base: np.ndarray
    of_upper: bool


class Guess(NamedTuple):
    """A point, with nothing to show for it."""

    point: np.ndarray
    method: str


Candidate = Pair | FollowedPath | Ray | Guess
