"""Quadratic functions."""

import jax
import jax.numpy as jnp

from .._base.arguments import as_array, common_dim, length_of, refused_if
from .._base.arrays import DENSE_LIMIT, Array, ArrayLike
from .._linalg import spectra
from .._linalg.given_matrices import MatrixLike, as_matrix, as_square, one_per_row
from .._linalg.linear import Gram, LinearMap, side_of, times
from .._linalg.measuring import measured
from .._operators.parts import Parts
from ._base import Function


def negative_direction(*matrices: LinearMap | Array) -> float | None:
    """The least eigenvalue of the sum's symmetric part, if it is negative and the data are concrete."""
    n = next((side for side in map(side_of, matrices) if side is not None), 1)

    def on_host() -> float | None:
        return spectra.negative_eigenvalue(*(Parts.of_matrix(each).host_matrix(n) for each in matrices))

    return measured(matrices, on_host=on_host, traced=lambda: None)


def as_monotone(value: MatrixLike, name: str, fault: str) -> LinearMap | Array:
    """A square matrix, or the `fault` with its least eigenvalue put in. A large traced one is taken on trust."""
    matrix = as_square(value, name)
    if (least := negative_direction(matrix)) is not None:
        raise ValueError(fault.format(f"{least:.3g}"))

    def traced() -> LinearMap | Array:
        if (n := side_of(matrix) or 1) > DENSE_LIMIT:
            return matrix
        entries = Parts.of_matrix(jax.lax.stop_gradient(matrix)).dense_matrix(n)
        is_wrong = spectra.least_eigenvalue(entries) < -spectra.SEMIDEFINITE_SLACK * jnp.linalg.norm(entries)
        return refused_if(is_wrong, matrix, f"the operator of `{name}` is not monotone")

    return measured(matrix, on_host=lambda: matrix, traced=traced)


class Quadratic(Function):
    """½xᵀQx + cᵀx. A number Q stands for that multiple of the identity.

    Parameters
    ----------
    Q : matrix or float
        Positive semidefinite.
    c : array_like

    Raises
    ------
    ValueError
        If Q has a negative eigenvalue.
    """

    Q: LinearMap | Array
    c: Array

    def __init__(self, Q: MatrixLike, c: ArrayLike = 0.0) -> None:
        fault = "`Q` has the eigenvalue {}, so the function is not convex and its operator is not monotone."
        self.Q = as_monotone(Q, "Q", f"{fault} Give a positive semidefinite matrix.")
        self.c = as_array(c, "c")
        common_dim(Q=side_of(self.Q), c=length_of(self.c))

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
    """½‖Ax − b‖².

    Parameters
    ----------
    A : matrix
        Dense, sparse, or a linear operator.
    b : array_like
    """

    A: LinearMap
    b: Array

    def __init__(self, A: MatrixLike, b: ArrayLike = 0.0) -> None:
        self.A = as_matrix(A, "A")
        self.b = one_per_row(b, "b", self.A, "A")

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
