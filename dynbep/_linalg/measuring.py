"""Constants of data that may be traced. Plain data are measured on the host, once, and compile nothing."""

from collections.abc import Callable, Hashable
from typing import TypeVar, cast

import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, Scalar, remember
from .._jax.tracing import is_traced, outside_transform, under_transform

T = TypeVar("T")
S = TypeVar("S", Array, Scalar)


def measured(
    owner: object, *others: object, on_host: Callable[[], T], traced: Callable[[], T], key: Hashable = None
) -> T:
    """A constant of the `owner` and the `others`, by the way that suits them. A plain one is kept under any `key`."""
    if is_traced(owner, others):
        return traced()
    with outside_transform():
        return on_host() if key is None else remember(owner, key, on_host)


def kept(owner: object, key: Hashable, compute: Callable[[], T]) -> T:
    """`remember`, except under a transformation, whose traced values must not outlive it."""
    return compute() if under_transform() else remember(owner, key, compute)


def to_host(value: S) -> S:
    """A plain array as NumPy's and a plain number as a float, so that `namespace` is JAX only for what is traced."""
    if is_traced(value):
        return value
    return cast(S, np.asarray(value) if np.ndim(value) else float(value))


def positive_or(value: Scalar, other: Callable[[], Scalar]) -> Scalar:
    """The value if it is positive, and else the `other`, which is computed only if it may be needed."""
    if is_traced(value):
        return jnp.where(value > 0, value, other())
    return float(value) if float(value) > 0 else to_host(other())
