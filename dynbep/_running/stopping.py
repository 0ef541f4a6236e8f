"""The user's `stop`, as a function whose first zero ends the run."""

from collections.abc import Callable
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.arguments import holds_tracers
from .._base.arrays import Array, PyTree
from .._jax.callables import NUMBER, POINT, UserFunction
from .._jax.differences import Shape
from .._jax.switches import margin

_TINY = 1e-150


@jax.custom_jvp
def _zero_when_true(truth: Array, distance: Array, x: Array) -> Array:
    return jnp.where(truth > 0, 0.0, jnp.fmax(distance, _TINY))


@_zero_when_true.defjvp
def _refuse(*_: object) -> NoReturn:
    raise TypeError(
        "A `stop` that returns true or false does not say how its time moves, so the run cannot be differentiated. "
        "Return a number that crosses zero, such as x[0] - 1 for x[0] > 1."
    )


class _Signed(eqx.Module):
    """A number stays as it is. True becomes 0, and false a positive number that dips where it nearly turns true."""

    stop: Callable[..., PyTree]

    def __call__(self, t: Array, x: Array) -> Array:
        value = self.stop(t, x)
        if not holds_tracers(value):
            return 1.0 - np.asarray(value) if np.asarray(value).dtype == np.bool_ else value
        if getattr(value, "dtype", None) != jnp.bool_:
            return value
        return _zero_when_true(value.astype(float), margin(lambda *each: self.stop(*each), t, x), x)


def read_stop(stop: object, shape: Shape) -> UserFunction | None:
    if stop is None:
        return None
    if not callable(stop):
        raise TypeError(f"`stop` must be a function, but got {type(stop).__name__}.")
    return UserFunction(_Signed(stop), "stop", (NUMBER, POINT), NUMBER).read(shape)
