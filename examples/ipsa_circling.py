"""A counterexample to Theorems 3.3 and 3.5 of the IPSA paper: their hypotheses hold, and x circles for ever."""

import numpy as np

import discrete
import dynbep
from dynbep import bifunctions

lower, rotation = np.diag([0, 0, 1]), [[0, 1, 0], [-1, 0, 0], [0, 0, 0]]
problem = dynbep.BilevelProblem(bifunctions.Affine(lower), bifunctions.Affine(rotation), start=[1, 0, 1])
scheme = discrete.ProximalSplitting("1/n^0.75", "n^0.75", inertia=0.1)
run = dynbep.iterate(problem, scheme, steps=100_000, save=2000)
run.plot("circling.png", show=["components", "phase"])
print(dynbep.check_hypotheses(problem, scheme))
print(f"The only solution is 0, and after 100,000 steps ‖x‖ = {np.linalg.norm(run.final):.3f}.")
