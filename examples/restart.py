"""Nesterov's flow, restarted whenever its speed begins to fall. It then converges linearly."""

import numpy as np

import dynbep

problem = dynbep.EquilibriumProblem(dynbep.bifunctions.Affine(np.diag([1, 0.2])), start=[1, 1])


class Nesterov(dynbep.Flow):
    solves, second_order = "equilibrium", True

    def initial(self, x):
        return x, 0 * x, 1.0

    def field(self, levels, t, state):
        x, v, clock = state
        return v, -3 / clock * v - levels.lower.operator(x), 1.0


class Restarted(Nesterov):
    def event(self, levels, t, state):
        return state[1] @ self.field(levels, t, state)[1]

    def after_event(self, levels, t, state):
        return self.initial(state[0])


times = np.linspace(0, 60, 600)
runs = {
    kind.__name__: dynbep.simulate(problem, kind(), until=60, save=times) for kind in (Nesterov, Restarted)
}
dynbep.plot(runs, "restart.png", show=["error", "speed"])
print("The restarts are at t =", runs["Restarted"].events.round(3))
