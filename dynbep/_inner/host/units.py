"""A length and a force for each coordinate of an inequality, which loose bounds and huge costs do not set."""

from typing import NamedTuple

import numpy as np
import scipy.sparse.csgraph

from ..._numerics import host_matrices as matrices
from ..._numerics.host_matrices import Matrix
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
    balanced: np.ndarray

    def moderate(self) -> "Units":
        """Multipliers that a run leaves undetermined keep their first size, so that should not be too large."""
        return self._replace(
            length=np.sqrt(self.length * self.usual_length), force=np.sqrt(self.force * self.usual_force)
        )


def _target(problem: Inequality, force: np.ndarray) -> np.ndarray:
    """The bound towards which each force pushes. However large the force, that bound can take it up."""
    return np.where(force > 0, problem.lower, np.where(force < 0, problem.upper, np.inf))


def at_forced_bounds(
    problem: Inequality, z: np.ndarray, force: np.ndarray, slope: Matrix, units: Units
) -> np.ndarray:
    """The point with each coordinate that a huge cost drives to a bound already there."""
    most = np.full(problem.size, np.inf)
    reach = np.zeros(problem.size)
    most[problem.movable] = 10 * units.force
    reach[problem.movable] = _LOOSE * units.length
    target = _target(problem, force)
    gap = np.minimum(np.abs(target - z), 2 * reach)
    return np.where((np.abs(force) > most + 1e3 * np.abs(slope.diagonal()) * gap) & (gap < reach), target, z)


def units_of(
    problem: Inequality,
    z: np.ndarray,
    force: np.ndarray,
    block: Matrix,
    terms: np.ndarray,
    bold: bool = False,
) -> Units:
    """`block` is the Jacobian on the movable coordinates. With `bold`, even loose data count.

    Once the matrix is balanced, coordinates and the equations that they enter share one size. So each
    connected group of them takes its size from the data that it must meet, and only then from data that
    it already satisfies.
    """
    movable = problem.movable
    n = block.shape[0]
    factors = matrices.balance(block)
    rows, columns, _ = matrices.entries(block)
    links = matrices.from_entries(n + rows, columns, np.ones(len(rows)), (2 * n, 2 * n))
    count, group = scipy.sparse.csgraph.connected_components(links, connection="weak")
    satisfied = np.isfinite(_target(problem, force))[movable] & (not bold)
    gaps = np.stack([z - problem.lower, problem.upper - z])[:, movable]
    gaps = np.where(gaps > 0, gaps, np.inf).min(axis=0)
    terms = terms[movable] * factors
    firm = np.r_[np.abs(z[movable]) / factors, np.where(satisfied, 0.0, terms)]
    loose = np.r_[gaps / factors, np.where(satisfied, terms, np.inf)]

    largest = np.zeros(count)
    least = np.full(count, np.inf)
    np.maximum.at(largest, group, firm)
    np.minimum.at(least, group, loose)
    ceiling = _CLUSTER * np.where(largest > 0, np.maximum(largest, least) if bold else largest, least)
    loose = np.where(np.isfinite(loose) & (loose <= ceiling[group]), loose, 0.0)
    np.maximum.at(largest, group, loose)
    largest[largest == 0] = 1.0
    sizes = np.r_[firm, loose]
    groups = np.r_[group, group]
    counted = sizes > _NEGLIGIBLE * largest[groups]
    logs = np.bincount(groups[counted], np.log(sizes[counted]), count)
    usual = np.exp(logs / np.maximum(np.bincount(groups[counted], minlength=count), 1))
    large = largest[group]
    usual = usual[group]
    return Units(large[:n] * factors, large[n:] / factors, usual[:n] * factors, usual[n:] / factors, factors)


def without_loose_data(problem: Inequality, z: np.ndarray, force: np.ndarray, units: Units) -> Inequality:
    """The problem without its far bounds, and with its huge costs cut. It has the same solutions if those are idle."""
    reach = np.full(problem.size, np.inf)
    most = np.full(problem.size, np.inf)
    reach[problem.movable] = _LOOSE * units.length
    most[problem.movable] = _LOOSE * units.force
    excess = np.where(problem.unbalanced(z, force) == 0, np.abs(force) > most, False)
    far_below = z - problem.lower > reach
    far_above = problem.upper - z > reach
    if not (
        excess | (far_below & np.isfinite(problem.lower)) | (far_above & np.isfinite(problem.upper))
    ).any():
        return problem
    cut = np.clip(force, -most, most) - problem.matrix @ z
    return problem.replace(
        offset=np.where(excess, cut, problem.offset),
        lower=np.where(far_below, -np.inf, problem.lower),
        upper=np.where(far_above, np.inf, problem.upper),
    )
