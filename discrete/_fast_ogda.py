from types import SimpleNamespace
from typing import ClassVar

from jax import Array

from dynbep import Facts, Flow, Levels, Penalized, Schedule, Scheme, State, Step, Theorem, flows, parameter
from dynbep.toolkit import Load, Slopes

from ._shared.inertia import extrapolate


class FastOGDA(Penalized, Scheme):
    """The fast optimistic gradient method, with one call of B a step. With θ = n/(n + γ) and c = λβ,

        y = x + θ(x − x⁻) − (1 − θ)(W⁻ + ζ),    W = cBy + λA^g y,    v = y − (1 + θ)(W − W⁻ − ζ)
        x⁺ = P_K(v),    ζ ← (v − x⁺)/(1 + θ)

    Both operators must be monotone and Lipschitz, with cL + λG < ¼. From Sedlmayer, Nguyen and Boţ, "A fast
    optimistic method for monotone variational inequalities". The bilevel form is our adaptation.

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 2/(G·(n + 50)) and λβ = 0.2/L. One that is left out follows from the other.
    damping : number, str or callable
        γ, by default 10.
    """

    damping: Schedule = parameter(10.0)
    default_step: ClassVar[str] = "2/(G*(n+50))"
    default_product: ClassVar[str] = "0.2/L"
    noisy_step: ClassVar[str] = "2/(mu*n+50*G)"
    noisy_decay: ClassVar[str] = "min(1, 10*n^-0.75)"
    requires: ClassVar[tuple[str, ...]] = ("smooth", "monotone", "upper_smooth", "upper_strong")
    stability_limit: ClassVar[float | None] = 0.25

    def _force(self, levels: Levels, x: Array, n: Array | int) -> Array:
        return self.step(n) * (self.penalty(n) * levels.lower.operator(x) + levels.upper.operator(x))

    def init(self, levels: Levels, x: Array, n: Array | int = 1) -> tuple[Array, Array]:
        return self._force(levels, x, n), 0 * x

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        last, normal = state.memory
        a = n / (n + self.damping(n))
        y = extrapolate(state, a) - (1 - a) * (last + normal)
        force = self._force(levels, y, n)
        v = y - (1 + a) * (force - last - normal)
        x = levels.lower.project(v, (1 + a) * self.step(n) * self.penalty(n))
        return Step(x, y, (force, (v - x) / (1 + a)))

    def own_flow(self) -> Flow:
        return flows.FastOGDA(2 * self.step, self.penalty, self.damping)

    def loads(self, at: SimpleNamespace, slopes: Slopes) -> list[Load]:
        return [
            Load("λβL + λG", at.step * (at.penalty * slopes.lower + slopes.upper), 0.25, may_be_brief=True)
        ]

    def theorems(self, facts: Facts) -> list[Theorem]:
        load = self.step * (self.penalty * facts.lipschitz + facts.constant("G"))
        hypotheses = [
            *facts.selecting(self.step, self.penalty),
            *facts.lower.explicit,
            facts.nonsmooth_term,
            facts.upper.lipschitz,
            facts.ends_below("λβL + λG", load, 0.25),
            facts.ends_below("2/γ", 2 / self.damping, 1.0),
        ]
        return [
            Theorem("After Sedlmayer, Nguyen and Boţ", hypotheses, "x → the solution", basis="adaptation")
        ]
