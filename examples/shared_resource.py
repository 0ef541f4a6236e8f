"""Three firms share water and an emission cap. What is each worth as the cap is raised? The data are made up."""

import matplotlib.pyplot as plt
import numpy as np

import dynbep
from dynbep import bifunctions, sets

unit_costs, use = (1.0, 2.0, 3.0), np.array([[1.0, 1.0, 1.0], [3.0, 1.5, 0.5]])  # water, and emissions
losses = [lambda x, k=k: x[k] * (unit_costs[k] - (20 - x.sum())) for k in range(3)]
game, caps = bifunctions.Nash(losses, [1, 1, 1]), np.linspace(6, 26, 21)
found = [
    dynbep.solve(dynbep.EquilibriumProblem(game, sets.Polyhedron(use, [12, cap], lower=0))) for cap in caps
]
print(found[10])

figure, (left, right) = plt.subplots(1, 2, figsize=(7, 3), layout="constrained")
for axes in (left, right):
    axes.set_prop_cycle(color=["tab:blue", "tab:red", "black"], linestyle=["-", "--", ":"])
left.plot(caps, [each.x for each in found], label=["firm 1", "firm 2", "firm 3"])
right.plot(caps, [each.prices for each in found], label=["water", "emissions"])
for axes, quantity in ((left, "output"), (right, "price")):
    axes.set(xlabel="emission cap", ylabel=quantity)
    axes.legend()
figure.suptitle("A game with shared constraints")
figure.savefig("shared_resource.png", dpi=120)
