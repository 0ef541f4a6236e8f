from typing import TYPE_CHECKING, ClassVar

from jax import Array

from .._method.descent import Descent
from .._method.levels import Levels
from .._method.theorem import Theorem
from ._shapes import Forward

if TYPE_CHECKING:
    from .. import Facts


class ForwardBackward(Forward):
    """The forward-backward flow ẋ = J^g_λ(x − λβBx) − x, for a 1/L-cocoercive B with λβL < 4.

    From Boţ and Csetnek, "Approaching the solving of constrained variational inequalities via penalty
    term-based dynamical systems".

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 1/(S·n^0.75) and λβ = 0.9/L. One that is left out follows from the other.
    """

    default_step: ClassVar[str] = "1/(S*n^0.75)"
    requires: ClassVar[tuple[str, ...]] = ("smooth", "cocoercive")
    stability_limit: ClassVar[float | None] = 4.0

    def field(self, levels: Levels, t: Array, x: Array) -> Array:
        return self._displacement(levels, t, x)[0]

    def descent(self, facts: "Facts") -> Descent:
        """Its inequality in the manual's proofs, with constants from `facts`."""
        kappa = 2 - self.step * self.penalty * facts.lower.cocoercive_slope / 2
        hypotheses = [*facts.strongly_monotone, facts.lower.cocoercive, facts.nonsmooth_term]
        return Descent.of(hypotheses, self.penalty, kappa, 2 * facts.upper.modulus * self.step)

    def theorems(self, facts: "Facts") -> list[Theorem]:
        hypotheses = [
            *facts.monotone,
            facts.lower.cocoercive,
            facts.stable("λβ", self.step * self.penalty, 2.0, cocoercive=True),
            facts.geometric(self.step, self.penalty),
            *facts.square_summable("λ", self.step),
        ]
        stable = facts.stable("λβ", self.step * self.penalty, 4.0, cocoercive=True)
        return [
            *facts.by_descent(
                "Forward-backward", [*self.descent(facts).hypotheses, stable], self.step, self.penalty
            ),
            *facts.averages_and_iterates("Boţ and Csetnek", hypotheses, remark="The paper has no domain K."),
        ]
