"""Standard normal numbers that depend on a key alone, and not on the order in which they are drawn.

The bits are SplitMix64's, from Steele, Lea and Flood, "Fast splittable pseudorandom number generators" (2014). Box and
Muller's transform makes them normal. On a CPU, `jax.random.normal` takes eight times as long, and would be most of
a noisy step. XLA's logarithm and sine take one number at a time, so here they are series, to ten digits.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import Array, Scalar

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIXERS = (30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB))
# The bits of a float below its exponent.
_FRACTION = 52
# A word's highest bits give the radius, and those below these the angle.
_RADIUS_BITS = 40
_QUARTER_TURN = np.uint64(2**62)
# Of atanh(s) for |s| < 0.172, and of sin(a) for |a| ≤ π/2.
_ATANH = [1 / (2 * k + 1) for k in range(6)]
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)]


def folded(key: Array | np.uint64, number: Scalar) -> jax.Array:
    """A new key for this whole `number`, or for each of an array: that output of the generator at `key`."""
    word = key + _GOLDEN * (jnp.asarray(number).astype(np.uint64) + 1)
    for shift, factor in _MIXERS:
        word = (word ^ word >> shift) * factor
    return word ^ word >> 31


def _bits(number: float) -> np.uint64:
    return np.float64(number).view(np.uint64)


def _float(bits: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(bits, np.float64)


def _uniform(word: jax.Array) -> jax.Array:
    """In (0, 1]."""
    return 2 - _float(word >> 64 - _FRACTION | _bits(1))


def _odd_series(coefficients: Sequence[float], x: jax.Array) -> jax.Array:
    """In pairs of terms, which a processor works on side by side."""
    square = x * x
    total, *pairs = (a + b * square for b, a in zip(coefficients[::-2], coefficients[-2::-2], strict=True))
    for pair in pairs:
        total = total * (square * square) + pair
    return total * x


def _logarithm(x: jax.Array) -> jax.Array:
    """For x in (0, 1]: that of a power of two, and that of a factor between √½ and √2."""
    bits = lax.bitcast_convert_type(x, np.uint64)
    halvings = (_bits(math.sqrt(2)) - bits) >> _FRACTION
    factor = _float(bits + (halvings << _FRACTION))
    power = 2.0**_FRACTION - _float(halvings | _bits(2.0**_FRACTION))
    return math.log(2) * power + 2 * _odd_series(_ATANH, (factor - 1) / (factor + 1))


def _cosine(word: jax.Array) -> jax.Array:
    return _odd_series(_SINE, 2 * np.pi * (jnp.abs(_uniform(word) - 0.5) - 0.25))


def normals(key: Array, size: int) -> jax.Array:
    """That many, in pairs that share a word. Without the barriers, XLA would compute each part again at each use."""
    words = lax.optimization_barrier(folded(lax.optimization_barrier(key), np.arange((size + 1) // 2)))
    radii = lax.optimization_barrier(jnp.sqrt(-2 * _logarithm(_uniform(words))))
    angles = words << _RADIUS_BITS
    return jnp.concatenate([radii * _cosine(angles), radii * _cosine(angles + _QUARTER_TURN)])[:size]
