import math
from typing import ClassVar

from jax import Array

from dynbep import Facts, Flow, Levels, Penalized, Schedule, Scheme, State, Theorem, flows, parameter

from ._shared.inertia import extrapolate


class FastProximalGradient(Penalized, Scheme):
    """Bilevel FISTA (FBi-PG), whose error falls like n^−1.5. Both levels must be potentials, f with a smooth part.

        w = x + (n − 1)/(n − 1 + γ)·(x − x⁻),    x⁺ = J^g_λ(w − λβBw)

    From Merchav, Sabach and Teboulle, "A fast algorithm for convex composite bi-level optimization", and Boţ,
    Chenchene, Csetnek and Hulett, "Accelerating diagonal methods for bilevel optimization: unified convergence via
    continuous-time dynamics".

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 1/(G·n^1.5) and λβ = 1/L. One that is left out follows from the other.
    damping : number, str or callable
        γ, by default 6.
    """

    damping: Schedule = parameter(6.0)
    default_step: ClassVar[str] = "1/(G*n^1.5)"
    default_product: ClassVar[str] = "1/L"
    # Its momentum adds up about n steps.
    noisy_step: ClassVar[str] = "6/(mu*n^2)"
    noisy_decay: ClassVar[str] = "min(1, 6*n^-1.75)"
    requires: ClassVar[tuple[str, ...]] = ("smooth", "potential", "monotone", "upper_potential")
    # The theory asks for λβL ≤ 1. Full inertia is unstable from here on.
    stability_limit: ClassVar[float | None] = 4 / 3

    def update(self, levels: Levels, state: State, n: Array) -> Array:
        step = self.step(n)
        w = extrapolate(state, (n - 1) / (n - 1 + self.damping(n)))
        return levels.upper.resolvent(
            w - step * self.penalty(n) * levels.lower.operator(w), step, self.penalty(n)
        )

    def own_flow(self) -> Flow:
        return flows.VanishingDamping(self.step, self.penalty, self.damping)

    def theorems(self, facts: Facts) -> list[Theorem]:
        n = Schedule("n")
        hypotheses = [
            *facts.monotone,
            facts.lower.potential,
            *facts.lower.explicit,
            facts.nonsmooth_term,
            facts.upper.potential,
            facts.always("λβL ≤ 1", self.step * self.penalty * facts.lipschitz, 0.0, 1 + 1e-9),
            facts.ends_below("3/γ", 3 / self.damping, 1.0),
            facts.tends_to("β/n", self.penalty / n, math.inf),
            facts.tends_to("β/n²", self.penalty / n**2, 0.0),
            facts.geometric(n * self.step, self.penalty),
        ]
        remark = "The geometric condition is taken with the weight nλ, as befits a method of second order."
        return [Theorem("Merchav, Sabach and Teboulle", hypotheses, "x → a solution", remark=remark)]
