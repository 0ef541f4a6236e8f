"""Bifunctions that are known by their values, with the rest from automatic differentiation."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.arguments import as_count, require
from .._base.arrays import Array, Scalar
from .._jax.callables import NUMBER, POINT, UserFunction
from .._operators.parts import Parts
from ..functions._callables import accurate_rise, line_integral
from ._base import Bifunction


class _Differentiated(Bifunction):
    """A bifunction known by its values, with everything else from automatic differentiation."""

    def _slope(self, at: Array, y: Array) -> Array:
        return jax.grad(self._value, argnums=1)(at, y)

    def _operator(self, x: Array) -> Array:
        return self._slope(x, x)

    def _parts(self) -> Parts:
        return Parts.of_function(_Differentiated._operator, self)

    def _section(self, at: Array) -> Parts:
        return Parts.of_function(_Differentiated._slope, self, at)

    def _defect(self, w: Array, y: Array, z: Array) -> Scalar:
        return line_integral(lambda point: self._slope(w, point) - self._slope(y, point), y, z)

    def _accurate_value(self, x: Array, y: Array) -> Array:
        return accurate_rise(self._value(x, y), self._size(x, y), lambda point: self._slope(x, point), x, y)

    def _size(self, x: Array, y: Array) -> Array:
        """About how large the terms are that cancel in f(x, y)."""
        return 1 + jnp.abs(self._slope(x, y)) @ jnp.abs(y)


class Saddle(_Differentiated):
    """The saddle points of `fn(u, v)`, convex in u = x[:split] and concave in v = x[split:].

    Parameters
    ----------
    fn : callable
    split : int
        The number of coordinates of u.
    """

    fn: UserFunction
    split: int = eqx.field(static=True)
    _concave = True

    def __init__(self, fn: Callable[[Array, Array], Array], split: int) -> None:
        self.split = as_count(split, "split")
        self.fn = UserFunction(fn, "fn", ((0, self.split), (self.split, None)), NUMBER)

    def _value(self, x: Array, y: Array) -> Array:
        return self.fn(y[: self.split], x[self.split :]) - self.fn(x[: self.split], y[self.split :])

    def _size(self, x: Array, y: Array) -> Array:
        return super()._size(x, y) + jnp.abs(self.fn(y[: self.split], x[self.split :]))


class Nash(_Differentiated):
    """The equilibria of a game. Player i chooses the next `sizes[i]` coordinates to lower `costs[i](x)`.

    Parameters
    ----------
    costs : list of callable
        Each takes the whole of x.
    sizes : list of int
    """

    costs: tuple[UserFunction, ...]
    sizes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, costs: Sequence[Callable[[Array], Array]], sizes: Sequence[int]) -> None:
        require(costs, list | tuple, "costs", "a list of functions, one per player")
        require(sizes, list | tuple | np.ndarray, "sizes", "a list of whole numbers, one per player")
        if len(costs) != len(sizes) or not costs:
            raise ValueError(
                f"`costs` has {len(costs)} entries and `sizes` {len(sizes)}. Give one per player."
            )
        self.costs = tuple(
            UserFunction(cost, f"costs[{i}]", (POINT,), NUMBER) for i, cost in enumerate(costs)
        )
        self.sizes = tuple(as_count(size, f"sizes[{i}]") for i, size in enumerate(sizes))

    @property
    def dim(self) -> int:
        return sum(self.sizes)

    def _value(self, x: Array, y: Array) -> Array:
        owner = np.repeat(np.arange(len(self.sizes)), self.sizes)
        changes = (cost(jnp.where(owner == player, y, x)) - cost(x) for player, cost in enumerate(self.costs))
        return jnp.asarray(sum(changes))

    def _size(self, x: Array, y: Array) -> Array:
        return super()._size(x, y) + sum(jnp.abs(cost(x)) for cost in self.costs)


class General(_Differentiated):
    """Any `fn(x, y)` that is convex and differentiable in y, with fn(x, x) = 0.

    Parameters
    ----------
    fn : callable
    """

    fn: UserFunction

    def __init__(self, fn: Callable[[Array, Array], Array]) -> None:
        self.fn = UserFunction(fn, "fn", (POINT, POINT), NUMBER)

    def _value(self, x: Array, y: Array) -> Array:
        return self.fn(x, y)
