"""Distances to a point or a set. See Beck, "First-Order Methods in Optimization", chapter 6."""

import jax.numpy as jnp
import numpy as np

from .._base.arguments import as_array, length_of
from .._base.arrays import Array, ArrayLike, Scalar, divide, norm
from .._operators import conic_forms as forms
from .._operators.parts import Parts
from .._operators.separable import kept_share
from ..sets._base import ConvexSet, at_most, infinite_unless
from ..sets._simple import Ball
from ._base import Proximable


class _DistanceTo(Proximable):
    to: ConvexSet | Array

    def __init__(self, to: ArrayLike | ConvexSet = 0.0) -> None:
        self.to = to if isinstance(to, ConvexSet) else as_array(to, "to")

    @property
    def dim(self) -> int | None:
        return self.to.dim if isinstance(self.to, ConvexSet) else length_of(self.to)

    @property
    def _target(self) -> ConvexSet:
        return self.to if isinstance(self.to, ConvexSet) else Ball(self.to, 0.0)

    @property
    def _direct(self) -> bool:
        return not isinstance(self.to, ConvexSet) or self.to._direct

    def _gap(self, x: Array, mu: Scalar | None = None) -> Array:
        return x - (self.to._project(x, mu) if isinstance(self.to, ConvexSet) else self.to)


class SquaredDistance(_DistanceTo):
    """Half the squared distance to a point or a set.

    Parameters
    ----------
    to : array_like or ConvexSet
        The point or the set. A number stands for a point with that value in every coordinate.
    """

    _slope = 1.0

    def __init__(self, to: ArrayLike | ConvexSet = 0.0) -> None:
        super().__init__(to)

    def _outer(self, s: Array) -> Array:
        return jnp.sum(self._gap(s) ** 2) / 2

    def _outer_prox(self, v: Array, weight: Scalar, mu: Scalar | None) -> Array:
        return v - weight / (1 + weight) * self._gap(v, mu)

    def _outer_gradient(self, s: Array) -> Array:
        return self._gap(s)

    def _rise(self, x: Array, y: Array) -> Array:
        if isinstance(self.to, ConvexSet):
            return super()._rise(x, y)
        return (y - x) @ ((x + y) / 2 - self.to)

    def _conjugate(self, p: Array) -> Scalar:
        return p @ p / 2 + self._target._support(p)

    def _parts(self) -> Parts:
        return super()._parts() if isinstance(self.to, ConvexSet) else Parts(diagonal=1.0, offset=-self.to)


class Distance(_DistanceTo):
    """The distance to a point or a set. It is not smooth on the set's boundary.

    Parameters
    ----------
    to : array_like or ConvexSet
        The point or the set.
    """

    _jump = 1.0

    def __init__(self, to: ArrayLike | ConvexSet = 0.0) -> None:
        super().__init__(to)

    def _outer(self, s: Array) -> Array:
        return norm(self._gap(s))

    def _outer_prox(self, v: Array, weight: Scalar, mu: Scalar | None) -> Array:
        gap = self._gap(v, mu)
        return v - gap * kept_share(norm(gap), weight, mu)

    def _outer_gradient(self, s: Array) -> Array:
        gap = self._gap(s)
        return divide(gap, norm(gap))

    def _conic_form(self, count: int) -> forms.ConicForm | None:
        return None if isinstance(self.to, ConvexSet) else forms.norms(np.zeros(count, int), self.to)

    def _conjugate(self, p: Array) -> Scalar:
        return infinite_unless(at_most(norm(p), 1.0), self._target._support(p))
