import math
from types import SimpleNamespace

import jax.numpy as jnp
from jax import Array, lax

from dynbep import Facts, Level, Levels, Schedule, Scheme, State, Step, Theorem, parameter
from dynbep.toolkit import Load, Slopes, divide

from ._shared.hypotheses import descending, within
from ._shared.loads import upper_load

# A trial point this close to x is x, to rounding.
_SHORTEST = 1e-17


class LinesearchExtragradient(Scheme):
    """The extragradient method with an Armijo search (EML), which needs no Lipschitz constant.

        y = prox^f_λ(x; x),    z = x + γᵏ(y − x) for the least k ≥ 1 with f(z,x) − f(z,y) ≥ σ‖x − y‖²/2λ,
        u = P_K(x − ρ·f(z,x)·s/‖s‖²) with s ∈ ∂₂f(z,x),    x⁺ = P_K(u − m·A^g(u))

    f is pseudomonotone, and A^g strongly monotone and Lipschitz. It is one of the two methods that
    Jolaoso, Aremu and Oyewole compare ISEMS with.

    Parameters
    ----------
    step : number, str or callable
        λ, by default 1/C.
    upper_step : number, str or callable
        m, by default 1/(G·(1 + n)^0.9).
    relaxation, armijo, shrink : number, str or callable
        ρ, σ and γ, by default 1.5, 0.5 and 0.5.
    """

    step: Schedule = parameter("1/C")
    upper_step: Schedule = parameter("1/(G*(1+n)^0.9)")
    relaxation: Schedule = parameter(1.5)
    armijo: Schedule = parameter(0.5)
    shrink: Schedule = parameter(0.5, "between 0 and 1")

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        f = levels.lower
        x = state.x
        step = self.step(n)
        y = f.prox(x, x, step)
        z = x + _armijo(f, x, y, self.armijo(n) / (2 * step), self.shrink(n)) * (y - x)
        s = f.subgradient(z, x)
        u = f.project(x - self.relaxation(n) * divide(f(z, x), s @ s) * s)
        return Step(f.project(u - self.upper_step(n) * levels.upper.operator(u)), y)

    def selection_rate(self, n: Array, upper_size: Array) -> Array:
        return self.upper_step(n) * upper_size

    def loads(self, at: SimpleNamespace, slopes: Slopes) -> list[Load]:
        return [
            upper_load(slopes.upper_growth(at.upper_step), slopes),
            Load("ρ", at.relaxation, 2.0, may_be_brief=True),
        ]

    def theorems(self, facts: Facts) -> list[Theorem]:
        own = [
            facts.lower.pseudomonotone,
            facts.lower.lipschitz_type,
            facts.vanishes_at_solution,
            facts.stays_positive("λ", self.step),
            facts.ends_below("λ", self.step, math.inf),
            within(facts, "γ", self.shrink, 1),
            facts.sum_of("m²", self.upper_step**2, finite=True),
            within(facts, "σ", self.armijo, 2),
            within(facts, "ρ", self.relaxation, 2),
        ]
        remark = (
            "We also ask that the operator vanish at the solution. Where the domain takes up a force, the steps "
            "are of the size of the squared error, and a million of them may gain nothing."
        )
        name = "EML, as Jolaoso, Aremu and Oyewole state it"
        return [
            Theorem(
                name,
                descending(facts, self.upper_step) + own,
                "x → the solution",
                remark=remark,
                basis="checked",
            )
        ]


def _armijo(f: Level, x: Array, y: Array, slope: Array, shrink: Array) -> Array:
    """γᵏ. If no k passes, as when y = x to rounding, it is too small to move x."""

    def fails(k: Array) -> Array:
        z = x + shrink**k * (y - x)
        return (f(z, x) - f(z, y) < slope * jnp.sum((x - y) ** 2)) & (shrink**k > _SHORTEST)

    k = lax.while_loop(fails, lambda k: k + 1, jnp.array(1))
    f.count(2.0 * k)
    return shrink**k
