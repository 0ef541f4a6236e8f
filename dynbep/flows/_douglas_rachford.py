from typing import TYPE_CHECKING, ClassVar

from jax import Array

from .._method.descent import Descent
from .._method.flow import Flow
from .._method.levels import Levels
from .._method.method import Penalized
from .._method.theorem import Theorem
from .._schedules.schedule import Schedule

if TYPE_CHECKING:
    from .. import Facts


class DouglasRachford(Penalized, Flow):
    """The Douglas–Rachford flow, for monotone levels, smooth or not.

        y = J^g_λ(z),    x = J^f_{λβ}(2y − z),    ż = x − y

    The start is z, and x is reported. After Csetnek, Malitsky and Tam, "Shadow Douglas–Rachford splitting for
    monotone inclusions". Letting β grow is proved in the manual for the whole space. With a domain it is our
    adaptation.

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 1/(S·n^0.75) and λβ = 10/L. One that is left out follows from the other.
    """

    default_step: ClassVar[str] = "1/(S*n^0.75)"

    default_product: ClassVar[str] = "10/L"
    requires: ClassVar[tuple[str, ...]] = ("monotone",)

    def _moves(self, levels: Levels, t: Array, z: Array) -> tuple[Array, Array]:
        """y − z and x − y, which are formed without cancellation."""
        step = self.step(t)
        to_y = levels.upper.displacement(z, 0.0, step)
        return to_y, levels.lower.displacement(z + to_y, to_y, step * self.penalty(t))

    def field(self, levels: Levels, t: Array, x: Array) -> Array:
        return self._moves(levels, t, x)[1]

    def reported(self, levels: Levels, t: Array, state: Array) -> Array:
        return state + sum(self._moves(levels, t, state))

    def auxiliary(self, levels: Levels, t: Array, x: Array) -> Array:
        return levels.upper.resolvent(x, self.step(t))

    def descent(self, facts: "Facts") -> Descent:
        """Its inequality in the manual's proofs, with constants from `facts`."""
        stretch = 1 + self.step * facts.constant("G")
        return Descent(
            hypotheses=[*facts.strongly_monotone, facts.unconstrained, facts.upper.lipschitz],
            penalty=self.penalty,
            rate=2 * facts.upper.modulus * self.step / stretch**2,
            stretch=stretch,
            slip=1.0,
            step=self.step,
            from_auxiliary=True,
        )

    def theorems(self, facts: "Facts") -> list[Theorem]:
        standing = [*self.descent(facts).hypotheses, facts.changes_slowly("λ′/λ", self.step, Schedule(1.0))]
        adapted = facts.selecting(self.step, self.penalty)
        return [
            facts.by_tracking("Douglas–Rachford", standing, self.step, self.penalty),
            Theorem("After Lions and Mercier", adapted, "x → the solution", basis="adaptation"),
        ]
