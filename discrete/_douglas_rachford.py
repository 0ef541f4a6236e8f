from typing import Any, ClassVar

from jax import Array

from dynbep import Facts, Flow, Levels, Penalized, Schedule, Scheme, State, Step, Theorem, flows, parameter

from ._hypotheses import within
from ._inertia import is_zero


class DouglasRachford(Penalized, Scheme):
    """Douglas–Rachford splitting, for monotone levels, smooth or not.

        y = J^g_λ(z),    x = J^f_{λβ}(2y − z),    z⁺ = z + ρ(x − y)

    The start is z, and x is reported. It is explicit Euler on `flows.DouglasRachford` with h = ρ. From Lions and
    Mercier, "Splitting algorithms for the sum of two nonlinear operators". Letting β grow is our adaptation.

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 1/(G·n^0.75) and λβ = 10/L. One that is left out follows from the other.
    relaxation : number, str or callable
        ρ, by default 1.
    """

    relaxation: Schedule = parameter(1.0)
    default_product: ClassVar[str] = "10/L"
    requires: ClassVar[tuple[str, ...]] = ("monotone",)

    def init(self, levels: Levels, x: Array) -> Any:
        return x

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        z, step = state.memory, self.step(n)
        y = levels.upper.resolvent(z, step)
        x = levels.lower.resolvent(2 * y - z, step * self.penalty(n))
        return Step(x, y, z + self.relaxation(n) * (x - y))

    def own_flow(self) -> Flow | None:
        return flows.DouglasRachford(self.step, self.penalty) if is_zero(self.relaxation - 1) else None

    def theorems(self, facts: Facts) -> list[Theorem]:
        hypotheses = [*facts.selecting(self.step, self.penalty), within(facts, "ρ", self.relaxation, 2)]
        return [Theorem("After Lions and Mercier", hypotheses, "x → the solution", basis="adaptation")]
