"""Functions that users write themselves."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, Scalar
from .._jax.callables import NUMBER, POINT, UserFunction
from .._operators.parts import Parts
from ._base import Function, Proximable

# Gauss–Legendre quadrature on [−1, 1], which is exact for polynomials of degree 15.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# Far below any data, and its square is still a float.
_NUDGE = 1e-100
# The nudge leaves less than this in a gradient that is 0, and a certificate would take that for a force.
_FROM_NUDGE = 1e-40
# An integral that agrees with a difference to this share of the values is right, and has the more digits.
_AGREEMENT = 1e-14


def line_integral(field: Callable[[Array], Array], x: Array, y: Array) -> Array:
    """The integral of a vector field along the segment from x to y."""
    values = jax.lax.map(lambda node: field(x + (node + 1) / 2 * (y - x)) @ (y - x), _NODES)
    return values @ _WEIGHTS / 2


def accurate_rise(
    difference: Array, size: Array, gradient: Callable[[Array], Array], x: Array, y: Array
) -> Array:
    """A difference of two values of about this size, from the gradient where the values cancel."""
    integral = line_integral(gradient, x, y)
    return jnp.where(jnp.abs(integral - difference) <= _AGREEMENT * size, integral, difference)


class Smooth(Function):
    """A differentiable convex function `fn(x)`. Its gradient comes from automatic differentiation.

    Parameters
    ----------
    fn : callable
        Takes x to a number.
    """

    fn: UserFunction

    def __init__(self, fn: Callable[[Array], Array]) -> None:
        self.fn = UserFunction(fn, "fn", (POINT,), NUMBER)

    def _value(self, x: Array) -> Array:
        return self.fn(x)

    def _gradient(self, x: Array) -> Array:
        # Differentiating norm(x)**2 and its like gives NaN at the origin, which is the usual start.
        is_origin = jnp.all(x == 0)
        gradient = jax.grad(self._value)(x + jnp.where(is_origin, _NUDGE, 0.0))
        is_from_nudge = is_origin & (jnp.abs(gradient) < _FROM_NUDGE)
        return gradient - jax.lax.stop_gradient(jnp.where(is_from_nudge, gradient, 0.0))

    def _rise(self, x: Array, y: Array) -> Array:
        before = self.fn(x)
        after = self.fn(y)
        return accurate_rise(after - before, jnp.abs(after) + jnp.abs(before), self._gradient, x, y)

    def _parts(self) -> Parts:
        return Parts.of_function(Smooth._gradient, self)


class Proximal(Proximable):
    """A closed convex function that is known by its values and its proximal map.

    It works at either level, in sums and on any domain.

    Parameters
    ----------
    value : callable
        `value(x)` is φ(x), in JAX or NumPy.
    prox : callable
        `prox(x, step)` is the minimiser of step·φ(y) + ½‖y − x‖².

    Raises
    ------
    TypeError
        If either is not callable.
    """

    value: UserFunction
    proximal_map: UserFunction

    def __init__(self, value: Callable[[Array], Array], prox: Callable[[Array, Array], Array]) -> None:
        self.value = UserFunction(value, "value", (POINT,), NUMBER)
        self.proximal_map = UserFunction(prox, "prox", (POINT, NUMBER), POINT)

    def _arguments(self) -> dict[str, object]:
        return {"prox": self.proximal_map}

    def _outer(self, s: Array) -> Array:
        return self.value(s)

    def _outer_prox(self, v: Array, weight: Scalar, mu: Scalar | None) -> Array:
        return self.proximal_map(v, jnp.asarray(weight, dtype=float))
