"""Functions of the entries of A·x: losses of regression and classification, and a maximum.

For their proximal maps, see Beck, "First-Order Methods in Optimization", chapter 6.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arguments import as_array, as_positive
from .._base.arrays import Array, Scalar, namespace
from .._jax.tracing import is_traced
from .._linalg.given_matrices import as_matrix, one_per_row
from .._linalg.linear import LinearMap
from .._operators.protocols import DualForm
from .._operators.separable import clip, increasing_root, onto_simplex
from ._proximable import Proximable


class _OfRows(Proximable):
    A: LinearMap

    @property
    def _matrix(self) -> LinearMap:
        return self.A

    @property
    def _separable(self) -> bool:
        return True


class MaxAffine(_OfRows):
    """The largest entry of A·x + b.

    Parameters
    ----------
    A : matrix
    b : array_like
    """

    b: Array

    def __init__(self, A: Any, b: Any = 0.0) -> None:
        self.A = as_matrix(A, "A")
        self.b = as_array(b, "b")
        one_per_row(self.b, "b", self.A, "A")

    @property
    def _separable(self) -> bool:
        return False

    @property
    def _jump(self) -> Scalar:
        return 1.0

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

    def __init__(self, A: Any, b: Any = 0.0, delta: Any = 1.0) -> None:
        self.A = as_matrix(A, "A")
        self.b = as_array(b, "b")
        self.delta = as_positive(delta, "delta")
        one_per_row(self.b, "b", self.A, "A")

    @property
    def _slope(self) -> Scalar:
        return 1.0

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

    def __init__(self, A: Any, labels: Any) -> None:
        self.A = as_matrix(A, "A")
        labels = as_array(labels, "labels")
        one_per_row(labels, "labels", self.A, "A")
        if not is_traced(labels) and not any(np.isin(labels, pair).all() for pair in ((-1, 1), (0, 1))):
            raise ValueError(
                f"`labels` must be −1 and 1, or 0 and 1, but holds {np.unique(labels)[:5].tolist()}."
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

    def __init__(self, A: Any, labels: Any) -> None:
        super().__init__(A, labels)

    @property
    def _jump(self) -> Scalar:
        return 1.0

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

    def __init__(self, A: Any, labels: Any) -> None:
        super().__init__(A, labels)

    @property
    def _slope(self) -> Scalar:
        return 0.25

    @property
    def _strictly_convex(self) -> bool:
        return True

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
