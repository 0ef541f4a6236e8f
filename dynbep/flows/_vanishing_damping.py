from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from .._base.arrays import Scalar
from .._method.method import parameter
from .._method.theorem import Theorem
from .._schedules.schedule import Schedule
from ._shapes import Accelerated

if TYPE_CHECKING:
    from .. import Facts


class VanishingDamping(Accelerated):
    """Nesterov's flow with Tikhonov regularisation (AVD; with η > 0, DIN-AVD), for a lower-level potential.

        ẍ + (γ/n)ẋ + η·d/dt(Vx) + Vx = 0,    Vx = x − P_K(x − λβBx − λA^g x),    n = 1 + t

    From Attouch, Chbani and Riahi, "Combining fast inertial dynamics for convex optimization with Tikhonov
    regularization". The projection is our adaptation.

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 1/(G·n^1.5) and λβ = 1/L. One that is left out follows from the other.
    damping : number, str or callable
        γ, by default 6.
    hessian_damping : number, str or callable
        η, by default 0. Damping by the change of all of V is our adaptation.
    velocity : array_like, optional
        ẋ at the start, by default 0.
    """

    damping: Schedule = parameter(6.0, "nonnegative")

    def _coefficients(self, t: Array) -> tuple[Scalar, Scalar, Scalar]:
        return self.damping(t) / (1 + t), self.hessian_damping(t), 1.0

    def theorems(self, facts: "Facts") -> list[Theorem]:
        step = self.step
        n = Schedule("n")
        name = "Attouch, Chbani and Riahi"
        standing = [
            *facts.monotone,
            facts.lower.potential,
            facts.upper.squared_distance,
            facts.is_constant("λβ", step * self.penalty),
            facts.nondecreasing("1/λ", 1 / step),
        ]
        damped = [*standing, facts.always("γ ≥ 3", self.damping, 3.0)]
        published = (
            facts.unconstrained.verdict == "holds" and not self.hessian_damping.values([0.0, 1e8]).any()
        )
        basis = "unchecked" if published else "adaptation"
        slow = [facts.tends_to("n²λ", n**2 * step, np.inf), facts.sum_of("λ/n", step / n, finite=True)]
        return [
            Theorem(
                f"{name}, for a fast λ",
                [*damped, facts.sum_of("nλ", n * step, finite=True)],
                "the lower value falls like t⁻², and nothing is selected",
                "nothing",
                basis=basis,
            ),
            Theorem(
                f"{name}, for a slow λ",
                [*damped, *slow],
                "x comes ever nearer the solution at some times",
                "nothing",
                basis=basis,
            ),
            Theorem(
                f"{name}, for a very slow λ",
                [*standing, facts.sum_of("λ/n", step / n, finite=False)],
                "the mean of x with weights λ/n → the solution",
                "averages",
                basis=basis,
            ),
        ]
