"""Sums and positive multiples, which functions and bifunctions share."""

import abc
import functools
import operator
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp

from .._base.arguments import as_positive, common_dim
from .._base.arrays import Array, ArrayLike, Scalar
from .._operators.calls import Written, written
from .._operators.parts import Parts


class Combinable(Written):
    # NumPy then leaves `number * self` to `__rmul__`, and does not make an array of objects.
    __array_ufunc__ = None

    @property
    def dim(self) -> int | None:
        """The dimension, or None if the data fit any."""
        return None

    @abc.abstractmethod
    def _parts(self) -> Parts:
        """The operator, in normal form."""

    @classmethod
    @abc.abstractmethod
    def _sum_class(cls) -> Any: ...

    def _terms(self) -> tuple[tuple[Scalar, Self], ...]:
        return ((1.0, self),)

    def __add__(self, other: "Combinable | int") -> Self:
        if isinstance(other, int) and other == 0:  # what the built-in `sum` starts from
            return self
        if not isinstance(other, Combinable) or other._sum_class() is not self._sum_class():
            return NotImplemented
        common_dim(**{"the left term": self.dim, "the right term": other.dim})
        return self._sum_class()(self._terms() + other._terms())

    __radd__ = __add__

    def __mul__(self, factor: ArrayLike) -> Self:
        factor = as_positive(factor, "factor")
        return self._sum_class()(tuple((factor * weight, term) for weight, term in self._terms()))

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> Self:
        return self * (1 / as_positive(divisor, "divisor"))


class WeightedSum(Combinable):
    terms: tuple[tuple[Scalar, Any], ...]

    @property
    def dim(self) -> int | None:
        return next((term.dim for _, term in self.terms if term.dim is not None), None)

    def _terms(self) -> tuple[tuple[Scalar, Any], ...]:
        return self.terms

    def __repr__(self) -> str:
        return " + ".join(f"{written(weight)} * {term!r}".removeprefix("1 * ") for weight, term in self.terms)

    def _total(self, of: Callable[[Any], Scalar]) -> Array:
        return jnp.asarray(sum(weight * of(term) for weight, term in self.terms))

    def _total_parts(self, of: Callable[[Any], Parts]) -> Parts:
        return functools.reduce(operator.add, (of(term).scaled(weight) for weight, term in self.terms))

    def _parts(self) -> Parts:
        return self._total_parts(lambda term: term._parts())
