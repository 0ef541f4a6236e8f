"""How the arrays of a method lie in one saved row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.arrays import Array, PyTree, Scalar, namespace
from .._method.packing import Packing, packed

# The first columns of a row. The packed `Saved` follows them.
TIME, WORK, SPEED, STEP, FIRST_SAVED = range(5)


def points_of(rows: Array, n: int) -> Array:
    """The x of each row, with n unknowns."""
    return rows[..., FIRST_SAVED : FIRST_SAVED + n]


def with_points_moved(rows: Array, moves: Array) -> Array:
    after = rows.shape[-1] - FIRST_SAVED - moves.shape[-1]
    return rows + namespace(moves).pad(moves, [(0, 0)] * (rows.ndim - 1) + [(FIRST_SAVED, after)])


class Saved(NamedTuple):
    """The arrays that a row holds. Any but x may be None."""

    x: PyTree
    y: PyTree
    velocity: PyTree
    # The weighted one so far.
    average: PyTree
    # A scheme's memory, or those entries of a flow's state that are not x.
    state: PyTree


class Row(NamedTuple):
    """What is saved at one time. Unpacked from several rows, each field has a leading axis."""

    t: Array
    # The operator and resolvent calls so far.
    work: Array
    speed: Array
    saved: Saved
    # The length of the step that it lies in.
    step: Scalar = 1.0

    @staticmethod
    def width(packing: Packing) -> int:
        return FIRST_SAVED + packing.size

    def packed(self) -> jax.Array:
        return jnp.concatenate([jnp.stack([self.t, self.work, self.speed, self.step]), packed(self.saved)])

    @classmethod
    def unpacked(cls, numbers: Array, packing: Packing) -> "Row":
        return cls(
            t=numbers[..., TIME],
            work=numbers[..., WORK],
            speed=numbers[..., SPEED],
            saved=packing.unpacked(numbers[..., FIRST_SAVED:]),
            step=numbers[..., STEP],
        )


class Keeps(NamedTuple):
    """Which of the parts that a run can do without are saved."""

    # With it goes the average.
    velocity: bool = False
    state: bool = True
