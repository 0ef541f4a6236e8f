from typing import Any, ClassVar

from .._method.levels import Levels
from .._method.method import Flow, Penalized
from .._method.theorem import Theorem
from .._numerics.arrays import Array


class DouglasRachford(Penalized, Flow):
    """The Douglas–Rachford flow, for monotone levels, smooth or not.

        y = J^g_λ(z),    x = J^f_{λβ}(2y − z),    ż = x − y

    The start is z, and x is reported. After Csetnek, Malitsky and Tam, "Shadow Douglas–Rachford splitting for
    monotone inclusions". Letting β grow is our adaptation.

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 1/(G·n^0.75) and λβ = 10/L. One that is left out follows from the other.
    """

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

    def theorems(self, facts: Any) -> list[Theorem]:
        hypotheses = facts.selecting(self.step, self.penalty)
        return [Theorem("After Lions and Mercier", hypotheses, "x → the solution", basis="adaptation")]
