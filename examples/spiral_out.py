"""Why gradient steps spiral out on a game, though their flow of order 1 only circles."""

import numpy as np

import dynbep
from dynbep import bifunctions, flow_of

game = dynbep.EquilibriumProblem(bifunctions.Affine([[0, 1], [-1, 0]]), start=[1, 0])


class Gradient(dynbep.Scheme):
    solves = "equilibrium"

    def update(self, levels, state, n):
        return state.x - 0.2 * levels.lower.operator(state.x)


times = np.linspace(0, 60, 400)
runs = {
    "gradient steps": dynbep.iterate(game, Gradient(), steps=60, save="all"),
    "flow of order 1": dynbep.simulate(game, flow_of(Gradient(), 1), until=60, save=times),
    "flow of order 2": dynbep.simulate(game, flow_of(Gradient(), 2), until=60, save=times),
}
dynbep.plot(runs, "spiral_out.png", show={"Paths": "phase", "Distance from the equilibrium": "error"})
for name, run in runs.items():
    print(f"{name}: the radius grows to {np.linalg.norm(run.final):.4f}")
print(f"The second order predicts exp(0.2² · 60/2) = {np.exp(1.2):.4f}.")
