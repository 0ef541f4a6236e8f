"""A split problem as a bilevel one.

The unknowns are (y, x, w). The lower level asks that x and w solve the two halves. The upper level is
the Lagrangian of "x is nearest the anchor, subject to Ax = w", with the multiplier y.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
from jax.tree_util import Partial

from .._inner.constraints import Constraints
from .._inner.parts import Nonlinear, Parts, SetDistance, spread
from .._numerics.arrays import Array
from .._numerics.linear import Diagonal, Gram, LinearMap, Skew
from ..sets._base import ConvexSet
from ..sets._compound import Product
from ..sets._simple import Reals


class _Block(LinearMap):
    """A map as one block of a larger one that is zero elsewhere."""

    inner: LinearMap
    rows: Array
    columns: Array
    full: tuple[int, int] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.full

    def mv(self, x: Array) -> Array:
        return spread(self.inner.mv(jnp.asarray(x)[self.columns]), self.rows, self.full[0])

    def rmv(self, y: Array) -> Array:
        return spread(self.inner.rmv(jnp.asarray(y)[self.rows]), self.columns, self.full[1])

    def host(self) -> Any:
        inner = self.inner.host()
        left = sp.eye_array(self.full[0], format="csc")[:, self.rows]
        right = sp.eye_array(self.full[1], format="csr")[self.columns]
        if isinstance(inner, scipy.sparse.linalg.LinearOperator):
            left, right = map(scipy.sparse.linalg.aslinearoperator, (left, right))
            return left @ inner @ right
        return left @ sp.csr_array(inner) @ right


class _Sized(ConvexSet):
    """A set with its dimension stated, as a product needs."""

    inner: ConvexSet
    size: int = eqx.field(static=True)

    @property
    def dim(self) -> int:
        return self.size

    @property
    def _direct(self) -> bool:
        return self.inner._direct

    @property
    def _bounds(self) -> tuple[Array, Array] | None:
        return self.inner._bounds

    def _rounded_project(self, x: Array, mu: Array) -> Array:
        return self.inner._rounded_project(x, mu)

    def _constraints(self, n: int) -> Constraints:
        return self.inner._constraints(n)


def _on_coordinates(function: Callable[[Array], Array], index: Array, x: Array) -> Array:
    return spread(function(x[index]), index, len(x))


def _placed(parts: Parts, index: np.ndarray, n: int) -> Parts:
    def vector(values: Array) -> Array:
        if values is None:
            return None
        full = np.zeros(n)
        full[index] = values
        return full

    def linear(term: LinearMap) -> LinearMap:
        if isinstance(term, Gram):
            count = term.factor.shape[0]
            return Gram(_Block(term.factor, np.arange(count), index, (count, n)), term.target)
        return _Block(term, index, index, (n, n))

    return Parts(
        vector(parts.diagonal),
        vector(parts.offset),
        tuple((weight, linear(term)) for weight, term in parts.linear),
        tuple(
            (weight, Nonlinear(Partial(_on_coordinates, term.function, index)))
            for weight, term in parts.nonlinear
        ),
        tuple((weight, SetDistance(term.target, term.squared, index)) for weight, term in parts.distances),
        vector(parts.l1),
        vector(parts.entropy),
    )


def as_bilevel(
    halves: list[tuple[Parts, ConvexSet]], matrix: LinearMap, matrix_norm: float, anchor: np.ndarray
) -> tuple[Parts, Parts, ConvexSet, np.ndarray]:
    """The lower level, the upper level, the domain, and the coordinates that hold x."""
    m, n = matrix.shape
    size, x, w = n + 2 * m, m + np.arange(n), m + n + np.arange(m)
    (first, first_domain), (second, second_domain) = halves
    coupling = (
        Skew(_Block(matrix, np.arange(m), x - m, (m, n + m))),
        Skew(_Block(Diagonal(-np.ones(m)), np.arange(m), w - m, (m, n + m))),
    )
    upper = _placed(Parts(1.0, -anchor), x, size) + Parts(
        linear=tuple((1 / (matrix_norm or 1.0), each) for each in coupling)
    )
    domain = Product(Reals(m), _Sized(first_domain, n), _Sized(second_domain, m))
    return _placed(first, x, size) + _placed(second, w, size), upper, domain, x
