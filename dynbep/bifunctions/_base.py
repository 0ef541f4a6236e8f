"""What every bifunction offers.

See Blum and Oettli, "From optimization and variational inequalities to equilibrium problems", and for the resolvent,
Combettes and Hirstoaga, "Equilibrium programming in Hilbert spaces".
"""

import abc

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arguments import as_point, as_positive, common_dim
from .._base.arrays import Array, ArrayLike, Scalar
from .._jax.callables import refreshed
from .._jax.tiers import Tiered
from .._jax.tracing import require_plain
from .._operators.parts import Parts
from .._operators.resolvent import resolve
from ..functions._base import public_resolvent
from ..functions._combination import Combinable, WeightedSum
from ..sets._base import ConvexSet, checked
from ..sets._compound import as_domain
from ._gap import Gap


class Bifunction(Combinable):
    """f(x, y), convex in y with f(x, x) = 0. Bifunctions add, and multiply by positive numbers."""

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Array:
        x = as_point(x, "x", self.dim)
        return self._value(jnp.asarray(x), jnp.asarray(as_point(y, "y", len(x))))

    def operator(self, x: ArrayLike) -> Array:
        """An element of ∂₂f(x, x)."""
        return self._parts()(jnp.asarray(as_point(x, "x", self.dim)))

    def resolvent(self, x: ArrayLike, step: ArrayLike, domain: ConvexSet | None = None) -> Array:
        """The z in the domain with step·f(z, y) + ⟨z − x, y − z⟩ ≥ 0 for every y in it."""
        return public_resolvent(self, x, step, domain)

    def prox(self, at: ArrayLike, x: ArrayLike, step: ArrayLike, domain: ConvexSet | None = None) -> Array:
        """The minimiser of step·f(at, y) + ½‖y − x‖² over the domain."""
        domain = as_domain(domain)
        x = as_point(x, "x", common_dim(data=self.dim, domain=domain.dim))
        at = as_point(at, "at", len(x))
        step = as_positive(step, "step")
        return checked(_prox(*refreshed((self, domain), x.shape), at, x, step), "prox")

    def fitzpatrick(self, u: ArrayLike, q: ArrayLike, domain: ConvexSet | None = None) -> Scalar:
        """The supremum of ⟨q, y⟩ + f(y, u) over the domain, which may be infinite.

        Where f(·, u) need not be concave (`Operator`, `Nash`, `General`), this is the best of
        several climbs and rays, and so a lower bound unless it is infinite.
        """
        domain = as_domain(domain)
        u = as_point(u, "u", common_dim(data=self.dim, domain=domain.dim))
        q = as_point(q, "q", len(u))
        require_plain("A Fitzpatrick transform", self, domain, u, q)
        gap = Gap(*refreshed((self, domain), u.shape), np.asarray(u)).at(np.asarray(q))
        return np.float64(q @ u + gap.value)

    @classmethod
    def _sum_class(cls) -> type["BifunctionSum"]:
        return BifunctionSum

    @abc.abstractmethod
    def _value(self, x: Array, y: Array) -> Array: ...

    @abc.abstractmethod
    def _section(self, at: Array) -> Parts:
        """The subdifferential of y ↦ f(at, y)."""

    def _reversed(self, u: Array) -> Parts:
        """The subdifferential of y ↦ −f(y, u)."""
        return Parts.of_function(Bifunction._reversed_gradient, self, u)

    def _reversed_gradient(self, u: Array, y: Array) -> Array:
        return -jax.grad(self._value)(y, u)

    @abc.abstractmethod
    def _defect(self, w: Array, y: Array, z: Array) -> Scalar:
        """f(w, z) − f(w, y) − f(y, z), without cancellation."""

    def _accurate_value(self, x: Array, y: Array) -> Array:
        """f(x, y), with a small relative error also when the two points are close."""
        return self._value(x, y)

    @property
    def _concave(self) -> bool:
        """Whether f is known to be concave in its first argument."""
        return False

    @property
    def _doubted(self) -> bool:
        """Whether an affine part is known not to be monotone."""
        return False


@Tiered
def _prox(bifunction: Bifunction, domain: ConvexSet, at: Array, x: Array, step: Array) -> Array:
    return resolve(bifunction._section(at), domain, x, step).point


class BifunctionSum(WeightedSum, Bifunction):
    def _value(self, x: Array, y: Array) -> Array:
        return self._total(lambda term: term._value(x, y))

    def _accurate_value(self, x: Array, y: Array) -> Array:
        return self._total(lambda term: term._accurate_value(x, y))

    def _section(self, at: Array) -> Parts:
        return self._total_parts(lambda term: term._section(at))

    def _reversed(self, u: Array) -> Parts:
        return self._total_parts(lambda term: term._reversed(u))

    def _defect(self, w: Array, y: Array, z: Array) -> Scalar:
        return self._total(lambda term: term._defect(w, y, z))

    @property
    def _concave(self) -> bool:
        return all(term._concave for _, term in self.terms)

    @property
    def _doubted(self) -> bool:
        return any(term._doubted for _, term in self.terms)
