"""φ(x − center). Each part of φ's normal form is moved, so it keeps its fast paths."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from .._base.arguments import as_array, common_dim, flattened, length_of
from .._base.arrays import Array, ArrayLike, Scalar, namespace
from .._linalg.linear import Gram, LinearMap
from .._linalg.measuring import measured
from .._operators.calls import written
from .._operators.conic_forms import ConicForm
from .._operators.parts import Parts, Term, host_of
from .._operators.traits import Composite, DualForm
from ._base import Function


def _product(matrix: LinearMap, center: Array) -> Array:
    vector = center * namespace(center).ones(matrix.shape[1])
    return measured(
        matrix,
        center,
        on_host=lambda: np.asarray(host_of(matrix) @ np.asarray(vector)),
        traced=lambda: matrix.mv(vector),
    )


def _moved(function: Callable[[Array], Array], center: Array, x: Array) -> Array:
    return function(x - center)


class _ShiftedTerm(Composite):
    """h(s − shift)."""

    inner: Composite
    shift: Array

    _matrix = property(lambda self: self.inner._matrix)
    _separable = property(lambda self: self.inner._separable)
    _direct = property(lambda self: self.inner._direct)
    _slope = property(lambda self: self.inner._slope)
    _jump = property(lambda self: self.inner._jump)
    _strictly_convex = property(lambda self: self.inner._strictly_convex)

    @property
    def _dual(self) -> DualForm | None:
        form = self.inner._dual
        return form and form._replace(shift=form.shift + self.shift)

    def _outer(self, s: Array) -> Array:
        return self.inner._outer(s - self.shift)

    def _outer_prox(self, v: Array, weight: Scalar, mu: Scalar | None) -> Array:
        return self.shift + self.inner._outer_prox(v - self.shift, weight, mu)

    def _outer_gradient(self, s: Array) -> Array:
        return self.inner._outer_gradient(s - self.shift)

    def _groups(self, count: int) -> np.ndarray | None:
        return self.inner._groups(count)

    def _conic_form(self, count: int) -> ConicForm | None:
        form = self.inner._conic_form(count)
        if form is None:
            return None
        shift = np.r_[np.broadcast_to(self.shift, count), np.zeros(len(form.cost))]
        return form._replace(constant=form.constant - form.matrix @ shift)


class Shifted(Function):
    function: Function
    center: Array

    def __init__(self, function: Function, center: ArrayLike) -> None:
        self.function = function
        self.center = as_array(flattened(center), "center")
        common_dim(**{"the function": function.dim, "center": length_of(self.center)})
        if function._parts().floor is not None:
            raise ValueError(
                f"{function!r} is infinite below 0, and cannot be shifted. Shift the rest of the problem instead."
            )

    def __repr__(self) -> str:
        inner = (
            f"({self.function!r})"
            if len(self.function._terms()) > 1 or "*" in repr(self.function)
            else repr(self.function)
        )
        return f"{inner}.shifted({written(self.center)})"

    @property
    def dim(self) -> int | None:
        return self.function.dim or length_of(self.center)

    def _value(self, x: Array) -> Array:
        return self.function._value(x - self.center)

    def _rise(self, x: Array, y: Array) -> Array:
        return self.function._rise(x - self.center, y - self.center)

    def _conjugate(self, p: Array) -> Scalar:
        return self.function._conjugate(p) + jnp.sum(p * self.center)

    def _parts(self) -> Parts:
        parts, center = self.function._parts(), self.center
        moved = Parts(diagonal=parts.diagonal, offset=parts.offset)
        if parts.diagonal is not None:
            moved += Parts(offset=-parts.diagonal * center)
        for weight, matrix in parts.linear:
            if isinstance(matrix, Gram):  # so that the small residual is still formed first
                moved += Parts(
                    linear=((weight, Gram(matrix.factor, matrix.target + _product(matrix.factor, center))),)
                )
            else:
                moved += Parts(linear=((weight, matrix),), offset=-weight * _product(matrix, center))
        for weight, each in parts.nonlinear:
            moved += Parts.of_function(_moved, each.function, center, lipschitz=each.lipschitz).scaled(weight)  # type: ignore[arg-type]
        for weight, term in parts.terms:
            inner = term.function
            shift = center if inner._matrix is None else _product(inner._matrix, center)
            moved += Parts(terms=((weight, Term(_ShiftedTerm(inner, shift))),))
        return moved
