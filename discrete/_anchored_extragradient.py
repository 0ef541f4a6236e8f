from types import SimpleNamespace
from typing import ClassVar

from jax import Array

from dynbep import Facts, Levels, Penalized, Schedule, Scheme, State, Step, Theorem
from dynbep.toolkit import Descent, Load, Slopes


class AnchoredExtragradient(Penalized, Scheme):
    """The extragradient method with flexible anchoring (EAG), whose error falls like 1/n. With c = λβ,

        y = P_K(x − cBx − λₙA^g x),    x⁺ = J^g_{λₙ₊₁}(x − cBy)

    B must be monotone and Lipschitz, and g strongly monotone. From Boţ and Chenchene, "Extra-gradient method with
    flexible anchoring: strong convergence and fast residual decay". A domain, and any g other than ½‖x − a‖², are
    proved in the manual.

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 2/(μn + 2G) and λβ = 0.9/L. One that is left out follows from the other.
        μ is the upper level's modulus where its data show one, and else G.
    """

    default_step: ClassVar[str] = "2/(mu*n+2*G)"
    default_product: ClassVar[str] = "0.9/L"
    noisy_step: ClassVar[str] = "2/(mu*n+2*G)"
    requires: ClassVar[tuple[str, ...]] = ("smooth", "monotone", "upper_smooth", "upper_strong")
    stability_limit: ClassVar[float | None] = 1.0

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        x = state.x
        step = self.step(n)
        c = step * self.penalty(n)
        y = levels.lower.project(x - c * levels.lower.operator(x) - step * levels.upper.operator(x), c)
        following = self.step(n + 1)
        return Step(levels.upper.resolvent(x - c * levels.lower.operator(y), following, c / following), y)

    def loads(self, at: SimpleNamespace, slopes: Slopes) -> list[Load]:
        return [Load("λG", at.step * slopes.upper, 1.0, may_be_brief=True)]

    def descent(self, facts: Facts) -> Descent:
        """Its inequality in the manual's proofs, with constants from `facts`."""
        step = self.step
        following = facts.following(self.step)
        room = 1 - (step * self.penalty * facts.lipschitz) ** 2
        expansion = 1 + (step * facts.constant("G")) ** 2 / room
        contraction = 1 + 2 * facts.upper.modulus * following
        return Descent(
            hypotheses=[
                *facts.strongly_monotone,
                facts.lower.lipschitz,
                facts.nonsmooth_term,
                facts.upper.lipschitz,
            ],
            penalty=step * self.penalty / following,
            rate=1 - expansion / contraction,
            margin=room,
            slip=room**-0.5,
            step=step,
        )

    def theorems(self, facts: Facts) -> list[Theorem]:
        lag = 1 / (Schedule("n") * self.step * facts.constant("mu"))
        hypotheses = [
            *facts.selecting(self.step, self.penalty),
            facts.lower.lipschitz,
            facts.stable("λβ", self.step * self.penalty, 1.0),
            facts.stays_positive("1/(nλμ)", lag),
            facts.ends_below("1/(nλμ)", lag, 1.0, for_stability=False),
        ]
        standing = [
            *self.descent(facts).hypotheses,
            facts.stable("λβ", self.step * self.penalty, 1.0),
            facts.stays_positive("λβ", self.step * self.penalty),
            facts.tends_to("λ²/λ⁺", self.step**2 / facts.following(self.step), 0.0),
        ]
        published = facts.unconstrained.verdict == facts.upper.squared_distance.verdict == "holds"
        return [
            facts.by_vanishing("Anchored extragradient", standing, self.step),
            Theorem(
                "Boţ and Chenchene",
                hypotheses,
                "x → the solution",
                basis="unchecked" if published else "adaptation",
            ),
        ]
