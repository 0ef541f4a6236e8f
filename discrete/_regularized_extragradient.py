import math
from types import SimpleNamespace
from typing import ClassVar

from jax import Array

from dynbep import Facts, Levels, Penalized, Schedule, Scheme, State, Step, Theorem
from dynbep.toolkit import Descent, Load, Slopes


class RegularizedExtragradient(Penalized, Scheme):
    """The iteratively regularised extragradient method (IR-EG), which needs no resolvent of g. With c = λβ,

        y = P_K(x − cBx − λA^g x),    x⁺ = P_K(x − cBy − λA^g y)

    Both operators must be monotone and Lipschitz. From Samadi and Yousefian, "Improved guarantees for optimal
    Nash equilibrium seeking and bilevel variational inequalities".

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 0.5/(G·n^0.75) and λβ = 0.5/L. One that is left out follows from the other.
    """

    default_step: ClassVar[str] = "0.5/(G*n^0.75)"
    default_product: ClassVar[str] = "0.5/L"
    noisy_step: ClassVar[str] = "1/(mu*n+2*G)"
    requires: ClassVar[tuple[str, ...]] = ("smooth", "monotone", "upper_smooth")
    stability_limit: ClassVar[float | None] = 1.0

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        step = self.step(n)
        penalty = self.penalty(n)

        def stepped(at: Array) -> Array:
            force = penalty * levels.lower.operator(at) + levels.upper.operator(at)
            return levels.lower.project(state.x - step * force, step * penalty)

        y = stepped(state.x)
        return Step(stepped(y), y)

    def loads(self, at: SimpleNamespace, slopes: Slopes) -> list[Load]:
        return [
            Load("λβL + λG", at.step * (at.penalty * slopes.lower + slopes.upper), 1.0, may_be_brief=True)
        ]

    def _load(self, facts: Facts) -> Schedule:
        return self.step * (self.penalty * facts.lipschitz + facts.constant("G"))

    def descent(self, facts: Facts) -> Descent:
        """Its inequality in the manual's proofs, with constants from `facts`."""
        hypotheses = [
            *facts.strongly_monotone,
            facts.lower.lipschitz,
            facts.nonsmooth_term,
            facts.upper.lipschitz,
        ]
        return Descent.of(
            hypotheses, self.penalty, 1 - self._load(facts) ** 2, 2 * facts.upper.modulus * self.step
        )

    def theorems(self, facts: Facts) -> list[Theorem]:
        c = self.step * self.penalty
        load = (c * facts.lipschitz) ** 2 + (self.step * facts.constant("G")) ** 2
        hypotheses = [
            *facts.monotone,
            facts.lower.lipschitz,
            facts.upper.lipschitz,
            facts.bounded,
            facts.is_constant("λβ", c),
            facts.always("(λβL)² + (λG)² ≤ ½", load, 0.0, 0.5 + 1e-9),
            facts.tends_to("β", self.penalty, math.inf),
            facts.tends_to("β/n", self.penalty / Schedule("n"), 0.0),
        ]
        standing = [*self.descent(facts).hypotheses, facts.ends_below("λβL + λG", self._load(facts), 1.0)]
        return [
            *facts.by_descent("Regularized extragradient", standing, self.step, self.penalty),
            Theorem(
                "Samadi and Yousefian",
                hypotheses,
                "both levels' gaps vanish at the mean of the y",
                "averages",
            ),
        ]
