"""Quadratic functions."""

from typing import Any

import jax
import jax.numpy as jnp

from .._base.arguments import as_array, common_dim, length_of, refused_if
from .._base.arrays import DENSE_LIMIT, Array
from .._jax.tracing import is_traced
from .._linalg import spectra
from .._linalg.given_matrices import as_matrix, as_square, one_per_row
from .._linalg.linear import Gram, LinearMap, side_of, times
from .._operators.parts import Parts
from ._base import Function


def negative_direction(*matrices: LinearMap | Array) -> float | None:
    """The least eigenvalue of the sum's symmetric part, if it is negative and the data are concrete."""
    if is_traced(matrices):
        return None
    n = next((side for side in map(side_of, matrices) if side is not None), 1)
    with jax.ensure_compile_time_eval():
        terms = [Parts.of_matrix(matrix).host_matrix(n) for matrix in matrices]
        size = max(map(spectra.two_norm, terms)) if len(terms) > 1 else None
        return spectra.negative_eigenvalue(spectra.add_up(terms), size)


def refused_unless_monotone(matrix: LinearMap | Array, name: str) -> LinearMap | Array:
    """For a traced one, which `negative_direction` passes over. A large one is taken on trust."""
    if not is_traced(matrix) or (n := side_of(matrix) or 1) > DENSE_LIMIT:
        return matrix
    own = jax.lax.stop_gradient(matrix)
    entries = jax.vmap(lambda x: times(own, x))(jnp.eye(n))
    least = jnp.linalg.eigvalsh((entries + entries.T) / 2)[0]
    is_wrong = least < -spectra.SEMIDEFINITE_SLACK * jnp.linalg.norm(entries)
    return refused_if(is_wrong, matrix, f"the operator of `{name}` is not monotone")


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

    def __init__(self, Q: Any, c: Any = 0.0) -> None:
        self.Q = refused_unless_monotone(as_square(Q, "Q"), "Q")
        self.c = as_array(c, "c")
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
    """½‖Ax − b‖².

    Parameters
    ----------
    A : matrix
        Dense, sparse, or a linear operator.
    b : array_like
    """

    A: LinearMap
    b: Array

    def __init__(self, A: Any, b: Any = 0.0) -> None:
        self.A = as_matrix(A, "A")
        self.b = as_array(b, "b")
        one_per_row(self.b, "b", self.A, "A")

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
