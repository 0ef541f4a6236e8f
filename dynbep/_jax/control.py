"""Control flow on whole records, inside compiled code."""

from collections.abc import Callable
from typing import TypeVar

import equinox.internal
import jax
import jax.numpy as jnp
from jax import lax

from .._base.arrays import Flag

T = TypeVar("T")


def choose(condition: Flag, new: T, old: T) -> T:
    """`jnp.where` for whole records."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def once_if(condition: Flag, change: Callable[[T], T], state: T) -> T:
    """Unlike `lax.cond`, a loop changes its arrays in place."""
    return lax.while_loop(lambda each: each[0], lambda each: (False, change(each[1])), (condition, state))[1]


def reversible_while_loop(goes_on: Callable[[T], jax.Array], change: Callable[[T], T], state: T) -> T:
    """`lax.while_loop` with a reverse mode, which keeps some of its states and recomputes the others."""
    return equinox.internal.while_loop(goes_on, change, state, kind="checkpointed", checkpoints=32)


def unknown_like(tree: T) -> T:
    return jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), tree)


def zeros_like_result(function: Callable[[], T]) -> T:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function))
