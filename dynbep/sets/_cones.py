"""Cones, and the ball of the 1-norm.

The projections are in Parikh and Boyd, "Proximal Algorithms", chapter 6. Each is written with max(·, 0), so smoothing
that smooths the projection.
"""

import equinox as eqx
import jax.numpy as jnp

from .._base.arguments import as_array, as_count, as_positive, length_of
from .._base.arrays import Array, ArrayLike, Scalar, divide, largest, norm
from .._linalg.spectral import of_eigenvalues
from .._operators import conic_forms as forms
from .._operators.separable import clip, increasing_root, onto_simplex
from ._base import ConvexSet, at_most, infinite_unless
from ._simple import Sized


class L1Ball(ConvexSet):
    """‖x − center‖₁ ≤ radius.

    Parameters
    ----------
    center : array_like
    radius : float
        Zero or positive.
    """

    center: Array
    radius: Array

    def __init__(self, center: ArrayLike = 0.0, radius: ArrayLike = 1.0) -> None:
        self.center = as_array(center, "center")
        self.radius = as_positive(radius, "radius", or_zero=True)

    @property
    def dim(self) -> int | None:
        return length_of(self.center)

    @property
    def _l1_ball(self) -> tuple[Array, Array]:
        return self.center, self.radius

    def _project(self, x: Array, mu: Scalar | None = None) -> Array:
        v = x - self.center
        if mu is None:
            outside = jnp.sign(v) * onto_simplex(jnp.abs(v), self.radius)
            return jnp.where(jnp.abs(v).sum() <= self.radius, x, self.center + outside)

        def complementarity(level: Array) -> Array:
            """Zero where the threshold `level` and the room left in the ball are complementary."""
            used = jnp.sum(clip(v - level, 0.0, jnp.inf, mu) + clip(-v - level, 0.0, jnp.inf, mu))
            return level - clip(level + used - self.radius, 0.0, jnp.inf, mu)

        # At this threshold, even the smoothed entries fit in the ball.
        reach = largest(v) + divide((2 * len(v) + 1) * mu**2, self.radius) + mu
        level = increasing_root(complementarity, jnp.zeros(()), reach)
        return x - clip(v, -level, level, mu)

    def _support(self, p: Array) -> Scalar:
        return jnp.sum(p * self.center) + self.radius * largest(p)


class SecondOrderCone(Sized):
    """‖(x₂, …, xₙ)‖ ≤ x₁.

    Parameters
    ----------
    dim : int
        The number n of coordinates, the first included.
    """

    def __init__(self, dim: int) -> None:
        self.size = as_count(dim, "dim")

    def _conic_form(self, n: int) -> forms.ConicForm:
        return forms.second_order_cone(n)

    def _project(self, x: Array, mu: Scalar | None = None) -> Array:
        height = x[0]
        length = norm(x[1:]) if self.size != 1 else 0.0
        # The two eigenvalues of x in the cone's Jordan algebra, without their negative parts.
        low, high = (clip(height + side * length, 0.0, jnp.inf, mu) for side in (-1, 1))
        # This is (high − low) / (2·length), in a form that holds on the axis too.
        spread = 2 * (high + low - height)
        share = divide(high + low, spread)
        return jnp.concatenate([((high + low) / 2)[None], share * x[1:]])

    def _support(self, p: Array) -> Scalar:
        return infinite_unless(at_most(norm(p[1:]) if self.size != 1 else 0.0, -p[0]), 0.0)


class SemidefiniteCone(ConvexSet):
    """The symmetric positive semidefinite matrices, flattened by rows.

    Parameters
    ----------
    order : int
        The number of rows. The set has order² coordinates.
    """

    order: int = eqx.field(static=True)

    def __init__(self, order: int) -> None:
        self.order = as_count(order, "order")

    @property
    def dim(self) -> int | None:
        return self.order**2

    def _conic_form(self, n: int) -> forms.ConicForm:
        return forms.semidefinite_cone(self.order)

    def _symmetric_part(self, x: Array) -> Array:
        square = jnp.reshape(x, (self.order, self.order))
        return (square + square.T) / 2

    def _project(self, x: Array, mu: Scalar | None = None) -> Array:
        nearest = of_eigenvalues(
            _positive_part, self._symmetric_part(x), jnp.asarray(0.0 if mu is None else mu)
        )
        return self._symmetric_part(nearest).ravel()

    def _support(self, p: Array) -> Scalar:
        size = largest(p)
        top_eigenvalue = jnp.linalg.eigvalsh(self._symmetric_part(p))[-1]
        # With the size on both sides, the test allows for rounding at that size.
        return infinite_unless(at_most(size + top_eigenvalue, size), 0.0)


def _positive_part(values: Array, mu: Array) -> Array:
    return clip(values, 0.0, jnp.inf, mu)
