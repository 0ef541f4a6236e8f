"""Functions of the entries of A·x: losses of regression and classification, and a maximum.

For their proximal maps, see Beck, "First-Order Methods in Optimization", chapter 6.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arguments import as_positive, refused_if
from .._base.arrays import Array, ArrayLike, Scalar, namespace
from .._linalg.given_matrices import MatrixLike, as_matrix, one_per_row
from .._linalg.linear import LinearMap
from .._operators.separable import clip, increasing_root, onto_simplex
from .._operators.traits import DualForm
from ._base import Proximable


class _OfRows(Proximable):
    A: LinearMap
    _separable = True

    @property
    def _matrix(self) -> LinearMap:
        return self.A


class MaxAffine(_OfRows):
    """The largest entry of A·x + b.

    Parameters
    ----------
    A : matrix
    b : array_like
    """

    b: Array
    _separable = False
    _jump = 1.0

    def __init__(self, A: MatrixLike, b: ArrayLike = 0.0) -> None:
        self.A = as_matrix(A, "A")
        self.b = one_per_row(b, "b", self.A, "A")

    @property
    def _dual(self) -> DualForm:
        return DualForm(lower=0.0, upper=np.inf, shift=-self.b, total=1.0)

    def _outer(self, s: Array) -> Array:
        return jnp.max(s + self.b)

    def _outer_prox(self, v: Array, weight: Scalar, mu: Scalar | None) -> Array:
        return v - onto_simplex(v + self.b, weight, mu)

    def _outer_gradient(self, s: Array) -> Array:
        return jax.nn.one_hot(jnp.argmax(s + self.b), len(s), dtype=float)


class Huber(_OfRows):
    """The sum over r = A·x − b of ½r² where |r| ≤ delta, and of delta·(|r| − ½delta) elsewhere.

    Parameters
    ----------
    A : matrix
    b : array_like
    delta : float
        Positive.
    """

    b: Array
    delta: Array
    _slope = 1.0

    def __init__(self, A: MatrixLike, b: ArrayLike = 0.0, delta: ArrayLike = 1.0) -> None:
        self.A = as_matrix(A, "A")
        self.b = one_per_row(b, "b", self.A, "A")
        self.delta = as_positive(delta, "delta")

    @property
    def _dual(self) -> DualForm:
        return DualForm(lower=-self.delta, upper=self.delta, shift=self.b, curvature=1.0)

    def _outer(self, s: Array) -> Array:
        pull = self._outer_gradient(s)
        return jnp.sum(pull * (s - self.b - pull / 2))

    def _outer_prox(self, v: Array, weight: Scalar, mu: Scalar | None) -> Array:
        return v - clip((v - self.b) * weight / (1 + weight), -weight * self.delta, weight * self.delta, mu)

    def _outer_gradient(self, s: Array) -> Array:
        return clip(s - self.b, -self.delta, self.delta)


class _Classifying(_OfRows):
    labels: Array

    def __init__(self, A: MatrixLike, labels: ArrayLike) -> None:
        self.A = as_matrix(A, "A")
        labels = one_per_row(labels, "labels", self.A, "A")
        is_known = (labels == 1) | (labels == 0) | (labels == -1)
        labels = refused_if(
            ~is_known | ((labels == 0).any() & (labels == -1)),
            labels,
            "`labels` must be −1 and 1, or 0 and 1",
            lambda: f", but holds {np.unique(np.asarray(lax.stop_gradient(labels)))[:5].tolist()}",
        )
        self.labels = namespace(labels).where(labels > 0, 1.0, -1.0)


class Hinge(_Classifying):
    """Σ max(0, 1 − labelᵢ·(A·x)ᵢ).

    Parameters
    ----------
    A : matrix
        A row for each sample.
    labels : array_like
        −1 and 1, or 0 and 1.
    """

    _jump = 1.0

    def __init__(self, A: MatrixLike, labels: ArrayLike) -> None:
        super().__init__(A, labels)

    @property
    def _dual(self) -> DualForm:
        return DualForm(lower=(-self.labels - 1) / 2, upper=(1 - self.labels) / 2, shift=self.labels)

    def _outer(self, s: Array) -> Array:
        return jnp.sum(jnp.maximum(1 - self.labels * s, 0.0))

    def _outer_prox(self, v: Array, weight: Scalar, mu: Scalar | None) -> Array:
        return v + self.labels * clip(1 - self.labels * v, 0.0, weight, mu)

    def _outer_gradient(self, s: Array) -> Array:
        return jnp.where(self.labels * s < 1, -self.labels, 0.0)


class Logistic(_Classifying):
    """Σ log(1 + exp(−labelᵢ·(A·x)ᵢ)). It has no minimiser if a hyperplane separates the classes.

    Parameters
    ----------
    A : matrix
        A row for each sample.
    labels : array_like
        −1 and 1, or 0 and 1.
    """

    _slope = 0.25
    _strictly_convex = True

    def __init__(self, A: MatrixLike, labels: ArrayLike) -> None:
        super().__init__(A, labels)

    def _outer(self, s: Array) -> Array:
        return jnp.sum(jax.nn.softplus(-self.labels * s))

    def _outer_prox(self, v: Array, weight: Scalar, mu: Scalar | None) -> Array:
        margin = self.labels * v
        # The margin gains at most `weight`, and where that is large, about its logarithm.
        highest = jnp.minimum(margin + weight, jnp.maximum(margin, jnp.log1p(weight)) + 1)
        return self.labels * increasing_root(
            lambda m: m - margin - weight * jax.nn.sigmoid(-m), margin, highest
        )

    def _outer_gradient(self, s: Array) -> Array:
        return -self.labels * jax.nn.sigmoid(-self.labels * s)
