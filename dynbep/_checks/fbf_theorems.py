"""What is proved about FBF, for the flow and the scheme alike."""

from typing import Any

import numpy as np

from ..flows._flows import FBF
from .facts import Facts, Theorem, ends_below, stays_positive, tends_to, theorems_for, tracks


@theorems_for(FBF)
def fbf_theorems(method: Any, facts: Facts) -> list[Theorem]:
    step, penalty = method.step, method.penalty
    bound = 1 / float(facts.constants.lipschitz.value) if facts.constants.lipschitz.value else np.inf
    standing = [facts.solvable, facts.lower.monotone, facts.lower.lipschitz, facts.upper.monotone]
    standing.append(ends_below("λβ", step * penalty, bound, f"1/L = {bound:.6g}"))
    geometric, strong = facts.geometric(step, penalty), facts.upper.strongly_monotone
    endless, growing = facts.sum_of("λ", step, finite=False), tends_to("β", penalty, np.inf)
    theorems = [
        Theorem(
            "FBF as printed (Mittal, Gautam and Vetrivel, Theorems 3 and 6)",
            [*standing, geometric, stays_positive("λ", step), growing],
            "x → a solution",
            remark="These hypotheses cannot be met by any schedule: liminf λ > 0 and β → ∞ force λβ → ∞. "
            "The results below apply instead.",
        ),
        Theorem(
            "FBF, from the energy inequality", [*standing, geometric, strong, endless], "x → the solution"
        ),
        Theorem(
            "FBF, by tracking the Tikhonov path",
            [*standing, strong, endless, growing, tracks(step, penalty)],
            "x → the solution",
        ),
    ]
    if bound == np.inf:
        del theorems[0]  # with L = 0 the printed bound on λβ says nothing
    if facts.discrete:
        theorems.append(
            Theorem(
                "FBF scheme, after Boţ and Csetnek",
                [*standing, geometric, endless, facts.sum_of("λ²", step**2, finite=True)],
                "the λ-weighted averages converge to a solution",
                guarantees="averages",
                remark="These hypotheses have not been checked against the text of arXiv:1306.0352.",
            )
        )
    return theorems
