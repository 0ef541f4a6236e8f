from types import SimpleNamespace
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from dynbep import Facts, Levels, Schedule, Scheme, State, Step, Theorem, parameter
from dynbep.toolkit import Load, Slopes, divide, norm

from ._shared.extragradient_steps import adapted_step, subgradient_extragradient
from ._shared.hypotheses import lipschitz_type, within
from ._shared.inertia import capped, extrapolate
from ._shared.loads import anchor_load


class SplitSubgradientExtragradient(Scheme):
    """Self-adaptive subgradient extragradient steps SE on a split problem. With d = x − x⁻,

        w = (1 − a)(x + min(α, ε/‖d‖)·d),    z = SE(w; λ, ξ),    r = SE₂(Mz; λ₂, ξ') − Mz,
        x⁺ = P_K(z + κ‖r‖²/‖Mᵀr‖²·Mᵀr)

    `step` and `second_step` are the first λ and λ₂. For pseudomonotone bifunctions it finds the solution
    of least norm. From Rattanaseeha and Khonchaliew, "Modified inertial subgradient extragradient
    algorithm with self-adaptive step sizes for solving split equilibrium problems".

    Parameters
    ----------
    step, second_step : number, str or callable
        The first λ and λ₂, by default 1/C and 1/C2.
    coupling : number, str or callable
        κ, by default 0.9.
    inertia, inertia_budget : number, str or callable
        The bound on the inertia and ε, by default 0.3 and D/(1 + n)².
    anchor_weight : number, str or callable
        a, by default 1/(1 + n).
    safety, second_safety : number, str or callable
        σ in the rules for λ and λ₂, by default 0.7.
    boost, second_boost : number, str or callable
        ξ and ξ', by default 1.
    """

    step: Schedule = parameter("1/C")
    second_step: Schedule = parameter("1/C2")
    coupling: Schedule = parameter(0.9)
    inertia: Schedule = parameter(0.3, "nonnegative")
    inertia_budget: Schedule = parameter("D/(1+n)^2", "nonnegative")
    anchor_weight: Schedule = parameter("1/(1+n)", "nonnegative")
    safety: Schedule = parameter(0.7)
    second_safety: Schedule = parameter(0.7)
    boost: Schedule = parameter(1.0)
    second_boost: Schedule = parameter(1.0)
    solves: ClassVar[str] = "split"

    def init(self, levels: Levels, x: Array) -> dict[str, Array]:
        return {"step": self.step(1), "second_step": self.second_step(1)}

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        f = levels.lower
        h = levels.second
        step = state.memory["step"]
        second_step = state.memory["second_step"]
        inertia = capped(self.inertia(n), self.inertia_budget(n), norm(state.x - state.previous))
        w = (1 - self.anchor_weight(n)) * extrapolate(state, inertia)
        y, z = subgradient_extragradient(f, w, step, self.boost(n))
        Mz = jnp.asarray(levels.matrix.mv(z))
        u, v = subgradient_extragradient(h, Mz, second_step, self.second_boost(n))
        r = v - Mz
        pull = levels.matrix.rmv(r)
        steps = {
            "step": adapted_step(f, w, y, z, step, self.safety(n)),
            "second_step": adapted_step(h, Mz, u, v, second_step, self.second_safety(n)),
        }
        return Step(f.project(z + self.coupling(n) * divide(r @ r, pull @ pull) * pull), y, steps)

    def selection_rate(self, n: Array, upper_size: Array) -> Array:
        return self.anchor_weight(n)

    def loads(self, at: SimpleNamespace, slopes: Slopes) -> list[Load]:
        return [
            anchor_load(at.anchor_weight),
            Load("κ", at.coupling, 2.0, may_be_brief=True),
            Load("ξσ", at.boost * at.safety, 1.0, may_be_brief=True),
            Load("ξ′σ′", at.second_boost * at.second_safety, 1.0, may_be_brief=True),
        ]

    def theorems(self, facts: Facts) -> list[Theorem]:
        hypotheses = [
            facts.solvable,
            *lipschitz_type(facts, outside=True),
            *lipschitz_type(facts, second=True, outside=True),
            *facts.vanishes_slowly("a", self.anchor_weight),
            facts.tends_to("ε/a", self.inertia_budget / self.anchor_weight, 0.0),
            within(facts, "κ", self.coupling, 1),
            within(facts, "σ", self.safety, 1),
            within(facts, "σ′", self.second_safety, 1),
        ]
        for symbol, boost in (("ξ", self.boost), ("ξ′", self.second_boost)):
            hypotheses += [facts.always(f"{symbol} ≥ 1", boost, 1.0), facts.tends_to(symbol, boost, 1.0)]
        name = "Rattanaseeha and Khonchaliew, Theorem 3.1"
        return [Theorem(name, hypotheses, "x → the solution of least norm", basis="checked")]
