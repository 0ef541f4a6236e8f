"""Convex functions."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax.tree_util import Partial

from .._inner import ascent
from .._inner.parts import Nonlinear, Parts, SetDistance
from .._inner.resolvent import checked, decompose, resolve, with_decomposition
from .._numerics import spectra
from .._numerics.arrays import Array, as_array, as_point, as_positive, common_dim, is_traced, length_of, norm
from .._numerics.callables import UserFunction
from .._numerics.linear import Gram, LinearMap, as_matrix, as_square, side_of, times
from ..sets._base import ConvexSet, infinite_unless
from ..sets._compound import as_domain
from ..sets._simple import Ball, Reals
from ._combination import Combinable, WeightedSum


class Function(Combinable):
    """A closed convex function. Functions add, and multiply by positive numbers."""

    def __call__(self, x: Any) -> Array:
        return self._value(jnp.asarray(as_point(x, "x", self.dim)))

    def prox(self, x: Any, step: Any, domain: ConvexSet | None = None) -> Array:
        """The minimiser of step·φ(y) + ½‖y − x‖² over the domain."""
        return public_resolvent(self, x, step, domain)

    def conjugate(self, p: Any) -> Array:
        """The supremum of ⟨p, x⟩ − φ(x), which may be infinite."""
        return self._conjugate(as_point(p, "p", self.dim))

    @classmethod
    def _sum_class(cls) -> Any:
        return FunctionSum

    @abc.abstractmethod
    def _value(self, x: Array) -> Array: ...

    def _rise(self, x: Array, y: Array) -> Array:
        """φ(y) − φ(x), accurate also when the two points are close."""
        return self._value(y) - self._value(x)

    def _conjugate(self, p: Array) -> Array:
        if is_traced(self, p):
            raise TypeError("This conjugate needs a host solver, so it cannot be traced.")
        p = np.asarray(p)
        best = ascent.maximize(self._parts(), Reals(), p, np.zeros(len(p)), lambda y: p @ y - self._value(y))
        return np.float64(best.value)


def public_resolvent(owner: Combinable, x: Any, step: Any, domain: ConvexSet | None) -> Array:
    domain = as_domain(domain)
    x = as_point(x, "x", common_dim(data=owner.dim, domain=domain.dim))
    point = _resolvent(owner, decompose(owner, domain), domain, x, as_positive(step, "step"))
    return checked(point, "resolvent")


@jax.jit
def _resolvent(owner: Combinable, decomposition: Any, domain: ConvexSet, x: Array, step: Array) -> Array:
    return resolve(with_decomposition(owner._parts(), decomposition), domain, x, step).point


class FunctionSum(WeightedSum, Function):
    def _value(self, x: Array) -> Array:
        return self._total(lambda term: term._value(x))

    def _rise(self, x: Array, y: Array) -> Array:
        return self._total(lambda term: term._rise(x, y))

    def _conjugate(self, p: Array) -> Array:
        if len(self.terms) > 1:
            return super()._conjugate(p)
        weight, term = self.terms[0]
        return weight * term._conjugate(p / weight)


def negative_direction(*matrices: LinearMap | Array) -> float | None:
    """The least eigenvalue of the sum's symmetric part, if it is negative and the data are concrete."""
    if is_traced(matrices):
        return None
    n = next((side for side in map(side_of, matrices) if side is not None), 1)
    with jax.ensure_compile_time_eval():
        terms = [Parts.of_matrix(matrix).host_matrix(n) for matrix in matrices]
        size = max(map(spectra.two_norm, terms)) if len(terms) > 1 else None
        return spectra.negative_eigenvalue(spectra.add_up(terms), size)


class Quadratic(Function):
    """½xᵀQx + cᵀx. A number Q stands for that multiple of the identity."""

    Q: LinearMap | Array
    c: Array

    def __init__(self, Q: Any, c: Any = 0.0) -> None:
        self.Q, self.c = as_square(Q, "Q"), as_array(c, "c")
        common_dim(Q=side_of(self.Q), c=length_of(self.c))
        if (least := negative_direction(self.Q)) is not None:
            raise ValueError(
                f"`Q` has the eigenvalue {least:.3g}, so the function is not convex and its operator is not "
                "monotone. Give a positive semidefinite matrix."
            )

    @property
    def dim(self) -> int | None:
        return side_of(self.Q) or length_of(self.c)

    def _value(self, x: Array) -> Array:
        return x @ (times(self.Q, x) / 2 + self.c)

    def _rise(self, x: Array, y: Array) -> Array:
        return (y - x) @ self._parts().forward((x + y) / 2)

    def _parts(self) -> Parts:
        return Parts.of_matrix(self.Q, symmetrized=True).scaled(0.5) + Parts(offset=self.c)


class LeastSquares(Function):
    """½‖Ax − b‖²."""

    A: LinearMap
    b: Array

    def __init__(self, A: Any, b: Any = 0.0) -> None:
        self.A, self.b = as_matrix(A, "A"), as_array(b, "b")
        if length_of(self.b) not in (None, self.A.shape[0]):
            raise ValueError(
                f"`b` has {len(self.b)} entries, but `A` has {self.A.shape[0]} rows. Give one per row."
            )

    @property
    def dim(self) -> int:
        return self.A.shape[1]

    def _value(self, x: Array) -> Array:
        return jnp.sum((self.A.mv(x) - self.b) ** 2) / 2

    def _rise(self, x: Array, y: Array) -> Array:
        change = self.A.mv(y - x)
        return change @ (self.A.mv(x) - self.b + change / 2)

    def _parts(self) -> Parts:
        return Parts(linear=((1.0, Gram(self.A, self.b)),))


class _DistanceTo(Function):
    to: ConvexSet | Array

    def __init__(self, to: Any = 0.0) -> None:
        self.to = to if isinstance(to, ConvexSet) else as_array(to, "to")

    @property
    def dim(self) -> int | None:
        return self.to.dim if isinstance(self.to, ConvexSet) else length_of(self.to)

    @property
    def _target(self) -> ConvexSet:
        return self.to if isinstance(self.to, ConvexSet) else Ball(self.to, 0.0)

    def _gap(self, x: Array) -> Array:
        return x - (self.to._project(x) if isinstance(self.to, ConvexSet) else self.to)


class SquaredDistance(_DistanceTo):
    """Half the squared distance to a point or a set."""

    def _value(self, x: Array) -> Array:
        return jnp.sum(self._gap(x) ** 2) / 2

    def _rise(self, x: Array, y: Array) -> Array:
        if isinstance(self.to, ConvexSet):
            return super()._rise(x, y)
        return (y - x) @ ((x + y) / 2 - self.to)

    def _conjugate(self, p: Array) -> Array:
        return p @ p / 2 + self._target._support(p)

    def _parts(self) -> Parts:
        if isinstance(self.to, ConvexSet):
            return Parts(distances=((1.0, SetDistance(self.to, squared=True)),))
        return Parts(diagonal=1.0, offset=-self.to)


class Distance(_DistanceTo):
    """The distance to a point or a set. It is not smooth on the set's boundary."""

    def _value(self, x: Array) -> Array:
        return norm(self._gap(x))

    def _conjugate(self, p: Array) -> Array:
        return infinite_unless(norm(p) <= 1 + 1e-12, self._target._support(p))

    def _parts(self) -> Parts:
        return Parts(distances=((1.0, SetDistance(self._target, squared=False)),))


class L1Norm(Function):
    """Σ|x|."""

    @property
    def dim(self) -> None:
        return None

    def _value(self, x: Array) -> Array:
        return jnp.sum(jnp.abs(x))

    def _rise(self, x: Array, y: Array) -> Array:
        return jnp.sum(jnp.abs(y) - jnp.abs(x))

    def _conjugate(self, p: Array) -> Array:
        return infinite_unless(jnp.max(jnp.abs(p)) <= 1 + 1e-12, 0.0)

    def _parts(self) -> Parts:
        return Parts(l1=1.0)


class Entropy(Function):
    """Σ x log x for x ≥ 0, and +∞ elsewhere."""

    @property
    def dim(self) -> None:
        return None

    def _value(self, x: Array) -> Array:
        return -jnp.sum(jax.scipy.special.entr(x))

    def _conjugate(self, p: Array) -> Array:
        return jnp.sum(jnp.exp(p - 1))

    def _parts(self) -> Parts:
        return Parts(entropy=1.0)


_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def line_integral(field: Callable[[Array], Array], x: Array, y: Array) -> Array:
    """The integral of a vector field along the segment from x to y."""
    values = jax.lax.map(lambda node: field(x + (node + 1) / 2 * (y - x)) @ (y - x), _NODES)
    return values @ _WEIGHTS / 2


def accurate_rise(
    difference: Array, size: Array, gradient: Callable[[Array], Array], x: Array, y: Array
) -> Array:
    """A difference of two values of about this size, from the gradient where the values cancel."""
    integral = line_integral(gradient, x, y)
    return jnp.where(jnp.abs(integral - difference) <= 1e-14 * size, integral, difference)


class Smooth(Function):
    """A differentiable convex function `fn(x)`. Its gradient comes from automatic differentiation."""

    fn: UserFunction

    def __init__(self, fn: Callable[[Array], Array]) -> None:
        self.fn = UserFunction(fn, "fn")

    @property
    def dim(self) -> None:
        return None

    def _value(self, x: Array) -> Array:
        return self.fn(x)

    def _gradient(self, x: Array) -> Array:
        return jax.grad(self._value)(x)

    def _rise(self, x: Array, y: Array) -> Array:
        before, after = self.fn(x), self.fn(y)
        return accurate_rise(after - before, jnp.abs(after) + jnp.abs(before), self._gradient, x, y)

    def _parts(self) -> Parts:
        return Parts(nonlinear=((1.0, Nonlinear(Partial(Smooth._gradient, self))),))
