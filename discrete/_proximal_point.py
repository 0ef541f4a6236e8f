from typing import ClassVar

from jax import Array

from dynbep import Facts, Levels, Schedule, Scheme, State, Theorem, parameter

from ._shared.hypotheses import below_a_third
from ._shared.inertia import extrapolate


class ProximalPoint(Scheme):
    """The proximal point method (PPM), with the inertia of Alvarez and Attouch.

        x⁺ = J^f_λ(x + α(x − x⁻))

    It finds some equilibrium of a monotone f, and selects none.

    Parameters
    ----------
    step : number, str or callable
        λ, by default 10/L.
    inertia : number, str or callable
        α, by default 0.
    """

    step: Schedule = parameter("10/L")
    inertia: Schedule = parameter(0.0, "a number")
    solves: ClassVar[str] = "equilibrium"

    def update(self, levels: Levels, state: State, n: Array) -> Array:
        return levels.lower.resolvent(extrapolate(state, self.inertia(n)), self.step(n))

    def theorems(self, facts: Facts) -> list[Theorem]:
        hypotheses = [
            facts.solvable,
            facts.lower.monotone,
            facts.stays_positive("λ", self.step),
            below_a_third(facts, self.inertia),
        ]
        name = "Inertial proximal point (Alvarez and Attouch)"
        return [Theorem(name, hypotheses, "x → some solution of the lower level", basis="proved")]
