"""What every closed convex set offers."""

import abc

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arguments import as_point
from .._base.arrays import Array, ArrayLike, Flag, Scalar, norm
from .._base.outcomes import SolverError
from .._inequalities import ascent, polyhedra
from .._inequalities.conic import balls
from .._jax.callables import refreshed
from .._jax.tiers import Tiered
from .._jax.tracing import is_traced, require_plain, under_transform
from .._operators.constraints import Constraints, Curved
from .._operators.parts import Parts
from .._operators.traits import Domain

# A vector that was scaled to lie on an edge misses it by less than this share.
_EDGE = 1e-12


class ConvexSet(Domain):
    """A nonempty closed convex set."""

    @property
    @abc.abstractmethod
    def dim(self) -> int | None:
        """The dimension, or None if all the data are scalars, which fit any."""

    def project(self, x: ArrayLike) -> Array:
        """The point of the set nearest `x`."""
        x = as_point(x, "x", self.dim)
        region = refreshed(self, x.shape)
        if not (self._direct or under_transform()):
            nearest = polyhedra.project(region._constraints(len(x)), np.asarray(x))
            if nearest is not None:
                return jax.device_put(nearest)
        return checked(_project(region, x), "projection")

    def support(self, p: ArrayLike) -> Scalar:
        """The supremum of ⟨p, x⟩ over the set, which may be infinite."""
        p = as_point(p, "p", self.dim)
        return refreshed(self, p.shape)._support(p)

    def contains(self, x: ArrayLike, tol: float = 1e-9) -> Flag:
        """Whether `x` is within tol·(1 + ‖x‖) of the set."""
        x = as_point(x, "x", self.dim)
        inside = norm(self.project(x) - x) <= tol * (1 + norm(x))
        return inside if is_traced(inside) else bool(inside)

    def _constraints(self, n: int) -> Constraints:
        return Constraints(curved=(Curved(self),))

    def _support(self, p: Array) -> Scalar:
        require_plain(f"The support of a {type(self).__name__}", self, p)
        constraints = self._constraints(len(p))
        p = np.asarray(p)
        if not p.any():
            return np.float64(0.0)
        if exact := polyhedra.maximum(Parts(), constraints, p, p.dot):
            return np.float64(exact[0])
        only_balls = constraints.curved and all(
            piece.region._ball is not None for piece in constraints.curved
        )
        if only_balls and (value := balls.support(constraints, p)) is not None:
            return np.float64(value)
        return np.float64(ascent.maximize(Parts(), self, p, np.zeros(len(p)), p.dot).value)


@Tiered
def _project(region: ConvexSet, x: Array) -> Array:
    return region._project(x)


def checked(point: Array, what: str) -> Array:
    """Raise if an inner solve failed. Under a trace its NaN is the report."""
    if not is_traced(point) and np.isnan(point).any():
        raise SolverError(
            f"The inner solver for this {what} did not pass its residual test. Check that the operator is "
            "monotone, continuous and finite on the domain, and that the domain is not empty."
        )
    return jnp.asarray(point)


def refuse_if_empty(region: ConvexSet, arguments: str) -> None:
    """Raise if the set is proved empty. `arguments` names what the message blames."""
    dim = region.dim
    constraints = region._constraints(dim or 1)
    if is_traced(constraints):
        return
    are_balls = [piece.region._ball is not None for piece in constraints.curved]
    empty = bool(np.any(constraints.lower > constraints.upper))
    if not empty and dim is not None:
        empty = polyhedra.is_empty(constraints, dim) or (any(are_balls) and balls.is_empty(constraints, dim))
    if empty:
        raise ValueError(f"The domain is empty: no point satisfies {arguments} together. Relax one of them.")
    # Of a curved set other than a ball, only a projection can show that it meets the others.
    if not all(are_balls) and dim is not None and not under_transform():
        try:
            region.project(np.zeros(dim))
        except SolverError:
            fault = f"The domain seems empty: no point was found in {arguments}. Relax one of them."
            raise ValueError(fault) from None


def infinite_unless(finite: Array, value: Scalar) -> Array:
    return jnp.where(finite, value, jnp.inf)


def at_most(value: Scalar, bound: Scalar) -> Array:
    """value ≤ bound in every entry, but for rounding. A conjugate is finite on a closed set, its edge included."""
    return jnp.all(value <= bound + _EDGE * jnp.abs(bound))
