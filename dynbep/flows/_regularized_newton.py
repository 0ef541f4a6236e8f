from typing import TYPE_CHECKING, ClassVar

from jax import Array

from .._method.descent import Descent
from .._method.flow import Flow
from .._method.levels import Levels
from .._method.method import Penalized
from .._method.theorem import Theorem

if TYPE_CHECKING:
    from .. import Facts


class RegularizedNewton(Penalized, Flow):
    """The regularised Newton flow ẋ + v̇ + v = 0 with v ∈ λ(A^g + βB + N_K)x, for any monotone levels.

        x = J^{βf+g}_λ(z),    ż = x − z

    The start is z, which is saved as y. Explicit Euler at h = 1 is `ProxPenalization` without inertia. From
    Attouch and Svaiter, "A continuous dynamical Newton-like approach to solving monotone inclusions". The
    bilevel form is proved in the manual.

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 1/(S·n^0.75) and λβ = 10/L. One that is left out follows from the other.
    """

    default_step: ClassVar[str] = "1/(S*n^0.75)"

    default_product: ClassVar[str] = "10/L"
    requires: ClassVar[tuple[str, ...]] = ("monotone",)

    def field(self, levels: Levels, t: Array, x: Array) -> Array:
        return levels.combined(lower=self.penalty(t)).displacement(x, 0.0, self.step(t))

    def reported(self, levels: Levels, t: Array, state: Array) -> Array:
        return levels.combined(lower=self.penalty(t)).resolvent(state, self.step(t))

    def auxiliary(self, levels: Levels, t: Array, x: Array) -> Array:
        return x

    def descent(self, facts: "Facts") -> Descent:
        """Its inequality in the manual's proofs, with constants from `facts`."""
        pull = 2 * facts.upper.modulus * self.step
        return Descent.of(facts.strongly_monotone, self.penalty, 2.0, pull, from_auxiliary=True)

    def theorems(self, facts: "Facts") -> list[Theorem]:
        return facts.by_descent("Regularized Newton", facts.strongly_monotone, self.step, self.penalty)
