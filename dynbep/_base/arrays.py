"""The kinds of array, and small numerical helpers that every layer shares."""

import weakref
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

# NumPy on the host and JAX under a trace: most code here serves both.
Array: TypeAlias = jax.Array | np.ndarray
# A number, which is an array of no dimensions when it is traced. Or either, where a number stands for all entries.
Scalar: TypeAlias = Array | float
# The same for a truth value and a whole number.
Flag: TypeAlias = Array | bool
Count: TypeAlias = Array | int
# What a user may give for an array, before it is checked.
ArrayLike: TypeAlias = jax.Array | npt.ArrayLike
# Nested tuples, records and dictionaries of arrays, whose shape is known only to whoever made them.
PyTree: TypeAlias = Any
T = TypeVar("T")

EPS = float(np.finfo(float).eps)
# A sum is zero if it is below this share of the size of its terms.
ROUNDING = 100 * EPS
# Added to a divisor that may be 0. Its inverse leaves room for a factor.
TINY = 1e-300
# Above this many unknowns, no n × n matrix is formed.
DENSE_LIMIT = 1200

# The test for a JAX array is slow, and these need none.
_PLAIN_TYPES = (np.ndarray, float, np.float64)


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any argument is a JAX array, else NumPy."""
    for array in arrays:
        if type(array) not in _PLAIN_TYPES and isinstance(array, jax.Array):
            return jnp
    return np


def norm(x: Array) -> jax.Array:
    """The Euclidean norm of `x`, with the gradient 0 rather than NaN at the origin."""
    squared = jnp.sum(x * x)
    zero = squared == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, squared)))


def largest(x: Scalar) -> jax.Array:
    return jnp.max(jnp.abs(x), initial=0.0)


def divide(top: Scalar, bottom: Scalar, fallback: Scalar = 0.0) -> jax.Array:
    """`top / bottom`, or `fallback` where `bottom` is zero, with clean gradients."""
    zero = bottom == 0
    return jnp.where(zero, fallback, top / jnp.where(zero, 1.0, bottom))


def scrambled(n: int, library: ModuleType = jnp) -> Array:
    """A fixed vector with no pattern that data is likely to share. On the host, NumPy spares seven compilations."""
    return library.sin(0.7 + 1.3 * library.arange(1.0, n + 1) ** 1.5)


_REMEMBERED: dict[int, dict[Hashable, Any]] = {}


def remember(owner: object, key: Hashable, compute: Callable[[], T]) -> T:
    """Compute once for as long as the immutable `owner` lives.

    The value is kept beside the module and not in it: as a leaf it would go stale when a
    transformation replaces the module's data.
    """
    if id(owner) not in _REMEMBERED:
        _REMEMBERED[id(owner)] = {}
        weakref.finalize(owner, _REMEMBERED.pop, id(owner), None)
    known = _REMEMBERED[id(owner)]
    if key not in known:
        known[key] = compute()
    return known[key]
