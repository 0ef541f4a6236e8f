from typing import ClassVar

from jax import Array

from dynbep import Facts, Flow, Levels, Penalized, Scheme, State, Step, Theorem, flows
from dynbep.toolkit import Descent

from ._shared.named import TimeStep, discretizes


class FBF(Penalized, Scheme):
    """The forward-backward-forward scheme, which is explicit Euler on `flows.FBF`.

        y = J^g_λ(x − λβBx),    x⁺ = y + λβ(Bx − By)

    B must be monotone and L-Lipschitz wherever x goes, with λβL < 1. From Mittal, Gautam and
    Vetrivel, "Forward-backward-forward dynamics for bilevel equilibrium problem".

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 1/(S·n^0.75) and λβ = 0.9/L. One that is left out follows from the other.
    """

    default_step: ClassVar[str] = "1/(S*n^0.75)"
    requires: ClassVar[tuple[str, ...]] = ("smooth",)
    stability_limit: ClassVar[float | None] = 1.0

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        step = self.step(n)
        c = step * self.penalty(n)
        Bx = levels.lower.operator(state.x)
        y = levels.upper.resolvent(state.x - c * Bx, step, self.penalty(n))
        return Step(y + c * (Bx - levels.lower.operator(y)), y)

    def own_flow(self) -> Flow:
        return flows.FBF(self.step, self.penalty)

    def descent(self, facts: Facts) -> Descent:
        """Its inequality in the manual's proofs, with constants from `facts`."""
        kappa = 1 - (self.step * self.penalty * facts.lipschitz) ** 2
        hypotheses = [*facts.strongly_monotone, *facts.lower.explicit, facts.nonsmooth_term]
        return Descent.of(hypotheses, self.penalty, kappa, 2 * facts.upper.modulus * self.step)

    def theorems(self, facts: Facts) -> list[Theorem]:
        hypotheses = [
            *facts.monotone,
            facts.upper.bounded_subgradients,
            *facts.lower.explicit,
            facts.nonsmooth_term,
            facts.stable("λβ", self.step * self.penalty, 1.0),
            facts.geometric(self.step, self.penalty),
            *facts.square_summable("λ", self.step),
        ]
        averages = Theorem(
            "FBF scheme, after Boţ and Csetnek",
            hypotheses,
            "the λ-weighted averages converge to a solution",
            guarantees="averages",
            remark="Their statement was not checked against its text, and has no domain K. This form rests on our "
            "energy inequality.",
            basis="proved",
        )
        return [*self.own_flow().theorems(facts), averages]


@discretizes(flows.FBF, "explicit")
def _along(flow: flows.FBF, step: TimeStep) -> Scheme | None:
    return FBF(flow.step, flow.penalty) if step.is_unit else None
