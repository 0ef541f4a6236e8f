"""A length and a force for each coordinate of an inequality, which loose bounds and huge costs do not set.

Models often write 1e20 for "no bound", or a "big M" for "forbidden". Such data are loose: the solution does not
depend on their size. The scaling starts from Curtis and Reid, "On the automatic scaling of matrices for Gaussian
elimination".
"""

from typing import NamedTuple

import numpy as np

from .._linalg import host_matrices as matrices
from .._linalg.host_matrices import Matrix
from .inequality import Inequality

# Sizes that span more than this are in separate clusters, such as real costs and a price for "forbidden".
_CLUSTER = 1e4
# Beyond this many of its own units, a bound or a cost that the start satisfies is first taken to be loose.
_LOOSE = 1e4
# Below this share of the largest in its group, a size says nothing of the scale.
_NEGLIGIBLE = 1e-10


class Units(NamedTuple):
    """For the movable coordinates. `length` and `force` are on the large side, and the `usual` ones in the middle."""

    length: np.ndarray
    force: np.ndarray
    usual_length: np.ndarray
    usual_force: np.ndarray
    # The factors for rows and columns that balance the matrix.
    balanced: np.ndarray

    def moderate(self) -> "Units":
        """Multipliers that a run leaves undetermined keep their first size, so that should not be too large."""
        return self._replace(
            length=np.sqrt(self.length * self.usual_length), force=np.sqrt(self.force * self.usual_force)
        )


class Start(NamedTuple):
    """A problem, linearised at the point where its solvers begin."""

    problem: Inequality
    z: np.ndarray
    force: np.ndarray
    terms: np.ndarray
    # The Jacobian on the movable coordinates.
    block: Matrix

    @classmethod
    def at(cls, problem: Inequality, z: np.ndarray) -> "Start":
        force, slope, terms = problem.linearized(z)
        block = matrices.part(slope, problem.movable, problem.movable)
        return cls(problem=problem, z=z, force=force, terms=terms, block=block)


def _bound_ahead(problem: Inequality, force: np.ndarray) -> np.ndarray:
    """The bound towards which each force pushes. However large the force, that bound can take it up."""
    return np.where(force > 0, problem.lower, np.where(force < 0, problem.upper, np.inf))


def at_forced_bounds(start: Start, units: Units) -> np.ndarray:
    """The point with each coordinate that a huge cost drives to a bound already there."""
    problem, z, force, _, block = start
    reach = problem.on_all(_LOOSE * units.length)
    bound = _bound_ahead(problem, force)
    distance = np.minimum(np.abs(bound - z), 2 * reach)
    # A cost is huge if neither the other forces nor its own curvature could come near it on the way.
    from_curvature = 1e3 * problem.on_all(np.abs(block.diagonal())) * distance
    is_huge = np.abs(force) > problem.on_all(10 * units.force, np.inf) + from_curvature
    return np.where(is_huge & (distance < reach), bound, z)


def units_of(start: Start, count_loose: bool = False) -> Units:
    """With `count_loose`, even loose data count.

    Once the matrix is balanced, coordinates and the equations that they enter share one size. So each
    connected group of them takes its size from the data that it must meet, and only then from data that
    it already satisfies.
    """
    problem, z, force, terms, block = start
    movable = problem.movable
    n = block.shape[0]
    factors = matrices.balance(block)
    # A graph with a node for each of the n coordinates, and then for each of the n equations.
    rows, columns, _ = matrices.entries(block)
    count, group = matrices.components(n + rows, columns, 2 * n)

    is_satisfied = np.isfinite(_bound_ahead(problem, force))[movable] & (not count_loose)
    distances = np.stack([z - problem.lower, problem.upper - z])[:, movable]
    to_nearest_bound = np.where(distances > 0, distances, np.inf).min(axis=0)
    terms = terms[movable] * factors
    # For each node, a size that must be met, or else 0, and one that may be loose, or else infinity.
    firm = np.r_[np.abs(z[movable]) / factors, np.where(is_satisfied, 0.0, terms)]
    loose = np.r_[to_nearest_bound / factors, np.where(is_satisfied, terms, np.inf)]

    large, usual = _sizes_of_groups(firm, loose, group, count, count_loose)
    return Units(
        length=large[:n] * factors,
        force=large[n:] / factors,
        usual_length=usual[:n] * factors,
        usual_force=usual[n:] / factors,
        balanced=factors,
    )


def _sizes_of_groups(
    firm: np.ndarray, loose: np.ndarray, group: np.ndarray, count: int, count_loose: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For each node, the largest size that counts in its group, and the geometric mean of those sizes."""
    largest = np.zeros(count)
    np.maximum.at(largest, group, firm)
    least_loose = np.full(count, np.inf)
    np.minimum.at(least_loose, group, loose)
    # A loose size counts if it is in the cluster of the firm ones, or without any, in that of the least loose one.
    anchor = np.maximum(largest, least_loose) if count_loose else largest
    ceiling = _CLUSTER * np.where(largest > 0, anchor, least_loose)
    loose = np.where(np.isfinite(loose) & (loose <= ceiling[group]), loose, 0.0)
    np.maximum.at(largest, group, loose)
    largest[largest == 0] = 1.0

    sizes = np.r_[firm, loose]
    groups = np.r_[group, group]
    counted = sizes > _NEGLIGIBLE * largest[groups]
    logs = np.bincount(groups[counted], np.log(sizes[counted]), count)
    members = np.bincount(groups[counted], minlength=count)
    usual = np.exp(logs / np.maximum(members, 1))
    return largest[group], usual[group]


def without_loose_data(start: Start, units: Units) -> Inequality:
    """The problem without its far bounds, and with its huge costs cut. It has the same solutions if those are idle."""
    problem, z, force, *_ = start
    reach = problem.on_all(_LOOSE * units.length, np.inf)
    most = problem.on_all(_LOOSE * units.force, np.inf)
    is_huge = (problem.unbalanced(z, force) == 0) & (np.abs(force) > most)
    far_below = z - problem.lower > reach
    far_above = problem.upper - z > reach
    has_far_bound = (far_below & np.isfinite(problem.lower)) | (far_above & np.isfinite(problem.upper))
    if not (is_huge | has_far_bound).any():
        return problem
    cut = np.clip(force, -most, most) - problem.matrix @ z
    return problem.replace(
        offset=np.where(is_huge, cut, problem.offset),
        lower=np.where(far_below, -np.inf, problem.lower),
        upper=np.where(far_above, np.inf, problem.upper),
    )
