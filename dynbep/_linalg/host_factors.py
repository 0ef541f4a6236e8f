"""Sparse factors that stay on the host, for compiled code that knows them by a number."""

import contextlib
import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._base.arrays import Array, Count
from .._base.budget import Budget, one_thread
from .._jax.host_calls import call_host
from . import factors

# More runs than this do not share a process at one time. One whose factors were dropped makes them again.
_MOST_KEPT = 32
# The room for updates starts at this many, and doubles when it is full.
_FIRST_ROOM = 16


class Pattern(NamedTuple):
    """Where a square matrix has entries, by columns. For a symmetric one, only those of the upper triangle."""

    rows: Array
    starts: Array


class _Factors:
    def __init__(self, pattern: Pattern, symmetric: bool, fills: bool) -> None:
        rows, starts = (np.asarray(each).copy() for each in pattern)
        n = len(starts) - 1
        self._matrix = sp.csc_array((np.ones(len(rows)), rows, starts), (n, n))
        self._symmetric = factors.SymmetricFactors(Budget()) if symmetric else None
        self._fills = fills
        # For `solve_shifted`: the numbers from which the matrix was made.
        self.made_for = b""
        self._solve: Callable[[np.ndarray], np.ndarray] | None = None
        # With the factors' own inverse W, the inverse after the updates is (I + leftᵀ·right)·W.
        self._left = self._right = np.zeros((0, n))
        self._rank = 0

    def solve(self, vector: np.ndarray) -> np.ndarray:
        """NaN if the matrix had no factors."""
        if self._solve is None:
            return np.full(len(vector), np.nan)
        solved = self._solve(vector.copy())
        if self._rank:
            solved += (self._right[: self._rank] @ solved) @ self._left[: self._rank]
        return solved

    def subtract(self, column: np.ndarray, row: np.ndarray) -> None:
        """Take column·rowᵀ off the matrix, by the formula of Sherman and Morrison."""
        rank = self._rank
        if rank == len(self._left):
            room = np.empty((max(rank, _FIRST_ROOM), len(row)))
            self._left = np.concatenate([self._left, room])
            self._right = np.concatenate([self._right, room])
        solved = self.solve(column)
        with np.errstate(all="ignore"):
            self._left[rank] = solved / (1 - row @ solved)
            self._right[rank] = row + (self._left[:rank] @ row) @ self._right[:rank]
        self._rank += 1

    def renew(self, values: np.ndarray) -> None:
        self._matrix.data[:] = values
        self._solve = None
        self._rank = 0
        with contextlib.suppress(factors.Breakdown):
            if self._symmetric is not None:
                self._solve = self._symmetric(self._matrix)
            else:
                with one_thread():
                    matrix = self._matrix.toarray() if self._fills else self._matrix
                    self._solve = factors.lu(matrix, 0.0, Budget())


_LOCK = threading.Lock()
_NUMBERS = itertools.count(1)
_FACTORS: OrderedDict[int, _Factors] = OrderedDict()
_USERS: list[None] = []
_A_NUMBER = np.zeros((), np.int64)


@contextlib.contextmanager
def kept() -> Iterator[None]:
    """Factors are dropped once no run is within this."""
    _USERS.append(None)
    try:
        yield
    finally:
        with _LOCK:
            _USERS.pop()
            if not _USERS:
                _FACTORS.clear()


def _take(number: Count) -> _Factors | None:
    """Factors that are being changed are off the shelf, so that no other thread renews them meanwhile."""
    with _LOCK:
        return _FACTORS.pop(int(number), None)


def _keep(own: _Factors, number: int | None = None) -> int:
    """Under a new number, unless one is given."""
    with _LOCK:
        number = number or next(_NUMBERS)
        _FACTORS[number] = own
        if len(_FACTORS) > _MOST_KEPT:
            _FACTORS.popitem(last=False)
    return number


def factor(number: Count, pattern: Pattern, values: Array, symmetric: bool, fills: Array) -> Array:
    """The number of the new factors. They replace those of `number`, whose analysis of the pattern they keep."""

    def on_host(number: Count, pattern: Pattern, values: np.ndarray, fills: np.ndarray) -> int:
        own = _take(number) or _Factors(pattern, symmetric, bool(fills))
        own.renew(values)
        return _keep(own)

    return call_host(on_host, _A_NUMBER, number, pattern, values, fills)


def subtract(number: Count, column: Array, row: Array) -> Array:
    """The number of the factors of the matrix less column·rowᵀ. They replace those of `number`."""

    def on_host(number: Count, column: np.ndarray, row: np.ndarray) -> Count:
        if (own := _take(number)) is None:
            return number
        own.subtract(column, row)
        return _keep(own)

    return call_host(on_host, _A_NUMBER, number, column, row)


def solve(number: Count, right: Array) -> Array:
    """NaN if there are no such factors."""

    def on_host(number: Count, right: np.ndarray) -> np.ndarray | float:
        own = _FACTORS.get(int(number))
        return np.nan if own is None else own.solve(right)

    return call_host(on_host, right, number, right)


def solve_shifted(
    key: Array, pattern: Pattern, terms: tuple[Array, Array], numbers: Array, right: Array, symmetric: bool
) -> Array:
    """A solve with a weighted sum of matrices and a diagonal. `key` names them, and the last factors are kept.

    `terms` has the matrices' values on the pattern, and the places of the diagonal. `numbers` has the weights, and
    then the diagonal or its one value.
    """

    def on_host(
        key: Count, pattern: Pattern, terms: Sequence[Array], numbers: Array, right: np.ndarray
    ) -> Array:
        own = _take(key) or _Factors(pattern, symmetric, fills=False)
        if own.made_for != (wanted := numbers.tobytes()):
            matrices, on_diagonal = map(np.asarray, terms)
            values = np.asarray(numbers[: len(matrices)] @ matrices)
            values[on_diagonal] += numbers[len(matrices) :]
            own.renew(values)
            own.made_for = wanted
        solved = own.solve(right)
        _keep(own, int(key))
        return solved

    return call_host(on_host, right, key, pattern, terms, numbers, right)
