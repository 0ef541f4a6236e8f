"""The base of every function that the solvers reach through a proximal map."""

import abc

import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, Scalar, divide, largest
from .._linalg.linear import LinearMap
from .._operators.conic_forms import ConicForm
from .._operators.parts import Parts, Term
from .._operators.protocols import DualForm
from ._base import Function

# A prox that moves a point by this share of its size shows a subgradient to about as many digits as are left.
_PROBING_MOVE = 1e-8


class Proximable(Function):
    """φ(x) = h(C·x). A subclass writes `_outer` and `_outer_prox`; all the rest are optional traits.

    `Composite`, in `_inner/protocols.py`, says what each one means.
    """

    @abc.abstractmethod
    def _outer(self, s: Array) -> Array:
        """h(s)."""

    @abc.abstractmethod
    def _outer_prox(self, v: Array, weight: Scalar, mu: Scalar | None) -> Array:
        """The prox of weight·h. Unless `mu` is None, it may round off its kinks by that radius."""

    def _outer_gradient(self, s: Array) -> Array:
        """The gradient of a Moreau envelope of h, which tends to a subgradient as its step shrinks."""
        length = jnp.where(largest(s) > 0, largest(s), 1.0)
        # A long step first shows how large the subgradients are.
        trial_step = 1e-3 * length
        rough = largest(s - self._outer_prox(s, trial_step, None)) / trial_step
        step = _PROBING_MOVE * divide(length, rough, length)
        return (s - self._outer_prox(s, step, None)) / step

    @property
    def _matrix(self) -> LinearMap | None:
        return None

    @property
    def _separable(self) -> bool:
        return False

    @property
    def _direct(self) -> bool:
        return True

    @property
    def _slope(self) -> Scalar | None:
        return None

    @property
    def _jump(self) -> Scalar | None:
        return None

    @property
    def _floor(self) -> float | None:
        return None

    @property
    def _strictly_convex(self) -> bool:
        return False

    @property
    def _dual(self) -> DualForm | None:
        return None

    def _groups(self, count: int) -> np.ndarray | None:
        return None

    def _conic_form(self, count: int) -> ConicForm | None:
        return None

    def _plus(
        self, weight: Scalar, other: object, other_weight: Scalar
    ) -> "tuple[Scalar, Proximable] | None":
        return None

    @property
    def dim(self) -> int | None:
        """The dimension, or None if the data fit any."""
        return None if self._matrix is None else self._matrix.shape[1]

    def _value(self, x: Array) -> Array:
        return self._outer(Term(self).image(x))

    def _parts(self) -> Parts:
        return Parts(terms=((1.0, Term(self)),))
