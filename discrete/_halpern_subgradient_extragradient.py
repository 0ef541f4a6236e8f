from typing import ClassVar

from jax import Array

from dynbep import Levels, Schedule, Scheme, State, Step, parameter

from ._extragradient_steps import subgradient_extragradient


class HalpernSubgradientExtragradient(Scheme):
    """Subgradient extragradient steps SE, anchored at the start.

        x⁺ = a·x₁ + (1 − a)·SE(x; λ)

    Under the assumptions of `Extragradient`, it finds the equilibrium nearest the start.
    """

    step: Schedule = parameter("0.7/C")
    anchor_weight: Schedule = parameter("1/(1+n)", "nonnegative")
    solves: ClassVar[str] = "equilibrium"

    def init(self, levels: Levels, x: Array) -> Array:
        return x

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        anchor, a = state.memory, self.anchor_weight(n)
        y, z = subgradient_extragradient(levels.lower, state.x, self.step(n))
        return Step(a * anchor + (1 - a) * z, y, anchor)

    def _pull(self, n: Array, upper_size: Array) -> Array:
        return self.anchor_weight(n)
