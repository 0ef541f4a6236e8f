"""Control flow on whole records, inside compiled code."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from .._base.arrays import Flag

T = TypeVar("T")


def choose(condition: Flag, new: Any, old: Any) -> Any:
    """`jnp.where` for whole records."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def once_if(condition: Flag, change: Callable[[T], T], state: T) -> T:
    """Unlike `lax.cond`, a loop changes its arrays in place."""
    return lax.while_loop(lambda each: each[0], lambda each: (False, change(each[1])), (condition, state))[1]


def unknown_like(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), tree)


def zeros_like_result(function: Callable[[], Any]) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function))
