"""A pytree of arrays as one vector of floats, and back."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, PyTree


def _real(leaf: PyTree) -> Array:
    """A random key is kept as its integers, and a complex number as its two parts."""
    if jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key):
        return jax.random.key_data(leaf)
    return jnp.stack([leaf.real, leaf.imag], axis=-1) if jnp.iscomplexobj(leaf) else jnp.asarray(leaf)


def as_real(tree: PyTree) -> PyTree:
    return jax.tree.map(_real, tree)


def packed(tree: PyTree) -> jax.Array:
    """All the numbers of a pytree, as one vector."""
    leaves = [jnp.ravel(_real(leaf)).astype(float) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(leaves) if leaves else jnp.zeros(0)


class Packing(NamedTuple):
    """The structure and shapes that `packed` has dropped."""

    structure: PyTree
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def fits(self, tree: PyTree) -> bool:
        return Packing.of(tree).shapes == self.shapes

    def unpacked(self, numbers: Array) -> PyTree:
        """The pytree of the last axis. Any axes before it stay."""
        leaves = []
        end = 0
        for shape in self.shapes:
            begin = end
            end = end + math.prod(shape)
            part = numbers[..., begin:end]
            leaves.append(part if len(shape) == 1 else part.reshape(numbers.shape[:-1] + shape))
        return self.structure.unflatten(leaves)


def restored(numbers: Array, like: PyTree) -> PyTree:
    """The pytree that `packed` made these numbers from, with the types of `like`."""

    def typed(real: Array, sample: PyTree) -> PyTree:
        if jnp.issubdtype(jnp.result_type(sample), jax.dtypes.prng_key):
            return jax.random.wrap_key_data(jnp.asarray(real, np.uint32), impl=jax.random.key_impl(sample))
        value = real[..., 0] + 1j * real[..., 1] if jnp.iscomplexobj(sample) else real
        return value.astype(jnp.result_type(sample))

    return jax.tree.map(typed, Packing.of(as_real(like)).unpacked(jnp.asarray(numbers)), like)
