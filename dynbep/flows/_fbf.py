from typing import TYPE_CHECKING, ClassVar

import numpy as np
from jax import Array

from .._method.descent import Descent
from .._method.levels import Levels
from .._method.theorem import Theorem
from ._shapes import Forward

if TYPE_CHECKING:
    from .. import Facts


class FBF(Forward):
    """The forward-backward-forward flow: y = J^g_λ(x − λβBx) and ẋ = y − x + λβ(Bx − By).

    B must be monotone and L-Lipschitz wherever x goes, with λβL < 1. From Mittal, Gautam and
    Vetrivel, "Forward-backward-forward dynamics for bilevel equilibrium problem".

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 1/(S·n^0.75) and λβ = 0.9/L. One that is left out follows from the other.
    """

    default_step: ClassVar[str] = "1/(S*n^0.75)"
    requires: ClassVar[tuple[str, ...]] = ("smooth",)
    stability_limit: ClassVar[float | None] = 1.0

    def field(self, levels: Levels, t: Array, x: Array) -> Array:
        move, c, Bx = self._displacement(levels, t, x)
        return move - c * levels.lower.operator_change(x, move, Bx)

    def descent(self, facts: "Facts") -> Descent:
        """Its inequality in the manual's proofs, with constants from `facts`."""
        kappa = 2 * (1 - self.step * self.penalty * facts.lipschitz)
        hypotheses = [*facts.strongly_monotone, *facts.lower.explicit, facts.nonsmooth_term]
        return Descent.of(hypotheses, self.penalty, kappa, 2 * facts.upper.modulus * self.step)

    def theorems(self, facts: "Facts") -> list[Theorem]:
        step = self.step
        penalty = self.penalty
        standing = [*facts.monotone, *facts.lower.explicit, facts.stable("λβ", step * penalty, 1.0)]
        geometric = facts.geometric(step, penalty)
        growing = facts.tends_to("β", penalty, np.inf)
        printed = Theorem(
            "FBF as printed (Mittal, Gautam and Vetrivel, Theorems 3 and 6)",
            [*standing, geometric, facts.stays_positive("λ", step), growing],
            "x → a solution",
            remark="These hypotheses cannot be met by any schedule: liminf λ > 0 and β → ∞ force λβ → ∞. "
            "The results below apply instead.",
            basis="checked",
        )
        strong = [*standing, facts.nonsmooth_term, facts.upper.strongly_monotone]
        return [
            *([printed] if facts.lipschitz else []),  # with L = 0 its bound on λβ says nothing
            facts.by_gap("FBF", strong, step, penalty),
            *facts.by_descent("FBF", strong, step, penalty),
        ]
