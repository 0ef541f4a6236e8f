from types import SimpleNamespace
from typing import ClassVar

from jax import Array

from dynbep import Facts, Flow, Levels, Penalized, Schedule, Scheme, State, Theorem, flows, parameter
from dynbep.toolkit import Descent, Load, Slopes

from ._shared.hypotheses import below_a_third
from ._shared.inertia import extrapolate, inertial_descent, is_zero
from ._shared.named import TimeStep, discretizes


class InertialForwardBackward(Penalized, Scheme):
    """A forward step on the lower level and a backward step on the upper one.

        x⁺ = J^g_λ(x + α(x − x⁻) − λβBx)

    B must be 1/L-cocoercive, with λβL < 2(1 − 3α). At α = 0 this is explicit Euler on `flows.ForwardBackward`.

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 1/(S·n^0.75) and λβ = 0.9/L. One that is left out follows from the other.
    inertia : number, str or callable
        α, by default 0.1.
    """

    inertia: Schedule = parameter(0.1, "a number")
    default_step: ClassVar[str] = "1/(S*n^0.75)"
    requires: ClassVar[tuple[str, ...]] = ("smooth", "cocoercive")
    stability_limit: ClassVar[float | None] = 2.0

    def update(self, levels: Levels, state: State, n: Array) -> Array:
        step = self.step(n)
        push = step * self.penalty(n) * levels.lower.operator(state.x)
        return levels.upper.resolvent(extrapolate(state, self.inertia(n)) - push, step, self.penalty(n))

    def own_flow(self) -> Flow | None:
        return flows.ForwardBackward(self.step, self.penalty) if is_zero(self.inertia) else None

    def loads(self, at: SimpleNamespace, slopes: Slopes) -> list[Load]:
        sigma = at.step * at.penalty * slopes.cocoercive
        # A potential bears more inertia than the theorem for any cocoercive operator allows.
        factor = 2 if slopes.lower_is_potential else 6
        return [Load(f"λβL + {factor}|α|", sigma + factor * abs(at.inertia), 2.0)]

    def descent(self, facts: Facts) -> Descent:
        """Its inequality in the manual's proofs, with constants from `facts`."""
        sigma = self.step * self.penalty * facts.lower.cocoercive_slope
        return inertial_descent(
            facts,
            [facts.lower.cocoercive, facts.nonsmooth_term],
            self.step,
            self.penalty,
            self.inertia,
            sigma,
        )

    def theorems(self, facts: Facts) -> list[Theorem]:
        step = self.step
        penalty = self.penalty
        stable = facts.stable("λβ/(1 − 3α)", step * penalty / (1 - 3 * self.inertia), 2.0, cocoercive=True)
        published = [
            *facts.monotone,
            facts.lower.cocoercive,
            below_a_third(facts, self.inertia),
            stable,
            facts.geometric(step, penalty),
            *facts.square_summable("λ", step),
        ]
        remark = (
            "Its abstract has the conclusions. The bound on λβ is rederived, and the paper has no domain K."
        )
        return [
            *facts.by_descent(
                "Inertial forward-backward", [*self.descent(facts).hypotheses, stable], step, penalty
            ),
            *facts.averages_and_iterates("Boţ and Nguyen", published, remark=remark),
        ]


@discretizes(flows.ForwardBackward, "explicit")
def _along(flow: flows.ForwardBackward, step: TimeStep) -> Scheme | None:
    return InertialForwardBackward(flow.step, flow.penalty, Schedule(0.0)) if step.is_unit else None
