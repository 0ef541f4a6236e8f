from types import SimpleNamespace

import jax.numpy as jnp
from jax import Array

from dynbep import Facts, Levels, Schedule, Scheme, State, Step, Theorem, parameter
from dynbep.toolkit import Load, Slopes, norm

from ._shared.extragradient_steps import adapted_step, subgradient_extragradient
from ._shared.hypotheses import descending, lipschitz_type, within
from ._shared.inertia import capped, extrapolate
from ._shared.loads import relaxed_upper_load


class InertialSubgradientExtragradient(Scheme):
    """Inertial subgradient extragradient steps SE of self-adaptive length (ISEMS). With d = x − x⁻,

        w = x + min(α, ε/max(‖d‖, ‖d‖²))·d,    z = SE(w; λ),    x⁺ = ρw + (1 − ρ)z − m·A^g(z)

    `step` is the first λ. f is pseudomonotone, and A^g strongly monotone and Lipschitz. From Jolaoso,
    Aremu and Oyewole, "A self-adaptive inertial subgradient extragradient algorithm for solving bilevel
    equilibrium problems", where the letters f and g are the other way round.

    Parameters
    ----------
    step : number, str or callable
        The first λ, by default 1/C.
    upper_step : number, str or callable
        m, by default 1/(G·(1 + n)^0.85).
    relaxation : number, str or callable
        ρ, by default 0.1.
    inertia, inertia_budget : number, str or callable
        The bound on the inertia and ε, by default 0.3 and D/(1 + n)².
    safety : number, str or callable
        σ in the rule for λ, by default 0.7.
    length : number, str or callable
        What ‖d‖² is divided by: the problem's length D with the default ε, and else 1.
    """

    step: Schedule = parameter("1/C")
    upper_step: Schedule = parameter("1/(G*(1+n)^0.85)")
    relaxation: Schedule = parameter(0.1, "nonnegative")
    inertia: Schedule = parameter(0.3, "nonnegative")
    inertia_budget: Schedule = parameter(None, "nonnegative")
    safety: Schedule = parameter(0.7)
    length: Schedule = parameter(None)

    def __post_init__(self) -> None:
        # The paper compares ‖d‖ with ‖d‖², which needs a unit of length. Its own is 1.
        unit = "D" if self.inertia_budget is None else 1.0
        object.__setattr__(self, "length", unit if self.length is None else self.length)
        if self.inertia_budget is None:
            object.__setattr__(self, "inertia_budget", "D/(1+n)^2")
        super().__post_init__()

    def init(self, levels: Levels, x: Array) -> dict[str, Array]:
        return {"step": self.step(1)}

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        step = state.memory["step"]
        speed = norm(state.x - state.previous)
        w = extrapolate(
            state,
            capped(self.inertia(n), self.inertia_budget(n), jnp.maximum(speed, speed**2 / self.length(n))),
        )
        y, z = subgradient_extragradient(levels.lower, w, step)
        delta = self.relaxation(n)
        x = delta * w + (1 - delta) * z - self.upper_step(n) * levels.upper.operator(z)
        return Step(x, y, {"step": adapted_step(levels.lower, w, y, z, step, self.safety(n))})

    def selection_rate(self, n: Array, upper_size: Array) -> Array:
        return self.upper_step(n) * upper_size

    def loads(self, at: SimpleNamespace, slopes: Slopes) -> list[Load]:
        return [relaxed_upper_load(at, slopes)]

    def theorems(self, facts: Facts) -> list[Theorem]:
        own = [
            *lipschitz_type(facts, outside=True),
            *facts.upper.defined_outside,
            facts.ends_below("ρ", self.relaxation, 1.0),
            facts.tends_to("ε/m", self.inertia_budget / self.upper_step, 0.0),
            within(facts, "σ", self.safety, 1),
        ]
        name = "ISEMS (Jolaoso, Aremu and Oyewole)"
        return [Theorem(name, descending(facts, self.upper_step) + own, "x → the solution", basis="checked")]
