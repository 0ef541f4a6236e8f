from typing import ClassVar

from jax import Array

from dynbep import Flow, Levels, Scheme, State, Step, flows
from dynbep._method.method import Penalized


class FBF(Penalized, Scheme):
    """The forward-backward-forward scheme, which is explicit Euler on `flows.FBF`.

        y = J^g_λ(x − λβBx),    x⁺ = y + λβ(Bx − By)

    B must be monotone and L-Lipschitz wherever x goes, with λβL < 1. From Mittal, Gautam and
    Vetrivel, "Forward-backward-forward dynamics for bilevel equilibrium problem".
    """

    _forward: ClassVar[bool] = True

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        step = self.step(n)
        c, Bx = step * self.penalty(n), levels.lower.operator(state.x)
        y = levels.upper.resolvent(state.x - c * Bx, step)
        return Step(y + c * (Bx - levels.lower.operator(y)), y)

    def own_flow(self) -> Flow:
        return flows.FBF(self.step, self.penalty)
