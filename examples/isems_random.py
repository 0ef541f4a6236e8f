"""Example 4.2 of Jolaoso, Aremu and Oyewole: random quadratic bifunctions, by ISEMS, EGM and EML.

Agrees with the paper: all three reach 0.
Does not: its Table 4 has ISEMS stop after 8 iterations, against 108 and 46, and here it has no such lead. Its
upper level is monotone only with S and T swapped, and its μ = 1 is then outside its theorem. It gives no first
step or inertia, so they are 1 and ½. Set SIZES to (5, 10, 30, 50) for all its cases.
"""

import warnings

import numpy as np
from paper_rule import report

import discrete
import dynbep

SIZES = (5,)

for n in SIZES:
    problem = dynbep.catalog.random_quadratic(n)
    c1 = np.linalg.norm(problem.lower.P.entries - problem.lower.Q.entries, 2) / 2
    slopes = np.linalg.eigvalsh(problem.upper.P.entries + problem.upper.Q.entries)
    for mu in (1.0, slopes[0] / slopes[-1] ** 2):  # the theorem needs μ below twice the second
        m, delta = f"{mu}/sqrt(n+1)", "5*n/(15*n+2)"
        schemes = {
            "ISEMS": discrete.InertialSubgradientExtragradient(1, m, delta, 0.5, "1/(3*n+1)", 0.26),
            "EGM": discrete.BilevelExtragradient(1 / (2 * c1), m, delta),
            "EML": discrete.LinesearchExtragradient(1 / 8, m, 1 / 4, 0.099, 0.35),
        }
        print(f"n = {n}, μ = {mu:.2g}")
        # At the paper's μ the upper steps are too long, which the runs would warn of.
        with warnings.catch_warnings(action="ignore", category=dynbep.DynbepWarning):
            report(problem, schemes, 1e-6, 5000)
