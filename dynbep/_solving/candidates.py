"""What a route may propose. Each holds points and directions in the user's units, and never a status."""

from typing import NamedTuple

import numpy as np


class Pair(NamedTuple):
    """One solution of an affine lower level, and the upper level's solution on the polyhedron that it shows."""

    witness: np.ndarray
    selected: np.ndarray
    method: str


class Path(NamedTuple):
    """Solutions of the lower level plus ε times the upper one, for ε = first·ratioᵏ."""

    first: float
    ratio: float
    points: list[np.ndarray]
    method: str


class Ray(NamedTuple):
    """A direction in which a level pushes for ever: the upper one if there is a `witness` of the lower one.

    It spans all coordinates of an affine inequality. With a `base`, it is a direction of x alone, to be sampled.
    """

    direction: np.ndarray
    witness: np.ndarray | None = None
    base: np.ndarray | None = None


class Guess(NamedTuple):
    """A point, with nothing to show for it."""

    point: np.ndarray
    method: str


Candidate = Pair | Path | Ray | Guess
