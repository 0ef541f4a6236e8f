"""JAX's default random numbers, bit for bit. A key is held as one integer of 64 bits.

The generator is Threefry-2×32 with 20 rounds, from Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy
as 1, 2, 3" (2011).
"""

import math

import numpy as np

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA


def seeded(seed: np.ndarray) -> np.ndarray:
    return seed.astype(np.uint64)


def _parted(word: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (word >> 32).astype(np.uint32), word.astype(np.uint32)


def _word(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    return high.astype(np.uint64) << 32 | low


def halves(key: np.ndarray) -> np.ndarray:
    return np.stack(_parted(key), axis=-1)


def joined(pair: np.ndarray) -> np.ndarray:
    return _word(pair[..., 0][()], pair[..., 1][()])


def mixed(key: np.ndarray, count: np.ndarray) -> np.ndarray:
    first, second = _parted(key)
    schedule = first, second, first ^ second ^ _PARITY
    a, b = _parted(count.astype(np.uint64))
    a, b = a + first, b + second
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = (b << bits | b >> 32 - bits) ^ a
        a, b = a + schedule[group % 3], b + schedule[(group + 1) % 3] + group
    return _word(a, b)


def drawn(shape: tuple[int, ...], bits: int, keys: np.ndarray) -> np.ndarray:
    """Integers of this shape for each key."""
    words = mixed(keys.reshape(keys.shape + (1,) * len(shape)), np.arange(math.prod(shape)).reshape(shape))
    return (words if bits == 64 else np.bitwise_xor(*_parted(words)).astype(f"u{bits // 8}"))[()]
