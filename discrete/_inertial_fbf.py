from typing import Any, ClassVar

from jax import Array

from dynbep import Facts, Levels, Penalized, Schedule, Scheme, State, Step, Theorem, parameter
from dynbep.toolkit import Load, Slopes

from ._inertia import extrapolate

_LOAD = "ρ(1 + λβL)(2α² − α + 1)/(1 − α)²"


def _load(sigma: Any, alpha: Any, rho: Any) -> Any:
    return rho * (1 + sigma) * (2 * alpha**2 - alpha + 1) / (1 - alpha) ** 2


class InertialFBF(Penalized, Scheme):
    """The relaxed inertial forward-backward-forward method (RIFBF). With c = λβ,

        w = x + α(x − x⁻),    y = J^g_λ(w − cBw),    x⁺ = (1 − ρ)w + ρ(y + c(Bw − By))

    B must be monotone and Lipschitz, with cL < 1. From Boţ, Sedlmayer and Vuong, "A relaxed inertial
    forward-backward-forward algorithm for solving monotone inclusions with application to GANs". The bilevel
    form is our adaptation.

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 0.7/(G·n^0.75) and λβ = 0.7/L. One that is left out follows from the other.
    inertia, relaxation : number, str or callable
        α and ρ, by default 0.1 and 1.
    """

    inertia: Schedule = parameter(0.1, "a number")
    relaxation: Schedule = parameter(1.0)
    default_step: ClassVar[str] = "0.7/(G*n^0.75)"
    default_product: ClassVar[str] = "0.7/L"
    requires: ClassVar[tuple[str, ...]] = ("smooth", "monotone")
    stability_limit: ClassVar[float | None] = 1.0

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        step, w, rho = self.step(n), extrapolate(state, self.inertia(n)), self.relaxation(n)
        c, Bw = step * self.penalty(n), levels.lower.operator(w)
        y = levels.upper.resolvent(w - c * Bw, step)
        return Step((1 - rho) * w + rho * (y + c * (Bw - levels.lower.operator(y))), y)

    def loads(self, at: Any, slopes: Slopes) -> list[Load]:
        return [Load(_LOAD, _load(at.step * at.penalty * slopes.lower, at.inertia, at.relaxation), 2.0)]

    def theorems(self, facts: Facts) -> list[Theorem]:
        c, alpha = self.step * self.penalty, self.inertia
        load = self.relaxation * (1 + c * facts.lipschitz) * (2 * alpha**2 - alpha + 1) / (1 - alpha) ** 2
        hypotheses = [
            *facts.selecting(self.step, self.penalty),
            *facts.lower.explicit,
            facts.stable("λβ", c, 1.0),
            facts.always("the inertia α is nondecreasing in [0, 1)", alpha, 0.0, 1.0, nondecreasing=True),
            facts.ends_below("ρ(1 + λβL)(2α² − α + 1)/(1 − α)²", load, 2.0),
        ]
        return [Theorem("After Boţ, Sedlmayer and Vuong", hypotheses, "x → the solution", basis="adaptation")]
