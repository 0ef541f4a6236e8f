from typing import ClassVar

from jax import Array

from dynbep import Flow, Levels, Schedule, Scheme, State, flows, parameter
from dynbep._method.method import Penalized

from ._inertia import extrapolate, is_zero


class InertialForwardBackward(Penalized, Scheme):
    """A forward step on the lower level and a backward step on the upper one.

        x⁺ = J^g_λ(x + α(x − x⁻) − λβBx)

    B must be cocoercive. At α = 0 this is explicit Euler on `flows.ForwardBackward`.
    """

    inertia: Schedule = parameter(0.1, "a number")
    _forward: ClassVar[bool] = True

    def update(self, levels: Levels, state: State, n: Array) -> Array:
        step = self.step(n)
        push = step * self.penalty(n) * levels.lower.operator(state.x)
        return levels.upper.resolvent(extrapolate(state, self.inertia(n)) - push, step)

    def own_flow(self) -> Flow | None:
        return flows.ForwardBackward(self.step, self.penalty) if is_zero(self.inertia) else None
