from typing import ClassVar

from jax import Array

from dynbep import Facts, Flow, Levels, Penalized, Schedule, Scheme, State, Theorem, flows, parameter

from ._hypotheses import below_a_third
from ._inertia import extrapolate, is_zero


class InertialForwardBackward(Penalized, Scheme):
    """A forward step on the lower level and a backward step on the upper one.

        x⁺ = J^g_λ(x + α(x − x⁻) − λβBx)

    B must be cocoercive. At α = 0 this is explicit Euler on `flows.ForwardBackward`.

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 1/(G·n^0.75) and λβ = 0.9/L. One that is left out follows from the other.
    inertia : number, str or callable
        α, by default 0.1.
    """

    inertia: Schedule = parameter(0.1, "a number")
    requires: ClassVar[tuple[str, ...]] = ("smooth", "cocoercive")
    stability_limit: ClassVar[float | None] = 1.0

    def update(self, levels: Levels, state: State, n: Array) -> Array:
        step = self.step(n)
        push = step * self.penalty(n) * levels.lower.operator(state.x)
        return levels.upper.resolvent(extrapolate(state, self.inertia(n)) - push, step)

    def own_flow(self) -> Flow | None:
        return flows.ForwardBackward(self.step, self.penalty) if is_zero(self.inertia) else None

    def theorems(self, facts: Facts) -> list[Theorem]:
        hypotheses = [
            *facts.monotone,
            facts.lower.cocoercive,
            below_a_third(facts, self.inertia),
            facts.stable(
                "λβ/(1 − 3α)", self.step * self.penalty / (1 - 3 * self.inertia), 2.0, cocoercive=True
            ),
            facts.geometric(self.step, self.penalty),
            *facts.square_summable("λ", self.step),
        ]
        remark = (
            "Its abstract has the conclusions. The bound on λβ is rederived, and the paper has no domain K."
        )
        return facts.averages_and_iterates("Boţ and Nguyen", hypotheses, remark=remark)
