"""The base of every function that the solvers reach through a proximal map."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._inner.host.conic.forms import ConicForm
from .._inner.parts import Parts, Term
from .._numerics.arrays import Array, Scalar, divide, largest
from .._numerics.linear import LinearMap
from ._base import Function

# A prox that moves a point by this share of its size shows a subgradient to about as many digits as are left.
_PROBING_MOVE = 1e-8


class DualForm(NamedTuple):
    """h(s) = sup of ⟨y, s − shift⟩ − ½·curvature·‖y‖² over lower ≤ y ≤ upper, with Σy = total if one is given."""

    lower: Scalar
    upper: Scalar
    shift: Scalar = 0.0
    curvature: float = 0.0
    total: float | None = None


class Proximable(Function):
    """φ(x) = h(C·x). A subclass writes `_outer` and `_outer_prox`; all the rest are optional traits."""

    @abc.abstractmethod
    def _outer(self, s: Array) -> Array:
        """h(s)."""

    @abc.abstractmethod
    def _outer_prox(self, v: Array, weight: Scalar, mu: Scalar | None) -> Array:
        """The prox of weight·h. Unless `mu` is None, it may round off its kinks by that radius."""

    def _outer_gradient(self, s: Array) -> Array:
        """A subgradient of h."""
        length = jnp.where(largest(s) > 0, largest(s), 1.0)
        rough = largest(s - self._outer_prox(s, 1e-3 * length, None)) / (1e-3 * length)
        step = _PROBING_MOVE * divide(length, rough, length)
        return (s - self._outer_prox(s, step, None)) / step

    @property
    def _matrix(self) -> LinearMap | None:
        """C, or None for the identity."""
        return None

    @property
    def _separable(self) -> bool:
        """Whether h is a sum over the entries of s. Its prox then takes a weight for each."""
        return False

    @property
    def _direct(self) -> bool:
        """Whether the prox needs no inner solver."""
        return True

    @property
    def _slope(self) -> Scalar | None:
        """The Lipschitz constant of ∇h, or None if h is not smooth."""
        return None

    @property
    def _jump(self) -> Scalar | None:
        """The size of a nonsmooth h's subgradients, or None to have it sampled."""
        return None

    @property
    def _floor(self) -> float | None:
        """The bound below which a separable h is infinite, and near which its slope is too."""
        return None

    @property
    def _strictly_convex(self) -> bool:
        """Whether h is strictly convex, however flat it may be in floating point."""
        return False

    @property
    def _dual(self) -> DualForm | None:
        """A piecewise linear or quadratic h in the form that `solve` treats exactly."""
        return None

    def _groups(self, count: int) -> np.ndarray | None:
        """A label for each of the `count` entries of s, if the prox acts on each group of equal labels alone."""
        return None

    def _conic_form(self, count: int) -> ConicForm | None:
        """h on `count` entries, in the form in which Clarabel can propose a solution."""
        return None

    def _plus(
        self, weight: Scalar, other: object, other_weight: Scalar
    ) -> "tuple[Scalar, Proximable] | None":
        """The weighted sum with `other` as a weight and one function, if there is one."""
        return None

    @property
    def dim(self) -> int | None:
        """The dimension, or None if the data fit any."""
        return None if self._matrix is None else self._matrix.shape[1]

    def _value(self, x: Array) -> Array:
        return self._outer(Term(self).image(x))

    def _parts(self) -> Parts:
        return Parts(terms=((1.0, Term(self)),))
