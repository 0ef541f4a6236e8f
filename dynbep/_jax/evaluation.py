"""Values and derivatives of a JAX function, compiled, on NumPy arrays.

Throughout, `function(x, *fixed)` is a pytree, so its data compile nothing. The solver and the verifier both read
a user's function through these calls, and so wait for its compilation once.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, PyTree
from .tiers import Tiered

Map: TypeAlias = Callable[..., Array]


@Tiered
def _value(function: Map, *arguments: PyTree) -> Array:
    return function(*arguments)


@Tiered
def _products(function: Map, x: Array, directions: Array, *fixed: float) -> Array:
    def along(direction: Array) -> Array:
        return jax.jvp(lambda x: function(x, *fixed), (x,), (direction,))[1]

    return jax.vmap(along)(directions)


@Tiered
def _columns(function: Map, x: Array, chosen: Array, *fixed: float) -> Array:
    unit_vectors = (jnp.arange(len(x))[None] == chosen[:, None]).astype(float)
    return _products(function, x, unit_vectors, *fixed)


def evaluate(function: Map, *arguments: PyTree) -> np.ndarray:
    return np.asarray(_value(function, *arguments))


def directional_derivatives(function: Map, x: Array, directions: Array, *fixed: float) -> np.ndarray:
    """The Jacobian's product with each row of `directions`."""
    return np.asarray(_products(function, x, directions, *fixed))


def jacobian_columns(function: Map, x: Array, chosen: Array, *fixed: float) -> np.ndarray:
    """The `chosen` columns of the Jacobian, as rows."""
    return np.asarray(_columns(function, x, chosen, *fixed))
