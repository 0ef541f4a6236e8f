"""A method's parameter that is a constant array, such as an anchor or a diagonal preconditioner."""

import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._numerics.arrays import Array
from .._numerics.calls import written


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

    def __call__(self, when: Array = None) -> Array:
        return jnp.asarray(self.values)

    def __jax_array__(self) -> Array:
        return self()

    def __repr__(self) -> str:
        return written(self.values)

    def __neg__(self) -> Array:
        return -self()

    __getitem__, __pow__ = _on_values(operator.getitem), _on_values(operator.pow)
    __add__, __radd__ = _on_values(operator.add), _on_values(operator.add, True)
    __sub__, __rsub__ = _on_values(operator.sub), _on_values(operator.sub, True)
    __mul__, __rmul__ = _on_values(operator.mul), _on_values(operator.mul, True)
    __truediv__, __rtruediv__ = _on_values(operator.truediv), _on_values(operator.truediv, True)
    __matmul__, __rmatmul__ = _on_values(operator.matmul), _on_values(operator.matmul, True)
