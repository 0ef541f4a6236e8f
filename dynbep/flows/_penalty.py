from typing import TYPE_CHECKING, ClassVar

import numpy as np
from jax import Array

from .._method.descent import Descent
from .._method.levels import Levels
from .._method.theorem import Theorem
from ._shapes import Inclusion

if TYPE_CHECKING:
    from .. import Facts


class Penalty(Inclusion):
    """The penalty flow ẋ + λ(A^g + βB + N_K)x ∋ 0, for monotone levels, smooth or not.

    With λ = a/n and g = ½‖x − x̄‖² it is the anchor, or Halpern, flow.

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 1/(S·n^0.75) and λβ = 0.9/L. One that is left out follows from the other.
    """

    default_step: ClassVar[str] = "1/(S*n^0.75)"

    def _smooth_field(self, levels: Levels, t: Array, x: Array) -> Array:
        return self._force(levels, t, x)

    def _resolvent(self, levels: Levels, t: Array, state: Array, h: Array) -> Array:
        return levels.combined(lower=self.penalty(t)).resolvent(state, h * self.step(t))

    def descent(self, facts: "Facts") -> Descent:
        """Its inequality in the manual's proofs, with constants from `facts`."""
        rate = 2 * facts.upper.modulus * self.step
        return Descent(hypotheses=facts.strongly_monotone, penalty=self.penalty, rate=rate)

    def theorems(self, facts: "Facts") -> list[Theorem]:
        step = self.step
        penalty = self.penalty
        standing = [*facts.monotone, facts.sum_of("λ", step, finite=False)]
        geometric = facts.geometric(step, penalty)
        growing = facts.tends_to("β", penalty, np.inf)
        multiscale = [*standing, facts.lower.potential, growing, geometric]
        paced = [
            facts.upper.potential,
            facts.nondecreasing("β", penalty),
            facts.tracks(step, penalty, bounded=True),
        ]
        # A penalty that rises to infinity has an inverse of bounded variation.
        regular = (
            facts.lower.potential
            if facts.lower.potential.verdict == "holds"
            else facts.nondecreasing("β", penalty)
        )
        return [
            facts.by_tracking("The penalty flow", facts.strongly_monotone, step, penalty),
            facts.by_gap("The penalty flow", facts.strongly_monotone, step, penalty),
            Theorem(
                "Cominetti, Peypouquet and Sorin",
                [*standing, facts.upper.squared_distance, growing, regular],
                "x → the solution",
            ),
            *facts.averages_and_iterates("Attouch and Czarnecki", multiscale),
            Theorem("Attouch and Czarnecki, for two potentials", [*multiscale, *paced], "x → a solution"),
            Theorem(
                "Attouch, Cabot and Czarnecki",
                [*standing, geometric],
                "the averages converge to a solution",
                "averages",
            ),
        ]
