"""One exponent, swept: with λβ constant, the error falls like 1/β."""

import numpy as np

import discrete
import dynbep

problem = dynbep.catalog.line()
powers = np.linspace(0.3, 0.8, 11)
schemes = [discrete.FBF(dynbep.Schedule("0.9/n^b", b=b), dynbep.Schedule("n^b", b=b)) for b in powers]
runs = dynbep.sweep(problem, schemes, until=1e5)
dynbep.plot(runs, "exponent_sweep.png", show="error", color_by={"b in β = nᵇ": powers})
rates = [dynbep.rate(run.t, dynbep.measure(problem, run, "error")) for run in runs]
print("b:   ", powers.round(2), "\nrate:", np.round(rates, 2))
