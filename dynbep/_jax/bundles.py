"""A pytree's small arrays, joined into one for each kind of number.

Each array that enters or leaves a compiled call costs as much as several steps of a small problem.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, PyTree
from . import fusion

# A larger array takes longer to copy than to pass by itself.
_LARGEST_JOINED = 10_000


class Bundling:
    """For pytrees with the shapes and types of the sample."""

    def __init__(self, sample: PyTree) -> None:
        self._leaves, self._structure = jax.tree.flatten(sample)
        groups: dict[object, list[int]] = {}
        for position, leaf in enumerate(self._leaves):
            groups.setdefault(leaf.dtype if leaf.size <= _LARGEST_JOINED else position, []).append(position)
        self._groups = list(groups.values())
        self._types = [
            (sum(self._leaves[position].size for position in group), self._leaves[group[0]].dtype)
            for group in self._groups
        ]

    def zeros(self) -> list[Array]:
        # NumPy has no type for JAX's random keys.
        return [
            (np if isinstance(dtype, np.dtype) else jnp).zeros(size, dtype) for size, dtype in self._types
        ]

    def joined(self, tree: PyTree) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        return [
            jnp.concatenate([jnp.ravel(leaves[position]) for position in group]) for group in self._groups
        ]

    def parted(self, bundles: list[Array]) -> PyTree:
        found: dict[int, Array] = {}
        for group, bundle in zip(self._groups, bundles, strict=True):
            pieces = fusion.split(bundle, [self._leaves[position].size for position in group])
            found.update(zip(group, pieces, strict=True))
        leaves = [found[position].reshape(leaf.shape) for position, leaf in enumerate(self._leaves)]
        return jax.tree.unflatten(self._structure, leaves)
