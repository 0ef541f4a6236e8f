from typing import ClassVar

from jax import Array

from dynbep import Flow, Levels, Schedule, Scheme, State, parameter
from dynbep._method.method import Penalized

from ._inertia import extrapolate, penalty_flow


class ProxPenalization(Penalized, Scheme):
    """The inertial proximal algorithm (IPA), for monotone levels, smooth or not.

        x⁺ = J^{βf+g}_λ(x + α(x − x⁻))

    It is implicit Euler on `flows.HeavyBall`, or on `flows.Penalty` at α = 0, where it is the method
    of Chbani and Riahi. From Balhag, Mazgouri and Théra, "Weak and strong convergence of an inertial
    proximal method for solving bilevel monotone equilibrium problems".
    """

    inertia: Schedule = parameter(0.1, "a number")
    # A long implicit step costs no accuracy, and moves an ill-conditioned upper level along.
    _default_step: ClassVar[str] = "10/(G*n^0.75)"
    _product: ClassVar[str] = "10*n^0.5/L"

    def update(self, levels: Levels, state: State, n: Array) -> Array:
        return levels.combined(lower=self.penalty(n)).resolvent(
            extrapolate(state, self.inertia(n)), self.step(n)
        )

    def own_flow(self) -> Flow | None:
        return penalty_flow(self.step, self.penalty, self.inertia)
