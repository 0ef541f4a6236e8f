"""What every closed convex set offers."""

import abc
import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arguments import as_point
from .._base.arrays import Array, Scalar, norm
from .._inequalities import ascent, polyhedra
from .._inequalities.conic import balls
from .._jax.callables import refreshed
from .._jax.tracing import is_traced, under_transform
from .._operators import conic_forms as forms
from .._operators.calls import Written
from .._operators.constraints import Constraints
from .._operators.parts import Parts
from .._operators.resolvent import checked, resolve

# A vector that was scaled to lie on an edge misses it by less than this share.
_EDGE = 1e-12


class ConvexSet(Written):
    """A nonempty closed convex set."""

    @property
    @abc.abstractmethod
    def dim(self) -> int | None:
        """The dimension, or None if all the data are scalars, which fit any."""

    def project(self, x: Any) -> Array:
        """The point of the set nearest `x`."""
        x = as_point(x, "x", self.dim)
        region = refreshed(self, x.shape)
        x = x if under_transform() else np.asarray(x)
        if not (self._direct or under_transform()):
            nearest = polyhedra.project(region._constraints(len(x)), x)
            if nearest is not None:
                return jax.device_put(nearest)
        return checked(_project(region, x), "projection")

    def support(self, p: Any) -> Scalar:
        """The supremum of ⟨p, x⟩ over the set, which may be infinite."""
        p = as_point(p, "p", self.dim)
        return refreshed(self, p.shape)._support(p)

    def contains(self, x: Any, tol: float = 1e-9) -> Any:
        """Whether `x` is within tol·(1 + ‖x‖) of the set."""
        x = as_point(x, "x", self.dim)
        inside = norm(self.project(x) - x) <= tol * (1 + norm(x))
        return inside if is_traced(inside) else bool(inside)

    # The rest is for the solvers. `Domain`, in `_inner/protocols.py`, says what each member means.

    @abc.abstractmethod
    def _constraints(self, n: int) -> Constraints: ...

    @property
    def _direct(self) -> bool:
        return True

    @property
    def _whole_space(self) -> bool:
        return False

    @property
    def _bounds(self) -> tuple[Scalar, Scalar] | None:
        return None

    @property
    def _ball(self) -> tuple[Array, Array] | None:
        return None

    @property
    def _l1_ball(self) -> tuple[Array, Array] | None:
        return None

    def _conic_form(self, n: int) -> forms.ConicForm | None:
        return None if self._ball is None else forms.ball(n, *self._ball)

    def _price_order(self, n: int) -> np.ndarray:
        return np.arange(sum(rows.matrix.shape[0] for rows in self._constraints(n).rows))

    def _project(self, x: Array) -> Array:
        return resolve(Parts(), self, x, 1.0).point

    def _rounded_project(self, x: Array, mu: Scalar | None) -> Array:
        return self._project(x)

    def _support(self, p: Array) -> Scalar:
        if is_traced(self, p):
            raise TypeError(
                f"The support of a {type(self).__name__} needs a host solver, so it cannot be traced."
            )
        constraints = self._constraints(len(p))
        p = np.asarray(p)
        if not p.any():
            return np.float64(0.0)
        value = None
        if not constraints.curved:
            value = polyhedra.support(constraints, p)
        elif all(piece.region._ball is not None for piece in constraints.curved):
            value = balls.support(constraints, p)
        return np.float64(ascent.linear_supremum(self, p) if value is None else value)


@jax.jit
def _project(region: ConvexSet, x: Array) -> Array:
    return region._project(x)


def refuse_if_empty(constraints: Constraints, dim: int | None, arguments: str) -> None:
    """Raise if the set is proved empty. `arguments` names what the message blames."""
    if is_traced(constraints):
        return
    empty = bool(np.any(constraints.lower > constraints.upper))
    if not empty and dim is not None:
        has_ball = any(piece.region._ball is not None for piece in constraints.curved)
        empty = polyhedra.is_empty(constraints, dim) or (has_ball and balls.is_empty(constraints, dim))
    if empty:
        raise ValueError(f"The domain is empty: no point satisfies {arguments} together. Relax one of them.")


def intersect(pieces: Iterable[Constraints]) -> Constraints:
    return functools.reduce(lambda first, second: first & second, pieces, Constraints())


def infinite_unless(finite: Array, value: Scalar) -> Array:
    return jnp.where(finite, value, jnp.inf)


def at_most(value: Scalar, bound: Scalar) -> Array:
    """value ≤ bound in every entry, but for rounding. A conjugate is finite on a closed set, its edge included."""
    return jnp.all(value <= bound + _EDGE * jnp.abs(bound))
