from typing import ClassVar

from jax import Array

from dynbep import Facts, Levels, Penalized, Scheme, State, Step, Theorem
from dynbep.toolkit import Descent


class ForwardReflectedBackward(Penalized, Scheme):
    """The forward-reflected-backward method, or optimistic gradient (OGDA), with one call of B a step.

        x⁺ = J^g_λ(x − cₙBx − cₙ₋₁(Bx − Bx⁻)),    c = λβ

    B must be monotone and Lipschitz, with cL < ½. From Malitsky and Tam, "A forward-backward splitting method
    for monotone inclusions without cocoercivity". Tongnoi gives it a penalty.

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 0.5/(S·n^0.75) and λβ = 0.45/L. One that is left out follows from the other.
    """

    default_step: ClassVar[str] = "0.5/(S*n^0.75)"
    default_product: ClassVar[str] = "0.45/L"
    requires: ClassVar[tuple[str, ...]] = ("smooth", "monotone")
    stability_limit: ClassVar[float | None] = 0.5

    def init(self, levels: Levels, x: Array) -> tuple[float, Array]:
        return 0.0, 0 * x

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        last_c, last_Bx = state.memory
        step = self.step(n)
        c = step * self.penalty(n)
        Bx = levels.lower.operator(state.x)
        x = levels.upper.resolvent(state.x - c * Bx - last_c * (Bx - last_Bx), step, self.penalty(n))
        return Step(x, None, (c, Bx))

    def descent(self, facts: Facts) -> Descent:
        """Its inequality in the manual's proofs, with constants from `facts`."""
        sigma = self.step * self.penalty * facts.lipschitz
        hypotheses = [*facts.strongly_monotone, facts.lower.lipschitz, facts.nonsmooth_term]
        pull = 2 * facts.upper.modulus * self.step
        return Descent.of(hypotheses, self.penalty, 1 - 4 * sigma**2, pull, spread=2**0.5, memory=2 * sigma)

    def theorems(self, facts: Facts) -> list[Theorem]:
        step = self.step
        penalty = self.penalty
        name = "Forward-reflected-backward"
        stable = facts.stable("λβ", step * penalty, 0.5)
        standing = [*self.descent(facts).hypotheses, stable]
        published = [
            *facts.monotone,
            facts.lower.lipschitz,
            stable,
            facts.geometric(step, penalty),
            *facts.square_summable("λ", step),
        ]
        remark = "Its abstract has the conclusions. It has no domain K."
        return [
            *facts.by_descent(name, standing, step, penalty),
            facts.by_gap(name, standing, step, penalty),
            *facts.averages_and_iterates("Tongnoi", published, remark=remark),
        ]
