"""A noisy penalty flow beside a noisy scheme, and the rate of their mean square errors."""

import numpy as np

import discrete
import dynbep
from dynbep import bifunctions, flows, functions

upper = bifunctions.Potential(functions.SquaredDistance([1, 0]))
problem = dynbep.BilevelProblem(bifunctions.Affine(np.diag([1, 0])), upper, start=[0, 0])

# The scheme's forward steps, of length 0.9/n^0.75, pass on as much noise as the flow is given.
schedules = "1/n", "0.9*n^0.25"
runs = {
    "penalty flow": dynbep.sweep(problem, flows.Penalty(*schedules), noise="0.9/n^0.75", seeds=1000),
    "FBF scheme": dynbep.sweep(problem, discrete.FBF(*schedules), noise=1, seeds=1000),
}
dynbep.plot(runs, "noisy_penalty.png", summary="mean", slopes=[0.25])
squares = {name: dynbep.measure(problem, own, "error") ** 2 for name, own in runs.items()}
rates = {name: dynbep.rate(runs[name][0].times, each) for name, each in squares.items()}
for name, rate in rates.items():
    print(f"{name}: the mean square error falls like t^-{rate:.2f}, where theory has 0.5.")
