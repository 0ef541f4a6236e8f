"""Differences on a grid."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array
from .host_matrices import HostMap, from_entries
from .linear import LinearMap


class Differences(LinearMap):
    """Forward differences along each axis in turn, with a zero for the one across the edge."""

    grid: tuple[int, ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.grid) * math.prod(self.grid), math.prod(self.grid)

    @property
    def squared_norm(self) -> float:
        """An upper bound, which a large grid all but meets."""
        return 4.0 * len(self.grid)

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

    def host(self) -> HostMap:
        pixels = np.arange(math.prod(self.grid)).reshape(self.grid)
        rows = []
        columns = []
        values = []
        for axis, side in enumerate(self.grid):
            here = pixels.take(range(side - 1), axis).ravel()
            following = pixels.take(range(1, side), axis).ravel()
            rows += [axis * pixels.size + here] * 2
            columns += [here, following]
            values += [-np.ones(len(here)), np.ones(len(here))]
        return from_entries(np.concatenate(rows), np.concatenate(columns), np.concatenate(values), self.shape)
