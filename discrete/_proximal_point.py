from typing import ClassVar

from jax import Array

from dynbep import Levels, Schedule, Scheme, State, parameter

from ._inertia import extrapolate


class ProximalPoint(Scheme):
    """The proximal point method (PPM), with the inertia of Alvarez and Attouch.

        x⁺ = J^f_λ(x + α(x − x⁻))

    It finds some equilibrium of a monotone f, and selects none.
    """

    step: Schedule = parameter("10/L")
    inertia: Schedule = parameter(0.0, "a number")
    solves: ClassVar[str] = "equilibrium"

    def update(self, levels: Levels, state: State, n: Array) -> Array:
        return levels.lower.resolvent(extrapolate(state, self.inertia(n)), self.step(n))
