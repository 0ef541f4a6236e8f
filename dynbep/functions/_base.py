"""What every convex function offers."""

import abc

import jax.numpy as jnp
import numpy as np

from .._base.arguments import as_point, as_positive, common_dim
from .._base.arrays import Array, ArrayLike, Scalar
from .._inequalities import ascent
from .._jax.callables import refreshed
from .._jax.tiers import Tiered
from .._jax.tracing import require_plain
from .._linalg.spectra import Decomposition
from .._operators.parts import Parts, Term
from .._operators.resolvent import decompose, resolve, with_decomposition
from .._operators.traits import Composite
from ..sets._base import ConvexSet, checked
from ..sets._compound import as_domain
from ..sets._simple import Reals
from ._combination import Combinable, WeightedSum


class Function(Combinable):
    """A closed convex function. Functions add, and multiply by positive numbers."""

    def __call__(self, x: ArrayLike) -> Array:
        return self._value(jnp.asarray(as_point(x, "x", self.dim)))

    def prox(self, x: ArrayLike, step: ArrayLike, domain: ConvexSet | None = None) -> Array:
        """The minimiser of step·φ(y) + ½‖y − x‖² over the domain."""
        return public_resolvent(self, x, step, domain)

    def conjugate(self, p: ArrayLike) -> Scalar:
        """The supremum of ⟨p, x⟩ − φ(x), which may be infinite."""
        p = as_point(p, "p", self.dim)
        return refreshed(self, p.shape)._conjugate(p)

    def shifted(self, center: ArrayLike) -> "Function":
        """The function x ↦ φ(x − `center`). A number stands for a point with that value in every coordinate."""
        from ._shifted import Shifted  # it is built on this class

        return Shifted(self, center)

    @classmethod
    def _sum_class(cls) -> type["FunctionSum"]:
        return FunctionSum

    @abc.abstractmethod
    def _value(self, x: Array) -> Array: ...

    def _rise(self, x: Array, y: Array) -> Array:
        """φ(y) − φ(x), accurate also when the two points are close."""
        return self._value(y) - self._value(x)

    def _conjugate(self, p: Array) -> Scalar:
        require_plain("This conjugate", self, p)
        p = np.asarray(p)
        best = ascent.maximize(self._parts(), Reals(), p, np.zeros(len(p)), lambda y: p @ y - self._value(y))
        return np.float64(best.value)


class Proximable(Composite, Function):
    """φ(x) = h(C·x), which the solvers reach through a prox. A subclass writes `_outer` and `_outer_prox`."""

    @property
    def dim(self) -> int | None:
        """The dimension, or None if the data fit any."""
        return None if self._matrix is None else self._matrix.shape[1]

    def _parts(self) -> Parts:
        return Parts(terms=((1.0, Term(self)),))


def public_resolvent(owner: Combinable, x: ArrayLike, step: ArrayLike, domain: ConvexSet | None) -> Array:
    domain = as_domain(domain)
    x = as_point(x, "x", common_dim(data=owner.dim, domain=domain.dim))
    owner, domain = refreshed((owner, domain), x.shape)
    point = _resolvent(owner, decompose(owner, domain), domain, x, as_positive(step, "step"))
    return checked(point, "resolvent")


@Tiered
def _resolvent(
    owner: Combinable, decomposition: Decomposition | None, domain: ConvexSet, x: Array, step: Array
) -> Array:
    return resolve(with_decomposition(owner._parts(), decomposition), domain, x, step).point


class FunctionSum(WeightedSum, Function):
    def _value(self, x: Array) -> Array:
        return self._total(lambda term: term._value(x))

    def _rise(self, x: Array, y: Array) -> Array:
        return self._total(lambda term: term._rise(x, y))

    def _conjugate(self, p: Array) -> Scalar:
        if len(self.terms) > 1:
            return super()._conjugate(p)
        weight, term = self.terms[0]
        return weight * term._conjugate(p / weight)
