"""What the judge says of a candidate, and the tests that its rulings share."""

from typing import Any, NamedTuple

import numpy as np

from ..._inner.host.faces import ROUNDINGS, Face
from ..._inner.host.inequality import Inequality
from ..._inner.host.pieces import ProximalPiece
from ..._numerics.arrays import EPS
from ..._numerics.budget import Budget
from ..._numerics.host_matrices import entries
from ..._outcomes import Status

# Newton's step falls short of a root of order p by the factor p, and this covers the orders up to 7.
SHORTFALL = 8.0
# An estimate from samples of rounding is multiplied by this.
CAUTION = 3.0
# Multipliers may exceed the data that they balance by this factor before their rounding hides those data.
_INFLATION = 1e7
# The same for the terms of a point against the constant forces.
_FAR_OUT = 1e9
# An answer of 0 is measured against this share of the length that the problem's terms have there.
ZERO_SHARE = 0.1
_SEED = 1
# Only an x that was lost in its error is this small against the length that it is measured by.
_AS_GOOD_AS_ZERO = 1e-6


class Ruling(NamedTuple):
    status: Status
    z: np.ndarray
    reason: str
    # The distance to the answer, and the length that it is measured against.
    error: float = np.inf
    length: float = 1.0
    lower_residual: float = np.inf
    upper_residual: float = np.inf

    @property
    def relative_error(self) -> float:
        return self.error / self.length


def examine(
    problem: Inequality, z: np.ndarray, budget: Budget, balancer: Any = None, lengths: Any = 0.0
) -> Face:
    """The face on which the point lies, with scales and samples of the judge's own."""
    z = problem.clip(z)
    problem = problem.tuned(z)
    free, hidden = (z > problem.lower) & (z < problem.upper), problem.roughness(z, np.abs(z) + lengths)
    return Face(problem, z, free, budget, balancer, hidden=hidden, seed=_SEED)


def error_of(face: Face, n: int) -> float:
    steps = SHORTFALL if face.problem.pieces else 1.0
    return float(steps * np.linalg.norm(face.step[:n]) + CAUTION * np.linalg.norm(face.noise[:n]))


def residual_of(problem: Inequality, z: np.ndarray, allowed: np.ndarray) -> float:
    """The largest force that no bound takes up, each against its own terms and the rounding that reaches it."""
    force, _, terms = problem.linearized(z)
    share = np.abs(problem.unbalanced(z, force)) / (terms + allowed / (ROUNDINGS * EPS) + 1e-300)
    return float(share[problem.movable].max(initial=0.0))


def is_inflated(face: Face) -> bool:
    """Whether the rounding of huge multipliers, or of a point far out along a flat direction, hides the data.

    Both are compared by work, force times length, which is free of each coordinate's units.
    """
    problem, z = face.problem, np.abs(face.z) * (face.free & (np.abs(face.z) > face.slack))
    constants = np.abs(problem.offset) * (problem.offset_sizes < _INFLATION * np.abs(problem.offset))
    if (z * (constants > 0)) @ (problem.sizes @ np.abs(face.z)) > _FAR_OUT * (z @ constants) and (
        face.null_directions().any() or (problem.movable & ~face.free & ~face.pinned).any()
    ):
        return True
    z = z * ~problem.dual
    # The subgradient of a term is a force of the problem's own, which cannot grow as a multiplier can.
    is_force = problem.dual & problem.movable & np.isfinite(problem.upper - problem.lower)
    for _, piece in problem.pieces:
        if isinstance(piece, ProximalPiece) and not piece.is_set:
            is_force[piece.first_row : piece.first_row + piece.matrix.shape[0]] = True
    from_multipliers = problem.sizes @ np.where(problem.dual & ~is_force, np.abs(face.z), 0.0)
    from_data = problem.data_terms(face.z) + problem.sizes @ np.where(is_force, np.abs(face.z), 0.0)
    return bool((z * (from_data > 0)) @ from_multipliers > _INFLATION * (z @ from_data))


def own_length(face: Face, n: int) -> float:
    """How far the constant forces at x = 0 would move x if nothing cancelled. Conditioning plays no part in it."""
    problem = face.problem
    origin = problem.clip(np.where(problem.dual | (np.arange(problem.size) < n), 0.0, face.z))
    force, slope, _ = problem.linearized(origin)
    constants = np.maximum(np.abs(force), np.abs(problem.offset)) * face.free
    # Each coordinate is held by its own curvature, or by a row.
    rows, columns, values = entries(slope)
    holds = (
        ((rows == columns) | problem.dual[rows]) & (columns < n) & face.free[columns] & (constants[rows] > 0)
    )
    lengths = np.full(n, np.inf)
    np.minimum.at(lengths, columns[holds], constants[rows[holds]] / np.abs(values[holds]))
    return float(np.linalg.norm(lengths[np.isfinite(lengths)]))


def length_of(x: np.ndarray, error: float, own: float) -> float:
    """‖x‖, unless x cannot be told from 0."""
    size = float(np.linalg.norm(x))
    return size if size > 10 * error else max(size, ZERO_SHARE * own) or 1.0


def zeroed(z: np.ndarray, n: int, length: float) -> np.ndarray:
    """An x that cannot be told from 0 is reported as 0."""
    return np.r_[np.zeros(n), z[n:]] if np.linalg.norm(z[:n]) < _AS_GOOD_AS_ZERO * length else z
