"""A run's points in blocks of one size, so that one trace serves runs of any length."""

from collections.abc import Callable

import numpy as np

from .._base.arrays import Array

_ROWS = 208
_ENTRIES = 1_000_000


def in_blocks(function: Callable[[np.ndarray], Array], points: np.ndarray) -> np.ndarray:
    size = int(np.clip(_ENTRIES // points.shape[1], 1, _ROWS))
    blocks = np.resize(points, (-(-len(points) // size), size, points.shape[1]))
    return np.concatenate([np.asarray(function(each)) for each in blocks])[: len(points)]
