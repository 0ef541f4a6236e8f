from types import SimpleNamespace
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from dynbep import Facts, Levels, Schedule, Scheme, State, Step, Theorem, parameter
from dynbep.toolkit import Load, Slopes, norm

from ._shared.extragradient_steps import extragradient
from ._shared.hypotheses import short_steps, within
from ._shared.inertia import capped, extrapolate
from ._shared.loads import extragradient_load


class SplitExtragradient(Scheme):
    """Inertial extragradient steps E on both halves of a split problem. With d = x − x⁻,

        w = x + min(α, ε/‖d‖)·d,    z = E(w; λ),    v = E₂(Mz; λ₂),    x⁺ = P_K(z + κMᵀ(v − Mz))

    Both bifunctions are pseudomonotone and of Lipschitz type, and κ < 1/‖M‖². It finds some solution.

    Parameters
    ----------
    step, second_step : number, str or callable
        λ and λ₂, by default 0.7/C and 0.7/C2.
    coupling : number, str or callable
        κ, by default 0.9/‖M‖².
    inertia, inertia_budget : number, str or callable
        The bound on the inertia and ε, by default 0.3 and D/(1 + n)².
    """

    step: Schedule = parameter("0.7/C", noisy="0.7/(C*n^0.75)")
    second_step: Schedule = parameter("0.7/C2")
    coupling: Schedule = parameter("0.9/A^2")
    inertia: Schedule = parameter(0.3, "nonnegative")
    inertia_budget: Schedule = parameter("D/(1+n)^2", "nonnegative")
    solves: ClassVar[str] = "split"

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        w = extrapolate(
            state, capped(self.inertia(n), self.inertia_budget(n), norm(state.x - state.previous))
        )
        y, z = extragradient(levels.lower, w, self.step(n))
        Mz = jnp.asarray(levels.matrix.mv(z))
        _, v = extragradient(levels.second, Mz, self.second_step(n))
        return Step(levels.lower.project(z + self.coupling(n) * levels.matrix.rmv(v - Mz)), y)

    def loads(self, at: SimpleNamespace, slopes: Slopes) -> list[Load]:
        return [
            extragradient_load(at.step, slopes.lipschitz_type),
            extragradient_load(at.second_step, slopes.second_lipschitz_type, "λ₂"),
            Load("κ‖M‖²", at.coupling * slopes.matrix_norm**2, 2.0, may_be_brief=True),
        ]

    def theorems(self, facts: Facts) -> list[Theorem]:
        hypotheses = [
            facts.solvable,
            *short_steps(facts, "λ", self.step, outside=True),
            *short_steps(facts, "λ₂", self.second_step, second=True, outside=True),
            within(facts, "κ‖M‖²", self.coupling * facts.constant("A") ** 2, 1),
            facts.sum_of("ε", self.inertia_budget, finite=True),
        ]
        return [Theorem("Split extragradient", hypotheses, "x → a solution", basis="proved")]
