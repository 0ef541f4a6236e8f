"""One Brownian path for a seed and a span of time, whatever the steps that read it.

Its increments over the cells of a default grid are drawn directly, which is all that a default run needs. Within a
cell it is a bridge, by Lévy's construction: see Mörters and Peres, "Brownian Motion", section 1.1. Diffrax's tree
would descend through all of its levels at each step, and cannot be cut short on a grid.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import Array, Scalar, namespace
from .normals import folded, normals

# The grid has so many equal cells, but that none is longer than this share of 1 + t, the scale of the schedules.
_CELLS = 1000
_LONGEST_SHARE = 0.02
# A bridge is resolved to 2⁻²⁰ of its cell, and so to a thousandth of that cell's noise.
_LEVELS = 20
# A time within this share of a cell of its end is that end.
SAME_TIME = 1e-7


class Grid(NamedTuple):
    """Geometric cells from `since` to `joint`, and then equal ones to `until`. Node 0 is `since`."""

    since: Scalar
    joint: Scalar
    until: Scalar
    # The number of geometric cells, the growth of log(1 + t) over each, and the length of the others.
    early: Scalar
    growth: Scalar
    longest: Scalar

    @classmethod
    def between(cls, since: float, until: float) -> "Grid":
        longest = (until - since) / _CELLS
        late = math.floor((until - max(since, longest / _LONGEST_SHARE - 1)) / longest + SAME_TIME)
        joint = since if late == _CELLS else until - late * longest
        rise = math.log1p((joint - since) / (1 + since))
        early = math.ceil(rise / _LONGEST_SHARE)
        return cls(*map(float, (since, joint, until, early, rise / early if early else 1.0, longest)))

    def node(self, index: Array) -> Array:
        xp = namespace(index, self.since)
        geometric = self.since + (1 + self.since) * xp.expm1(self.growth * xp.minimum(index, self.early))
        equal = self.joint + (index - self.early) * self.longest
        is_last = equal > self.until - self.longest / 2
        return xp.where(index < self.early, geometric, xp.where(is_last, self.until, equal))

    def place(self, t: Array) -> Array:
        """Its index as a node, which is whole at nodes alone."""
        xp = namespace(t, self.since)
        geometric = xp.log1p((t - self.since) / (1 + self.since)) / self.growth
        return xp.where(t < self.joint, geometric, self.early + (t - self.joint) / self.longest)

    def cell(self, t: Array) -> Array:
        return jnp.floor(self.place(t) + SAME_TIME)


class BrownianPath(NamedTuple):
    grid: Grid
    # That of `normals`.
    key: jax.Array
    # The number of its independent entries.
    size: int

    def _key(self, cell: Array) -> jax.Array:
        return folded(self.key, cell)

    def _length(self, cell: Array) -> Array:
        return self.grid.node(cell + 1) - self.grid.node(cell)

    def over_cell(self, cell: Array) -> Array:
        return jnp.sqrt(self._length(cell)) * normals(self._key(cell), self.size)

    def _into_cell(self, cell: Array, t: Array) -> Array:
        """From the start of the cell to a time within it."""
        share = (t - self.grid.node(cell)) / self._length(cell)

        def bridged() -> Array:
            counts = 2.0 ** np.arange(_LEVELS)
            pieces = jnp.floor(share * counts)
            heights = (0.5 - jnp.abs(share * counts - pieces - 0.5)) * jnp.sqrt(self._length(cell) / counts)
            draws = jax.vmap(normals, (0, None))(folded(~self._key(cell), counts + pieces), self.size)
            return share * self.over_cell(cell) + heights @ draws

        return lax.cond(share > SAME_TIME, bridged, lambda: jnp.zeros(self.size))

    def between(self, t0: Array, t1: Array) -> jax.Array:
        """W(t1) − W(t0)."""
        ends = lax.stop_gradient(jnp.stack([t0, t1]))
        cells = self.grid.cell(ends)
        whole = lax.while_loop(
            lambda each: each[0] < cells[1],
            lambda each: (each[0] + 1, each[1] + self.over_cell(each[0])),
            (cells[0], jnp.zeros(self.size)),
        )[1]
        before, after = lax.map(lambda each: self._into_cell(*each), (cells, ends))
        return whole + after - before


def kick(diffusion: Array, increment: Array) -> Array:
    """What the noise adds to the state."""
    return diffusion * increment if diffusion.ndim == 1 else diffusion @ increment
