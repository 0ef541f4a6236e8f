"""Sparse factors that stay on the host, for compiled code that knows them by a number."""

import contextlib
import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.buffer_callback import buffer_callback

from .._base.arrays import Array, Count
from .._base.budget import Budget, one_thread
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
        n = len(pattern.starts) - 1
        self._matrix = sp.csc_array(
            (np.ones(len(pattern.rows)), pattern.rows.copy(), pattern.starts.copy()), (n, n)
        )
        self._symmetric = factors.SymmetricFactors(Budget()) if symmetric else None
        self._fills = fills
        # For `solve_shifted`: the weights of the matrices that were added up.
        self.weights: list[float] | None = None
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
                    self._solve = factors.lu(
                        self._matrix.toarray() if self._fills else self._matrix, 0.0, Budget()
                    )


_LOCK = threading.Lock()
_NUMBERS = itertools.count(1)
_FACTORS: OrderedDict[int, _Factors] = OrderedDict()
_USERS: list[None] = []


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


def _keep(number: int, own: _Factors) -> None:
    with _LOCK:
        _FACTORS[number] = own
        if len(_FACTORS) > _MOST_KEPT:
            _FACTORS.popitem(last=False)


def factor(number: Count, pattern: Pattern, values: Array, symmetric: bool, fills: Array) -> Array:
    """The number of the new factors. They replace those of `number`, whose analysis of the pattern they keep."""

    def on_host(_: Any, result: Any, *arguments: Any) -> None:
        number, pattern, values, fills = jax.tree.map(np.asarray, arguments)
        with _LOCK:
            own = _FACTORS.pop(int(number), None) or _Factors(pattern, symmetric, bool(fills))
            following = next(_NUMBERS)
        own.renew(values)
        _keep(following, own)
        np.asarray(result)[...] = following

    return buffer_callback(on_host, jax.ShapeDtypeStruct((), jnp.int64))(number, pattern, values, fills)


def _subtract_on_host(_: Any, result: Any, number: Any, column: Any, row: Any) -> None:
    with _LOCK:
        own = _FACTORS.pop(int(np.asarray(number)), None)
        following = next(_NUMBERS)
    if own is not None:
        own.subtract(np.asarray(column), np.asarray(row))
        _keep(following, own)
    np.asarray(result)[...] = following


def subtract(number: Count, column: Array, row: Array) -> Array:
    """The number of the factors of the matrix less column·rowᵀ. They replace those of `number`."""
    return buffer_callback(_subtract_on_host, jax.ShapeDtypeStruct((), jnp.int64))(number, column, row)


def _solve_on_host(_: Any, result: Any, number: Any, right: Any) -> None:
    own = _FACTORS.get(int(np.asarray(number)))
    np.asarray(result)[...] = np.nan if own is None else own.solve(np.asarray(right))


def solve(number: Count, right: Array) -> Array:
    """NaN if there are no such factors."""
    return buffer_callback(_solve_on_host, jax.ShapeDtypeStruct(right.shape, right.dtype))(number, right)


def solve_shifted(
    key: Array, pattern: Pattern, terms: tuple[Array, ...], weights: Array, right: Array, symmetric: bool
) -> Array:
    """A solve with the weighted sum of `terms` on one pattern. `key` names them, and the last factors are kept."""

    def on_host(_: Any, result: Any, key: Any, pattern: Any, terms: Any, weights: Any, right: Any) -> None:
        number = int(np.asarray(key))
        numbers = np.asarray(weights).tolist()
        # Factors that are in use are off the shelf, so that no other thread renews them meanwhile.
        with _LOCK:
            own = _FACTORS.pop(number, None)
        own = own or _Factors(jax.tree.map(np.asarray, pattern), symmetric, fills=False)
        if own.weights != numbers:
            own.renew(np.array(numbers) @ [*map(np.asarray, terms)])
            own.weights = numbers
        np.asarray(result)[...] = own.solve(np.asarray(right))
        _keep(number, own)

    call = buffer_callback(on_host, jax.ShapeDtypeStruct(right.shape, right.dtype), vmap_method="sequential")
    return call(key, pattern, terms, weights, right)
