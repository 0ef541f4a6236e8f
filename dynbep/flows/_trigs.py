from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import Scalar
from .._method.method import parameter
from .._method.theorem import Theorem
from .._schedules.schedule import Schedule
from ._shapes import Accelerated

if TYPE_CHECKING:
    from .. import Facts


class TRIGS(Accelerated):
    """Inertial dynamics whose damping follows the Tikhonov term, for a lower-level potential.

        ẍ + γ√(μλ)·ẋ + η·d/dt(Vx) + Vx = 0,    Vx = x − P_K(x − λβBx − λA^g x)

    From Attouch, Balhag, Chbani and Riahi, "Damped inertial dynamics with vanishing Tikhonov regularization:
    strong asymptotic convergence towards the minimum norm solution". The projection, and any g other than
    ½‖x‖², are our adaptation.

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 1/(G·n^1.5) and λβ = 1/L. One that is left out follows from the other.
    damping : number, str or callable
        γ, by default 2.
    hessian_damping : number, str or callable
        η, by default 0. Damping by the change of all of V is our adaptation.
    velocity : array_like, optional
        ẋ at the start, by default 0.
    modulus : number, str or callable
        μ, by default G. The true modulus, "mu", can be too weak to damp the oscillation that a projection feeds.
    """

    damping: Schedule = parameter(2.0, "nonnegative")
    modulus: Schedule = parameter("G")

    def _coefficients(self, t: Array) -> tuple[Scalar, Scalar, Scalar]:
        return self.damping(t) * jnp.sqrt(self.modulus(t) * self.step(t)), self.hessian_damping(t), 1.0

    def theorems(self, facts: "Facts") -> list[Theorem]:
        hypotheses = [
            *facts.monotone,
            facts.lower.potential,
            facts.upper.strongly_monotone,
            facts.is_constant("λβ", self.step * self.penalty),
            facts.tends_to("λ", self.step, 0.0),
            facts.tends_to("n²λ", Schedule("n^2") * self.step, np.inf),
        ]
        published = facts.unconstrained.verdict == facts.upper.squared_distance.verdict == "holds"
        basis = "unchecked" if published else "adaptation"
        return [Theorem("Attouch, Balhag, Chbani and Riahi", hypotheses, "x → the solution", basis=basis)]
