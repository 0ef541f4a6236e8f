from typing import Any, ClassVar

import numpy as np

from .._method.levels import Levels
from .._method.theorem import Theorem
from .._numerics.arrays import Array
from ._shapes import Forward


class FBF(Forward):
    """The forward-backward-forward flow: y = J^g_λ(x − λβBx) and ẋ = y − x + λβ(Bx − By).

    B must be monotone and L-Lipschitz wherever x goes, with λβL < 1. From Mittal, Gautam and
    Vetrivel, "Forward-backward-forward dynamics for bilevel equilibrium problem".

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 1/(G·n^0.75) and λβ = 0.9/L. One that is left out follows from the other.
    """

    requires: ClassVar[tuple[str, ...]] = ("smooth",)
    stability_limit: ClassVar[float | None] = 1.0

    def field(self, levels: Levels, t: Array, x: Array) -> Array:
        move, c, Bx = self._displacement(levels, t, x)
        return move - c * levels.lower.operator_change(x, move, Bx)

    def theorems(self, facts: Any) -> list[Theorem]:
        step, penalty = self.step, self.penalty
        standing = [*facts.monotone, *facts.lower.explicit, facts.stable("λβ", step * penalty, 1.0)]
        geometric, strong = facts.geometric(step, penalty), facts.upper.strongly_monotone
        endless, growing = facts.sum_of("λ", step, finite=False), facts.tends_to("β", penalty, np.inf)
        printed = Theorem(
            "FBF as printed (Mittal, Gautam and Vetrivel, Theorems 3 and 6)",
            [*standing, geometric, facts.stays_positive("λ", step), growing],
            "x → a solution",
            remark="These hypotheses cannot be met by any schedule: liminf λ > 0 and β → ∞ force λβ → ∞. "
            "The results below apply instead.",
            basis="checked",
        )
        tracking = [*standing, strong, endless, growing, facts.tracks(step, penalty)]
        return [
            *([printed] if facts.lipschitz else []),  # with L = 0 its bound on λβ says nothing
            Theorem(
                "FBF, from the energy inequality",
                [*standing, geometric, strong, endless],
                "x → the solution",
                basis="proved",
            ),
            Theorem("FBF, by tracking the Tikhonov path", tracking, "x → the solution", basis="proved"),
        ]
