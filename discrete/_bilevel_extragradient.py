from types import SimpleNamespace

from jax import Array

from dynbep import Facts, Levels, Schedule, Scheme, State, Step, Theorem, parameter
from dynbep.toolkit import Load, Slopes

from ._shared.extragradient_steps import extragradient
from ._shared.hypotheses import descending, short_steps
from ._shared.loads import extragradient_load, relaxed_upper_load


class BilevelExtragradient(Scheme):
    """An extragradient step E on the lower level, then a gradient step on the upper one (EGM).

        z = E(x; λ),    x⁺ = ρx + (1 − ρ)z − m·A^g(z)

    f is pseudomonotone and of Lipschitz type, and A^g strongly monotone and Lipschitz. It is one of the
    two methods that Jolaoso, Aremu and Oyewole compare ISEMS with.

    Parameters
    ----------
    step : number, str or callable
        λ, by default 0.7/C.
    upper_step : number, str or callable
        m, by default 1/(G·(1 + n)^0.85).
    relaxation : number, str or callable
        ρ, by default 0.1.
    """

    step: Schedule = parameter("0.7/C", noisy="0.7/(C*n^0.75)")
    upper_step: Schedule = parameter("1/(G*(1+n)^0.85)", noisy="1/(mu*n+G)")
    relaxation: Schedule = parameter(0.1, "nonnegative")

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        y, z = extragradient(levels.lower, state.x, self.step(n))
        delta = self.relaxation(n)
        return Step(delta * state.x + (1 - delta) * z - self.upper_step(n) * levels.upper.operator(z), y)

    def selection_rate(self, n: Array, upper_size: Array) -> Array:
        return self.upper_step(n) * upper_size

    def loads(self, at: SimpleNamespace, slopes: Slopes) -> list[Load]:
        return [extragradient_load(at.step, slopes.lipschitz_type), relaxed_upper_load(at, slopes)]

    def theorems(self, facts: Facts) -> list[Theorem]:
        own = [*short_steps(facts, "λ", self.step, outside=True), facts.ends_below("ρ", self.relaxation, 1.0)]
        return [Theorem("EGM", descending(facts, self.upper_step) + own, "x → the solution", basis="proved")]
