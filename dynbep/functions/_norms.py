"""Norms."""

from typing import Any

import jax.numpy as jnp

from .._numerics.arrays import Array, as_array, is_traced, length_of, namespace
from .._numerics.linear import LinearMap, as_matrix, one_per_row
from .._numerics.separable import clip
from ..sets._base import at_most, infinite_unless
from ._proximable import DualForm, Proximable


class L1Norm(Proximable):
    """Σ wᵢ·|(matrix·x)ᵢ|.

    Parameters
    ----------
    weights : array_like
        The wᵢ, which are zero or positive.
    matrix : matrix, optional
        By default the identity.

    Raises
    ------
    ValueError
        If a weight is negative, or their number is not that of the matrix's rows.
    """

    weights: Array
    matrix: LinearMap | None

    def __init__(self, weights: Any = 1.0, matrix: Any = None) -> None:
        self.weights = as_array(weights, "weights")
        self.matrix = None if matrix is None else as_matrix(matrix, "matrix")
        if not is_traced(self.weights) and (self.weights < 0).any():
            raise ValueError(f"`weights` must be zero or positive, but holds {self.weights.min():g}.")
        if self.matrix is not None:
            one_per_row(self.weights, "weights", self.matrix, "matrix")

    @property
    def dim(self) -> int | None:
        return super().dim or length_of(self.weights)

    @property
    def _matrix(self) -> LinearMap | None:
        return self.matrix

    @property
    def _separable(self) -> bool:
        return True

    @property
    def _jump(self) -> Array:
        return namespace(self.weights).max(self.weights)

    @property
    def _dual(self) -> DualForm:
        return DualForm(-self.weights, self.weights)

    def _outer(self, s: Array) -> Array:
        return jnp.sum(self.weights * jnp.abs(s))

    def _outer_prox(self, v: Array, weight: Array, mu: Array) -> Array:
        return v - clip(v, -weight * self.weights, weight * self.weights, mu)

    def _outer_gradient(self, s: Array) -> Array:
        return self.weights * jnp.sign(s)

    def _plus(self, weight: Array, other: Any, other_weight: Array) -> tuple[Array, Any] | None:
        if type(other) is not L1Norm or self.matrix is not None or other.matrix is not None:
            return None
        return 1.0, L1Norm(weight * self.weights + other_weight * other.weights)

    def _rise(self, x: Array, y: Array) -> Array:
        if self.matrix is not None:
            x, y = self.matrix.mv(x), self.matrix.mv(y)
        return jnp.sum(self.weights * (jnp.abs(y) - jnp.abs(x)))

    def _conjugate(self, p: Array) -> Array:
        if self.matrix is not None:
            return super()._conjugate(p)
        return infinite_unless(at_most(jnp.abs(p), self.weights), 0.0)
