from typing import TYPE_CHECKING, ClassVar

from jax import Array

from .._base.arrays import ArrayLike, Scalar
from .._method.levels import Levels
from .._method.method import parameter
from .._method.theorem import Theorem
from .._schedules.schedule import Schedule
from ._shapes import Inertial

if TYPE_CHECKING:
    from .. import Facts


class FastOGDA(Inertial):
    """The fast optimistic gradient flow, for monotone levels.

        ẍ + (γ/n)ẋ + d/dt(Wx) + γ/(2n)·Wx = 0,    n = 1 + t

    W is λβB + λA^g, or x − J^{βf+g}_λ(x) with constraints or nonsmooth data. From Boţ, Csetnek and Nguyen,
    "Fast optimistic gradient descent ascent (OGDA) method in continuous and discrete time". The bilevel form
    is our adaptation.

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 5/(G·(n + 4)) and λβ = 1/L. One that is left out follows from the other.
    damping : number, str or callable
        γ, by default 10.
    velocity : array_like, optional
        ẋ at the start, by default 0.
    """

    damping: Schedule = parameter(10.0)
    velocity: ArrayLike | None = None
    default_step: ClassVar[str] = "5/(G*(n+4))"
    default_product: ClassVar[str] = "1/L"
    requires: ClassVar[tuple[str, ...]] = ("monotone", "upper_strong")

    def _coefficients(self, t: Array) -> tuple[Scalar, Scalar, Scalar]:
        friction = self.damping(t) / (1 + t)
        return friction, 1.0, friction / 2

    def _residual(self, levels: Levels, t: Array, x: Array) -> Array:
        if levels.is_smooth:
            return super()._residual(levels, t, x)
        return -levels.combined(lower=self.penalty(t)).displacement(x, 0.0, self.step(t))

    def theorems(self, facts: "Facts") -> list[Theorem]:
        hypotheses = [
            *facts.selecting(self.step, self.penalty),
            facts.ends_below("2/γ", 2 / self.damping, 1.0),
        ]
        return [Theorem("After Boţ, Csetnek and Nguyen", hypotheses, "x → the solution", basis="adaptation")]
