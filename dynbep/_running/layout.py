"""How the arrays of a method lie in one saved row."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, PyTree

# The first columns of a row. The packed `Saved` follows them.
TIME, WORK, SPEED = range(3)


def points_of(rows: Array, n: int) -> Array:
    """The x of each row, with n unknowns."""
    return rows[..., SPEED + 1 : SPEED + 1 + n]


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


class Saved(NamedTuple):
    """The arrays that a row holds. Any but x may be None."""

    x: PyTree
    y: PyTree
    velocity: PyTree
    # A scheme's memory, or those entries of a flow's state that are not x.
    state: PyTree


class Row(NamedTuple):
    """What is saved at one time. Unpacked from several rows, each field has a leading axis."""

    t: Array
    # The operator and resolvent calls so far.
    work: Array
    speed: Array
    saved: Saved

    @staticmethod
    def width(packing: Packing) -> int:
        return SPEED + 1 + packing.size

    def packed(self) -> jax.Array:
        return jnp.concatenate([jnp.stack([self.t, self.work, self.speed]), packed(self.saved)])

    @classmethod
    def unpacked(cls, numbers: Array, packing: Packing) -> "Row":
        return cls(
            t=numbers[..., TIME],
            work=numbers[..., WORK],
            speed=numbers[..., SPEED],
            saved=packing.unpacked(numbers[..., SPEED + 1 :]),
        )


class Keeps(NamedTuple):
    """Which of the parts that a run can do without are saved."""

    velocity: bool = False
    state: bool = True
