"""A paper's numerical section: every suitable method on a rotation and on least squares, in figures and tables."""

import warnings

import numpy as np

import discrete
import dynbep
from dynbep import bifunctions, catalog, flows, functions, sets

random = np.random.default_rng(0)
A = random.normal(size=(8, 4)) @ random.normal(size=(4, 10))
levels = functions.LeastSquares(A, random.normal(size=8)), functions.SquaredDistance(random.normal(size=10))
fit = dynbep.BilevelProblem(*map(bifunctions.Potential, levels), sets.Box(-1, 1), title="Least squares")


def suits(problem: dynbep.BilevelProblem, scheme: dynbep.Scheme) -> bool:
    with warnings.catch_warnings(action="error", category=dynbep.DynbepWarning):
        try:
            return dynbep.iterate(problem, scheme).ok
        except (dynbep.DynbepWarning, ValueError):
            return False


schemes = [cls() for cls in dict.fromkeys(discrete.METHODS.values()) if cls.solves == "bilevel"]
for name, problem, own_flows in (
    ("rotation", catalog.skew_box(10), [flows.FBF(), flows.FastOGDA()]),
    ("least_squares", fit, [flows.FBF(), flows.VanishingDamping(), flows.TRIGS()]),
):
    comparison = dynbep.compare(problem, own_flows + [each for each in schemes if suits(problem, each)])
    comparison.plot(f"{name}.png", show=["error", "speed"], slopes=[0.75, 1.5])
    comparison.to_latex(f"{name}.tex")
    print(comparison)

refinement = dynbep.refine(fit, flows.FBF(), "explicit")
refinement.plot("refinement.png")
print(refinement)
