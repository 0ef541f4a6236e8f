"""A paper's numerical section: methods compared on a rotation and on least squares, in figures and tables."""

import numpy as np

import discrete
import dynbep
from dynbep import bifunctions, catalog, flows, functions, sets

random = np.random.default_rng(0)
A = random.normal(size=(8, 4)) @ random.normal(size=(4, 10))  # of rank 4, so that many points fit
levels = functions.LeastSquares(A, random.normal(size=8)), functions.SquaredDistance(random.normal(size=10))
fit = dynbep.BilevelProblem(*map(bifunctions.Potential, levels), sets.Box(-1, 1), title="Least squares")


def section(name, problem, names):
    """`discrete.METHODS` has each scheme under the name that its paper gives it."""
    methods = {"FBF": discrete.FBF()} | {each: discrete.METHODS[each]() for each in names}
    comparison = dynbep.compare(problem, methods)
    comparison.plot(f"{name}.png", slopes=[0.75], show="error")
    comparison.to_latex(f"{name}.tex")
    print(comparison)
    return comparison


rotation = section("rotation", catalog.skew_box(10), ["OGDA", "EAG", "EGM"])
# More than eight methods get a panel for each family.
least_squares = section(
    "least_squares", fit, ["OGDA", "aGRAAL", "IR-EG", "EAG", "BiG-SAM", "Bi-SG", "FBi-PG", "IPA"]
)

refinement = dynbep.refine(fit, flows.FBF(), "explicit")
refinement.plot("refinement.png")
print(refinement)
