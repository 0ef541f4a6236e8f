"""Example 4.1 of Jolaoso, Aremu and Oyewole: an electricity market, by ISEMS, EGM and EML.

Agrees with the paper: ISEMS and EGM approach the market's equilibrium with its schedules.
Does not: its Table 3 has 28 to 140 iterations, with ISEMS the fastest. Here ISEMS and EGM take about as long
as each other, over ten thousand, and EML longer. It prints the price constant as both 378.4 and 387.4, and the
first is right. It gives no first step, inertia or target, so they are 1, ½ and 0. The bifunction is not
pseudomonotone, so its theorem does not cover this example.
"""

import numpy as np
from paper_rule import report

import discrete
import dynbep

problem = dynbep.catalog.cournot()
m, delta = "1/(n+1)", "n/(2*n+3)"
c1 = np.linalg.norm(problem.lower.P.entries - problem.lower.Q.entries, 2) / 2
schemes = {
    "ISEMS": discrete.InertialSubgradientExtragradient(1, m, delta, 0.5, "1/(n+1)^2", 0.26),
    "EGM": discrete.BilevelExtragradient(1 / (6 * c1), m, delta),
    "EML": discrete.LinesearchExtragradient(1 / 66, m, 1 / 80, 1.14, 0.25),
}
report(problem, schemes, 1e-4, 50_000, start=np.random.default_rng(0).uniform(size=6))
print(dynbep.check_hypotheses(problem, schemes["ISEMS"]).summary)
