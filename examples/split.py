"""A split problem, by the method of Rattanaseeha and Khonchaliew and by its predecessor.

Agrees with the paper: its method finds the solution of least norm, and the older one some other solution.
Does not: its Steps 5 and 7 print g(·, y) where g(·, u) is meant. The problem here is ours.
"""

import numpy as np

import discrete
import dynbep

problem = dynbep.catalog.split_planes()
print("least-norm solution:", np.round(dynbep.solve(problem).x, 6))
for scheme in (discrete.SplitSubgradientExtragradient(), discrete.SplitExtragradient()):
    x = dynbep.iterate(problem, scheme).final
    print(
        f"{type(scheme).__name__}: {np.round(x, 4)}, with Σx = {x.sum():.4f} and x₁ − x₂ = {x[0] - x[1]:.4f}"
    )
