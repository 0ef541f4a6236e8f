"""A call from compiled code to the host in 10 µs, where `jax.pure_callback` takes 200. It is experimental in JAX."""

from collections.abc import Callable

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from .._base.arrays import Array, PyTree, Scalar


def call_host(function: Callable[..., Scalar], like: Array, *arguments: PyTree) -> Array:
    """The result has the shape and type of `like`. The function gets NumPy views, which it must not keep."""

    def fill(_: object, result: object, *buffers: object) -> None:
        np.asarray(result)[...] = function(*map(_viewed, buffers))

    shape = jax.ShapeDtypeStruct(like.shape, like.dtype)
    return buffer_callback(fill, shape, vmap_method="sequential")(*arguments)


def _viewed(buffer: object) -> object:
    """A tuple stays as it is, since most calls do not read theirs."""
    return buffer if isinstance(buffer, tuple) else np.asarray(buffer)
