import math
from typing import ClassVar

from jax import Array

from dynbep import Facts, Flow, Levels, Penalized, Schedule, Scheme, State, Step, Theorem, flows, parameter

from ._shared.hypotheses import without_geometry
from ._shared.inertia import extrapolate, penalty_flow, proximal_schedules
from ._shared.named import TimeStep, discretizes


class ProximalSplitting(Penalized, Scheme):
    """The inertial proximal splitting algorithm (IPSA), for monotone levels, smooth or not.

        y = J^g_λ(x + α(x − x⁻)),    x⁺ = J^f_{λβ}(y)

    It is Lie splitting of `flows.HeavyBall`, or of `flows.Penalty` at α = 0. From Balhag, Mazgouri,
    Riahi and Théra, "An inertial proximal splitting algorithm for hierarchical bilevel equilibria in
    Hilbert spaces".

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 4/(S·n^0.75) and λβ = 4√n/L. One that is left out follows from the other.
    inertia : number, str or callable
        α, by default 0.1.
    """

    inertia: Schedule = parameter(0.1, "a number")
    # Splitting leaves an error of the order of the step, so it is shorter than IPA's.
    default_step: ClassVar[str] = "4/(S*n^0.75)"
    default_product: ClassVar[str] = "4*n^0.5/L"

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        step = self.step(n)
        y = levels.upper.resolvent(extrapolate(state, self.inertia(n)), step)
        return Step(levels.lower.resolvent(y, step * self.penalty(n)), y)

    def own_flow(self) -> Flow | None:
        return penalty_flow(self.step, self.penalty, self.inertia)

    def theorems(self, facts: Facts) -> list[Theorem]:
        step = self.step
        penalty = self.penalty
        limit = (math.sqrt(3) - 1) / 4
        claim = f"the inertia α is nondecreasing in [0, (√3 − 1)/4 = {limit:.4f})"
        standing = [*facts.monotone, facts.always(claim, self.inertia, 0.0, limit, nondecreasing=True)]
        weak = [
            facts.geometric(step, penalty),
            *facts.square_summable("λ", step),
            facts.stays_positive("λβ", step * penalty),
        ]
        circling = (
            "With a rotation as the upper level, all its hypotheses hold and x circles the solution for ever."
        )
        return [
            Theorem(
                "IPSA, Theorems 3.3 and 3.5",
                standing + weak,
                "x → a solution",
                "nothing",
                circling,
                basis="false",
            ),
            Theorem(
                "IPSA, Theorem 3.4",
                standing + without_geometry(facts, step, penalty),
                "x → the solution",
                basis="checked",
            ),
        ]


@discretizes(flows.Penalty, "splitting")
@discretizes(flows.HeavyBall, "splitting")
def _along(flow: flows.Penalty | flows.HeavyBall, step: TimeStep) -> Scheme:
    return ProximalSplitting(*proximal_schedules(flow, step))
