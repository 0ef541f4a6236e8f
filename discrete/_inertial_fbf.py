from types import SimpleNamespace
from typing import Any, ClassVar

from jax import Array

from dynbep import Facts, Levels, Penalized, Schedule, Scheme, State, Step, Theorem, parameter
from dynbep.toolkit import Descent, Load, Slopes

from ._shared.hypotheses import constant_inertia, least
from ._shared.inertia import extrapolate

_LOAD = "ρ(1 + λβL)(2α² − α + 1)/(1 − α)²"


def _load(sigma: Any, alpha: Any, rho: Any) -> Any:
    cost_of_inertia = (2 * alpha**2 - alpha + 1) / (1 - alpha) ** 2
    return rho * (1 + sigma) * cost_of_inertia


def _kappa(sigma: Any, alpha: Any, rho: Any) -> Any:
    """A lower bound on the least ratio of the fall of V to W, two quadratic forms in ‖x⁺ − w‖ and ‖r‖."""
    gain = 2 * (1 - alpha) / (rho * (1 + sigma))
    first = (gain - 1 - alpha**2) / (1 - alpha) ** 2
    mixed = alpha * (1 + alpha) / (1 - alpha)
    second = 1 - alpha**2
    reach = 1 / (rho * (1 - sigma))
    # The product of the two ratios over their sum.
    product = first * second - mixed**2
    diagonal_terms = first * (1 + alpha**2) + second * reach**2
    return product / (diagonal_terms + 2 * mixed * reach * alpha)


class InertialFBF(Penalized, Scheme):
    """The relaxed inertial forward-backward-forward method (RIFBF). With c = λβ,

        w = x + α(x − x⁻),    y = J^g_λ(w − cBw),    x⁺ = (1 − ρ)w + ρ(y + c(Bw − By))

    B must be monotone and Lipschitz, with cL < 1 and ρ(1 + cL)(2α² − α + 1) < 2(1 − α)². So the default c suits
    α up to 0.11 only. From Boţ, Sedlmayer and Vuong, "A relaxed inertial
    forward-backward-forward algorithm for solving monotone inclusions with application to GANs". The bilevel
    form is proved in the manual.

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 0.7/(S·n^0.75) and λβ = 0.7/L. One that is left out follows from the other.
    inertia, relaxation : number, str or callable
        α and ρ, by default 0.1 and 1.
    """

    inertia: Schedule = parameter(0.1, "a number")
    relaxation: Schedule = parameter(1.0)
    default_step: ClassVar[str] = "0.7/(S*n^0.75)"
    default_product: ClassVar[str] = "0.7/L"
    requires: ClassVar[tuple[str, ...]] = ("smooth", "monotone")
    stability_limit: ClassVar[float | None] = 1.0

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        step = self.step(n)
        w = extrapolate(state, self.inertia(n))
        rho = self.relaxation(n)
        c = step * self.penalty(n)
        Bw = levels.lower.operator(w)
        y = levels.upper.resolvent(w - c * Bw, step, self.penalty(n))
        return Step((1 - rho) * w + rho * (y + c * (Bw - levels.lower.operator(y))), y)

    def loads(self, at: SimpleNamespace, slopes: Slopes) -> list[Load]:
        return [Load(_LOAD, _load(at.step * at.penalty * slopes.lower, at.inertia, at.relaxation), 2.0)]

    def descent(self, facts: Facts) -> Descent:
        """Its inequality in the manual's proofs, with constants from `facts`."""
        sigma = self.step * self.penalty * facts.lipschitz
        alpha = self.inertia
        rho = self.relaxation
        hypotheses = [
            *facts.strongly_monotone,
            *facts.lower.explicit,
            facts.nonsmooth_term,
            *constant_inertia(facts, alpha, 1.0, "1"),
        ]
        return Descent.of(
            hypotheses,
            self.penalty,
            _kappa(sigma, alpha, rho),
            2 * facts.upper.modulus * rho * self.step / (1 - alpha),
            margin=least(1 - sigma, 2 - _load(sigma, alpha, rho)),
            spread=2**0.5,
            memory=2 * alpha / (1 - alpha),
        )

    def theorems(self, facts: Facts) -> list[Theorem]:
        step = self.step
        penalty = self.penalty
        alpha = self.inertia
        name = "Inertial FBF"
        stable = [
            facts.stable("λβ", step * penalty, 1.0),
            facts.ends_below(_LOAD, _load(step * penalty * facts.lipschitz, alpha, self.relaxation), 2.0),
            facts.stays_positive("ρ", self.relaxation),
        ]
        standing = [*self.descent(facts).hypotheses, *stable]
        rising = [
            *facts.selecting(step, penalty),
            *facts.lower.explicit,
            facts.nonsmooth_term,
            *stable,
            facts.always("the inertia α is nondecreasing in [0, 1)", alpha, 0.0, 1.0, nondecreasing=True),
        ]
        return [
            *facts.by_descent(name, standing, step, penalty),
            facts.by_gap(name, standing, step, penalty),
            Theorem("After Boţ, Sedlmayer and Vuong", rising, "x → the solution", basis="adaptation"),
        ]
