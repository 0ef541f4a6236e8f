from typing import ClassVar

from jax import Array

from dynbep import Flow, Levels, Schedule, Scheme, State, Step, parameter
from dynbep._method.method import Penalized

from ._inertia import extrapolate, penalty_flow


class ProximalSplitting(Penalized, Scheme):
    """The inertial proximal splitting algorithm (IPSA), for monotone levels, smooth or not.

        y = J^g_λ(x + α(x − x⁻)),    x⁺ = J^f_{λβ}(y)

    It is Lie splitting of `flows.HeavyBall`, or of `flows.Penalty` at α = 0. From Balhag, Mazgouri,
    Riahi and Théra, "An inertial proximal splitting algorithm for hierarchical bilevel equilibria in
    Hilbert spaces".
    """

    inertia: Schedule = parameter(0.1, "a number")
    # Splitting leaves an error of the order of the step, so it is shorter than IPA's.
    _default_step: ClassVar[str] = "4/(G*n^0.75)"
    _product: ClassVar[str] = "4*n^0.5/L"

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        step = self.step(n)
        y = levels.upper.resolvent(extrapolate(state, self.inertia(n)), step)
        return Step(levels.lower.resolvent(y, step * self.penalty(n)), y)

    def own_flow(self) -> Flow | None:
        return penalty_flow(self.step, self.penalty, self.inertia)
