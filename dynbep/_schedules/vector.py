"""A method's parameter that is a constant array, such as an anchor or a diagonal preconditioner."""

import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._base.arrays import Array
from .._operators.calls import written


def _on_values(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: "ConstantArray", other: Any) -> Array:
        other = other() if isinstance(other, ConstantArray) else other
        return operation(other, self()) if reflected else operation(self(), other)

    return method


class ConstantArray(eqx.Module):
    """It is called like a schedule, so that one formula serves a number and a vector. It also acts as its array."""

    values: Array
    # NumPy then leaves `array * self` to `__rmul__`.
    __array_ufunc__ = None

    def __call__(self, when: Array | None = None) -> Array:
        return jnp.asarray(self.values)

    def __jax_array__(self) -> Array:
        return self()

    def __repr__(self) -> str:
        return written(self.values)

    def __neg__(self) -> Array:
        return -self()

    __getitem__ = _on_values(operator.getitem)
    __pow__ = _on_values(operator.pow)
    __add__ = _on_values(operator.add)
    __radd__ = _on_values(operator.add, True)
    __sub__ = _on_values(operator.sub)
    __rsub__ = _on_values(operator.sub, True)
    __mul__ = _on_values(operator.mul)
    __rmul__ = _on_values(operator.mul, True)
    __truediv__ = _on_values(operator.truediv)
    __rtruediv__ = _on_values(operator.truediv, True)
    __matmul__ = _on_values(operator.matmul)
    __rmatmul__ = _on_values(operator.matmul, True)
