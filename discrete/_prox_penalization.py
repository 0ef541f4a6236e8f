import math
from typing import ClassVar

from jax import Array

from dynbep import Facts, Flow, Levels, Penalized, Schedule, Scheme, State, Theorem, flows, parameter
from dynbep.toolkit import Descent

from ._shared.hypotheses import below_a_third, without_geometry
from ._shared.inertia import extrapolate, inertial_descent, penalty_flow, proximal_schedules
from ._shared.named import TimeStep, discretizes


class ProxPenalization(Penalized, Scheme):
    """The inertial proximal algorithm (IPA), for monotone levels, smooth or not.

        x⁺ = J^{βf+g}_λ(x + α(x − x⁻))

    It is implicit Euler on `flows.HeavyBall`, or on `flows.Penalty` at α = 0, where it is the method
    of Chbani and Riahi. From Balhag, Mazgouri and Théra, "Weak and strong convergence of an inertial
    proximal method for solving bilevel monotone equilibrium problems".

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 10/(S·n^0.75) and λβ = 10√n/L. One that is left out follows from the other.
    inertia : number, str or callable
        α, by default 0.1.
    """

    inertia: Schedule = parameter(0.1, "a number")
    # A long implicit step costs no accuracy, and moves an ill-conditioned upper level along.
    default_step: ClassVar[str] = "10/(S*n^0.75)"
    default_product: ClassVar[str] = "10*n^0.5/L"

    def update(self, levels: Levels, state: State, n: Array) -> Array:
        return levels.combined(lower=self.penalty(n)).resolvent(
            extrapolate(state, self.inertia(n)), self.step(n)
        )

    def own_flow(self) -> Flow | None:
        return penalty_flow(self.step, self.penalty, self.inertia)

    def descent(self, facts: Facts) -> Descent:
        """Its inequality in the manual's proofs, with constants from `facts`."""
        return inertial_descent(facts, [], self.step, self.penalty, self.inertia, 0.0)

    def theorems(self, facts: Facts) -> list[Theorem]:
        step = self.step
        penalty = self.penalty
        standing = [*facts.monotone, below_a_third(facts, self.inertia)]
        geometric = facts.geometric(step, penalty)
        weak = [geometric, facts.stays_positive("λ", step), facts.tends_to("β", penalty, math.inf)]
        strong = [geometric, facts.upper.strongly_monotone, facts.sum_of("λ", step, finite=False)]
        return [
            Theorem("IPA, Theorem 1", standing + weak, "x → a solution", basis="checked"),
            Theorem("IPA, Theorem 2", standing + strong, "x → the solution", basis="checked"),
            Theorem(
                "IPA, Theorem 3",
                standing + without_geometry(facts, step, penalty),
                "x → the solution",
                basis="checked",
            ),
        ]


@discretizes(flows.Penalty, "implicit")
@discretizes(flows.HeavyBall, "implicit")
def _along(flow: flows.Penalty | flows.HeavyBall, step: TimeStep) -> Scheme:
    return ProxPenalization(*proximal_schedules(flow, step))


@discretizes(flows.RegularizedNewton, "explicit")
def _along_newton(flow: flows.RegularizedNewton, step: TimeStep) -> Scheme | None:
    return ProxPenalization(flow.step, flow.penalty, Schedule(0.0)) if step.is_unit else None
