"""A new flow of second order, its Lyapunov function and its rate, beside its own discretization."""

import numpy as np

import discrete
import dynbep


class Damped(dynbep.Flow):
    """ẍ + γẋ + Bx + ε·A^g x = 0."""

    damping: dynbep.Schedule = dynbep.parameter(1.0)
    regularization: dynbep.Schedule = dynbep.parameter("1/n^0.75")
    second_order = True

    def initial(self, x):
        return x, 0 * x

    def field(self, levels, t, state):
        x, velocity = state
        force = levels.combined(upper=self.regularization(t)).operator(x)
        return velocity, -self.damping(t) * velocity - force


def energy(t, x, velocity):
    """φ + εψ + ½‖ẋ‖² falls, since ε does and ψ ≥ 0."""
    return (x.sum() - 4) ** 2 / 4 + np.sum((x - [4, 2]) ** 2) / 2 / (1 + t) ** 0.75 + velocity @ velocity / 2


problem, flow = dynbep.catalog.line(), Damped()
comparison = dynbep.compare(problem, {"flow": flow, "Euler": discrete.discretize(flow, "explicit", 0.25)})
comparison.plot("lyapunov.png", show={"Energy": energy, "Error": "error"}, slopes=[0.75])
path = comparison["flow"].trajectory
print(comparison)
print("The energy:", dynbep.rate(path.t, dynbep.measure(problem, path, energy)).message)
