"""Example 4.3 of Jolaoso, Aremu and Oyewole: a problem in L²(0, 1), by ISEMS, EGM and EML.

Agrees with the paper: EML stops after about 15 iterations, as in its Table 5.
Does not: EML is then nowhere near the answer. ISEMS and EGM take thousands of iterations, not 3 to 22, and
they too stop far from it. Its projection is misprinted. It gives no first step or inertia, so they are 1 and ½.
"""

import numpy as np
from paper_rule import report

import discrete
import dynbep

CASES = {
    "I": (lambda t: t**2 - 1, lambda t: np.exp(3 * t) / 3),
    "II": (lambda t: t * np.exp(-2 * t), lambda t: t**3 + 2 * t - 1),
    "III": (lambda t: t**2 / 2, lambda t: np.cos(2 * t)),
    "IV": (lambda t: (t**3 - 1) / 7, lambda t: np.exp(2 * t)),
}
space, m, delta = dynbep.L2(0, 1, 16), "1/sqrt(n+1)", "3*n/(5*n+7)"
schemes = {
    "ISEMS": discrete.InertialSubgradientExtragradient(1, m, delta, 0.5, "1/(n+1)", 0.38),
    "EGM": discrete.BilevelExtragradient(np.pi / 9, m, delta),
    "EML": discrete.LinesearchExtragradient(1 / 99, m, 1 / 8, 0.99, 0.45),
}
for case, (x0, x1) in CASES.items():
    print(f"Case {case}")
    problem = dynbep.catalog.l2_hyperplane(16, x0)
    report(problem, schemes, 1e-4, 20_000, previous=space.coordinates(x0), start=space.coordinates(x1))
