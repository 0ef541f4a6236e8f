"""Example 1 of Mittal, Gautam and Vetrivel: the saddle uv + u + v on the unit square.

Agrees with the paper: the saddle point is (0, 1), and the geometric condition can be met.
Does not: the paper asks for Σλβ < ∞. The terms vanish once β is large, so β → ∞ is enough, and a
summable λβ can stall a run short of the answer.
"""

import numpy as np

import discrete
import dynbep

problem = dynbep.catalog.bilinear_saddle()
print(dynbep.check_geometric_condition(problem, "0.5/n^0.75", "n^0.75", u=[0, 1], p=[3, -2], discrete=True))

methods = {
    "flow, λβ = 0.5": dynbep.flows.FBF("0.5/n^0.75", "n^0.75"),
    "scheme, λβ = 0.5": discrete.FBF("0.5/n^0.75", "n^0.75"),
    "scheme, Σλβ < ∞": discrete.FBF("0.5/n^3", "n"),
}
comparison = dynbep.compare(problem, methods, start=[1, 0], until=1000)
for name, result in comparison.results.items():
    print(f"{name}: ends at {np.round(result.trajectory.final, 6)}")
comparison.plot("fbf_saddle.png")
