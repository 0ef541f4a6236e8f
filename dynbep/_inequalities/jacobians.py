"""Values and Jacobians of compiled functions, as NumPy arrays and host matrices.

Where the pattern is known, one directional derivative gives several columns: Curtis, Powell and Reid, "On the
estimation of sparse Jacobian matrices".
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._base.budget import Budget
from .._jax.evaluation import Map, directional_derivatives, evaluate, jacobian_columns
from .._linalg import host_matrices as matrices
from .._linalg.factors import TooLarge
from .._linalg.host_matrices import Matrix

# A Jacobian is formed this many entries at a time, and keeps at most this many.
_CHUNK = 4_000_000
_MOST_ENTRIES = 50_000_000
# A derivative that is NaN at a point, as that of a norm at 0, is read this share of the point away.
_NUDGE = 1e-13
# The same for the origin: far below any data, and its square is still a float.
_LEAST_NUDGE = 1e-100


def _nudged(x: np.ndarray, times: float = 1.0) -> np.ndarray:
    shares = np.random.default_rng(0).uniform(0.5, 1, len(x))
    return x + times * (_NUDGE * np.abs(x).max() * shares + _LEAST_NUDGE)


def value_of(function: Map, x: np.ndarray, *fixed: float) -> np.ndarray:
    """A NaN is replaced by the value nearby, unless that grows towards x, as at a pole."""
    value = evaluate(function, x, *fixed)
    if not np.isnan(value).any():
        return value
    near = evaluate(function, _nudged(x), *fixed)
    farther = evaluate(function, _nudged(x, times=1e3), *fixed)
    is_pole = np.abs(near).max() > 2 * np.abs(farther).max()
    return value if is_pole else near


def gathered_columns(
    columns: Callable[[int, int], np.ndarray], n: int, height: int, budget: Budget
) -> Matrix:
    """A matrix from `columns(first, count)`, which gives that many of its n columns as rows.

    Every call has the same `count`, so that one compilation serves. The last may ask for more than there are.
    """
    chunks = math.ceil(n * max(n, height) / _CHUNK)
    count = math.ceil(n / chunks)
    if count == n:
        return matrices.tidy(np.asarray(columns(0, n).T))
    blocks = []
    for first in range(0, n, count):
        budget.check()
        blocks.append(matrices.compressed(columns(first, count)[: n - first]))
        # The first chunk shows whether the whole will fit in memory.
        if blocks[0].nnz * n > _MOST_ENTRIES * count:
            raise TooLarge
    return matrices.tidy(sp.vstack(blocks).T)


def jacobian_of(
    function: Map,
    x: np.ndarray,
    budget: Budget,
    *fixed: float,
    separable: bool = False,
    moving: np.ndarray | None = None,
) -> Matrix:
    """Only the columns of the `moving` coordinates are formed. The others are zero."""

    def finite(derivatives: Callable[..., np.ndarray], which: np.ndarray) -> np.ndarray:
        found = derivatives(function, x, which, *fixed)
        if np.isfinite(found).all():
            return found
        nearby = derivatives(function, _nudged(x), which, *fixed)
        return np.where(np.isfinite(found), found, np.where(np.isfinite(nearby), nearby, 0.0))

    n = len(x)
    if separable:
        return matrices.diagonal(finite(directional_derivatives, np.ones((1, n)))[0])
    index = np.arange(n) if moving is None or not moving.any() else np.flatnonzero(moving)
    found = gathered_columns(
        lambda first, count: finite(jacobian_columns, np.resize(index[first:], count)), len(index), n, budget
    )
    if len(index) == n:
        return found
    rows, places, values = matrices.entries(found)
    return matrices.tidy(matrices.from_entries(rows, index[places], values, (n, n)))


class Groups:
    """Entries that do not interact across groups. One product then gives a column of every group's block."""

    def __init__(self, labels: np.ndarray) -> None:
        n = len(labels)
        order = np.argsort(labels, kind="stable")
        # Each entry's place within its group. The k-th direction moves the k-th entry of every group.
        rank = np.empty(n, int)
        rank[order] = np.arange(n) - np.searchsorted(labels[order], labels[order])
        self.directions = (rank == np.arange(rank.max() + 1)[:, None]).astype(float)
        members = matrices.from_entries(np.arange(n), labels, np.ones(n), (n, labels.max() + 1))
        self.pattern = matrices.from_entries(*matrices.entries(members @ members.T), (n, n))
        self.rows, columns, _ = matrices.entries(self.pattern)
        self.product_of_entry = rank[columns]

    def jacobian(self, function: Map, x: np.ndarray, *fixed: float) -> Matrix:
        products = directional_derivatives(function, x, self.directions, *fixed)
        values = products[self.product_of_entry, self.rows]
        return matrices.tidy(matrices.with_values(self.pattern, lambda _: values))
