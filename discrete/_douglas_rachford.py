from types import SimpleNamespace
from typing import ClassVar

from jax import Array

from dynbep import Facts, Flow, Levels, Penalized, Schedule, Scheme, State, Step, Theorem, flows, parameter
from dynbep.toolkit import Descent, Load, Slopes

from ._shared.hypotheses import greatest, within
from ._shared.inertia import is_zero
from ._shared.named import TimeStep, discretizes


class DouglasRachford(Penalized, Scheme):
    """Douglas–Rachford splitting, for monotone levels, smooth or not.

        y = J^g_λ(z),    x = J^f_{λβ}(2y − z),    z⁺ = z + ρ(x − y)

    The start is z, and x is reported. It is explicit Euler on `flows.DouglasRachford` with h = ρ. From Lions and
    Mercier, "Splitting algorithms for the sum of two nonlinear operators". Letting β grow is proved in the manual
    for the whole space. With a domain it is our adaptation.

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        λ and β. By default λ = 1/(S·n^0.75) and λβ = 10/L. One that is left out follows from the other.
    relaxation : number, str or callable
        ρ, by default 1.
    """

    relaxation: Schedule = parameter(1.0)
    default_step: ClassVar[str] = "1/(S*n^0.75)"

    default_product: ClassVar[str] = "10/L"
    requires: ClassVar[tuple[str, ...]] = ("monotone",)

    def init(self, levels: Levels, x: Array) -> Array:
        return x

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        z = state.memory
        step = self.step(n)
        y = levels.upper.resolvent(z, step)
        x = levels.lower.resolvent(2 * y - z, step * self.penalty(n))
        return Step(x, y, z + self.relaxation(n) * (x - y))

    def own_flow(self) -> Flow | None:
        return flows.DouglasRachford(self.step, self.penalty) if is_zero(self.relaxation - 1) else None

    def loads(self, at: SimpleNamespace, slopes: Slopes) -> list[Load]:
        return [Load("ρ", at.relaxation, 2.0, may_be_brief=True)]

    def descent(self, facts: Facts) -> Descent:
        """Its inequality in the manual's proofs, with constants from `facts`."""
        step = self.step
        size = facts.constant("G")
        rate = 2 * facts.upper.modulus * self.relaxation * step / (1 + step * size) ** 2
        return Descent(
            hypotheses=[*facts.strongly_monotone, facts.unconstrained, facts.upper.lipschitz],
            penalty=self.penalty,
            rate=rate,
            margin=2 - self.relaxation,
            spread=(1 - rate) ** -0.5,  # x comes from the z before the step
            stretch=1 + size * greatest(step, facts.following(step)),
            slip=1.0,
            step=step,
            from_auxiliary=True,
        )

    def theorems(self, facts: Facts) -> list[Theorem]:
        relaxed = within(facts, "ρ", self.relaxation, 2)
        standing = [
            *self.descent(facts).hypotheses,
            relaxed,
            facts.changes_slowly("λ′/λ", self.step, Schedule(1.0)),
        ]
        adapted = [*facts.selecting(self.step, self.penalty), relaxed]
        return [
            facts.by_tracking("Douglas–Rachford", standing, self.step, self.penalty),
            Theorem("After Lions and Mercier", adapted, "x → the solution", basis="adaptation"),
        ]


@discretizes(flows.DouglasRachford, "explicit")
def _along(flow: flows.DouglasRachford, step: TimeStep) -> Scheme:
    return DouglasRachford(step.sampled(flow.step), step.sampled(flow.penalty), step.h)
