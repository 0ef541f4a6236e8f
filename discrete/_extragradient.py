from types import SimpleNamespace
from typing import ClassVar

from jax import Array

from dynbep import Facts, Levels, Schedule, Scheme, State, Step, Theorem, parameter
from dynbep.toolkit import Load, Slopes

from ._shared.extragradient_steps import extragradient
from ._shared.hypotheses import short_steps
from ._shared.loads import extragradient_load


class Extragradient(Scheme):
    """The extragradient method for one pseudomonotone bifunction of Lipschitz type.

        y = prox^f_λ(x; x),    x⁺ = prox^f_λ(y; x)

    It needs λ < 1/(2·max(c₁, c₂)), finds some equilibrium, and selects none.

    Parameters
    ----------
    step : number, str or callable
        λ, by default 0.7/C.
    """

    step: Schedule = parameter("0.7/C", noisy="0.7/(C*n^0.75)")
    solves: ClassVar[str] = "equilibrium"

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        y, z = extragradient(levels.lower, state.x, self.step(n))
        return Step(z, y)

    def loads(self, at: SimpleNamespace, slopes: Slopes) -> list[Load]:
        return [extragradient_load(at.step, slopes.lipschitz_type)]

    def theorems(self, facts: Facts) -> list[Theorem]:
        hypotheses = [facts.solvable, *short_steps(facts, "λ", self.step)]
        return [Theorem("Extragradient", hypotheses, "x → some solution of the lower level", basis="proved")]
