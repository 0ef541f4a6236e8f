"""Differences on a grid."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from .arrays import Array
from .linear import LinearMap


class Differences(LinearMap):
    """Forward differences along each axis in turn, with a zero for the one across the edge."""

    grid: tuple[int, ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.grid) * math.prod(self.grid), math.prod(self.grid)

    def _padded(self, values: Array, axis: int, before: int, after: int) -> Array:
        return jnp.pad(
            values, [(before, after) if each == axis else (0, 0) for each in range(len(self.grid))]
        )

    def mv(self, x: Array) -> Array:
        image = jnp.reshape(x, self.grid)
        return jnp.stack(
            [self._padded(jnp.diff(image, axis=axis), axis, 0, 1) for axis in range(image.ndim)]
        ).ravel()

    def rmv(self, y: Array) -> Array:
        total = jnp.zeros(self.grid)
        for axis, layer in enumerate(jnp.reshape(y, (-1, *self.grid))):
            inner = layer[(slice(None),) * axis + (slice(-1),)]
            total += self._padded(inner, axis, 1, 0) - self._padded(inner, axis, 0, 1)
        return total.ravel()

    def host(self) -> Any:
        blocks = []
        for axis, side in enumerate(self.grid):
            line = (
                sp.diags_array(np.r_[-np.ones(side - 1), 0.0])
                + sp.eye_array(side, side + 1, k=1).tocsr()[:, :side]
            )
            before, after = (
                sp.eye_array(math.prod(part)) for part in (self.grid[:axis], self.grid[axis + 1 :])
            )
            blocks.append(sp.kron(sp.kron(before, line, "csr"), after, "csr"))
        return sp.csr_array(sp.vstack(blocks))
