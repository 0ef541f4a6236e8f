from typing import ClassVar

from jax import Array

from dynbep import Levels, Schedule, Scheme, State, Step, parameter
from dynbep._numerics.arrays import norm

from ._extragradient_steps import extragradient
from ._inertia import capped, extrapolate


class SplitExtragradient(Scheme):
    """Inertial extragradient steps E on both halves of a split problem. With d = x − x⁻,

        w = x + min(τ, ε/‖d‖)·d,    z = E(w; λ),    v = E^h(Az; μ),    x⁺ = P_K(z + ηAᵀ(v − Az))

    Both bifunctions are pseudomonotone and of Lipschitz type, and η < 1/‖A‖². It finds some solution.
    """

    step: Schedule = parameter("0.7/C")
    second_step: Schedule = parameter("0.7/C2")
    coupling: Schedule = parameter("0.9/A^2")
    inertia: Schedule = parameter(0.3, "nonnegative")
    inertia_budget: Schedule = parameter("1/(1+n)^2", "nonnegative")
    solves: ClassVar[str] = "split"

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        w = extrapolate(
            state, capped(self.inertia(n), self.inertia_budget(n), norm(state.x - state.previous))
        )
        y, z = extragradient(levels.lower, w, self.step(n))
        Az = levels.matrix.mv(z)
        _, v = extragradient(levels.second, Az, self.second_step(n))
        return Step(levels.lower.project(z + self.coupling(n) * levels.matrix.rmv(v - Az)), y)
