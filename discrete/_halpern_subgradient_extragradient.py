from types import SimpleNamespace
from typing import ClassVar

from jax import Array

from dynbep import Facts, Levels, Schedule, Scheme, State, Step, Theorem, parameter
from dynbep.toolkit import Load, Slopes

from ._shared.extragradient_steps import subgradient_extragradient
from ._shared.hypotheses import short_steps
from ._shared.loads import anchor_load, extragradient_load


class HalpernSubgradientExtragradient(Scheme):
    """Subgradient extragradient steps SE, anchored at the start.

        x⁺ = a·x₁ + (1 − a)·SE(x; λ)

    Under the assumptions of `Extragradient`, it finds the equilibrium nearest the start.

    Parameters
    ----------
    step : number, str or callable
        λ, by default 0.7/C.
    anchor_weight : number, str or callable
        a, by default 1/(1 + n).
    """

    step: Schedule = parameter("0.7/C", noisy="0.7/(C*n^0.75)")
    anchor_weight: Schedule = parameter("1/(1+n)", "nonnegative")
    solves: ClassVar[str] = "equilibrium"

    def init(self, levels: Levels, x: Array) -> Array:
        return x

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        anchor = state.memory
        a = self.anchor_weight(n)
        y, z = subgradient_extragradient(levels.lower, state.x, self.step(n))
        return Step(a * anchor + (1 - a) * z, y, anchor)

    def selection_rate(self, n: Array, upper_size: Array) -> Array:
        return self.anchor_weight(n)

    def loads(self, at: SimpleNamespace, slopes: Slopes) -> list[Load]:
        return [extragradient_load(at.step, slopes.lipschitz_type), anchor_load(at.anchor_weight)]

    def theorems(self, facts: Facts) -> list[Theorem]:
        hypotheses = [
            facts.solvable,
            *short_steps(facts, "λ", self.step, outside=True),
            *facts.vanishes_slowly("a", self.anchor_weight),
        ]
        conclusion = "x → the lower-level solution nearest the start"
        return [Theorem("Halpern subgradient extragradient", hypotheses, conclusion, basis="proved")]
