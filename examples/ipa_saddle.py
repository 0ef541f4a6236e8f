"""Example 1 of Balhag, Mazgouri and Théra: the saddle u²(1 + v) on the unit square.

Agrees with the paper: the condition holds whenever Σλ/β < ∞, and IPA reaches (0, ½).
Does not: the paper's term p²λ/((1 + v)β) is right only for 0 ≤ p ≤ (1 + v)β. It is 0 for p < 0.
"""

import numpy as np

import discrete
import dynbep

problem = dynbep.catalog.quadratic_saddle()
n = np.arange(1.0, 1e6)
for p in (1, -1, 10):
    report = dynbep.check_geometric_condition(problem, "1/n", "1+n", u=[0, 0.5], p=[p, 0], discrete=True)
    printed = np.sum(p**2 / n / (1.5 * (1 + n)))
    print(
        f"p = {p:>2}: the condition {report.verdict}. The sum is {report.total:.4f}, and the paper's {printed:.4f}."
    )

print(dynbep.iterate(problem, discrete.ProxPenalization("1/n", "1+n", 0.1), start=[1, 1]))
