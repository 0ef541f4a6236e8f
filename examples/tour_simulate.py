"""Tour 1: state a problem, and follow its flow and its scheme."""

import discrete
import dynbep
from dynbep import bifunctions, flows, functions, sets

problem = dynbep.BilevelProblem(
    lower=bifunctions.Potential(0.5 * functions.LeastSquares([[1, 1]], [4])),  # x₁ + x₂ = 4
    upper=bifunctions.Potential(functions.SquaredDistance([4, 2])),  # the solution nearest (4, 2)
    domain=sets.Box(0, [4.5, 3.5]),
    start=[0.2, 2.6],
)
best = dynbep.solve(problem)
path = dynbep.simulate(problem, flows.FBF(), until=1e8)
run = dynbep.iterate(problem, discrete.FBF(), steps=100_000)
print(best, path, run, sep="\n")
path.plot("tour_simulate.png", answer=best.x)
