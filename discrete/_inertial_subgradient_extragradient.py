import jax.numpy as jnp
from jax import Array

from dynbep import Levels, Schedule, Scheme, State, Step, parameter
from dynbep._numerics.arrays import norm

from ._extragradient_steps import adapted_step, subgradient_extragradient
from ._inertia import capped, extrapolate


class InertialSubgradientExtragradient(Scheme):
    """Inertial subgradient extragradient steps SE of self-adaptive length (ISEMS). With d = x − x⁻,

        w = x + min(θ, ε/max(‖d‖, ‖d‖²))·d,    z = SE(w; λ),    x⁺ = δw + (1 − δ)z − m·A^g(z)

    `step` is the first λ. f is pseudomonotone, and A^g strongly monotone and Lipschitz. From Jolaoso,
    Aremu and Oyewole, "A self-adaptive inertial subgradient extragradient algorithm for solving bilevel
    equilibrium problems", where the letters f and g are the other way round.
    """

    step: Schedule = parameter("1/C")
    upper_step: Schedule = parameter("1/(G*(1+n)^0.85)")
    relaxation: Schedule = parameter(0.1, "nonnegative")
    inertia: Schedule = parameter(0.3, "nonnegative")
    inertia_budget: Schedule = parameter("1/(1+n)^2", "nonnegative")
    safety: Schedule = parameter(0.7)

    def init(self, levels: Levels, x: Array) -> dict[str, Array]:
        return {"step": self.step(1)}

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        step, speed = state.memory["step"], norm(state.x - state.previous)
        w = extrapolate(state, capped(self.inertia(n), self.inertia_budget(n), jnp.maximum(speed, speed**2)))
        y, z = subgradient_extragradient(levels.lower, w, step)
        delta = self.relaxation(n)
        x = delta * w + (1 - delta) * z - self.upper_step(n) * levels.upper.operator(z)
        return Step(x, y, {"step": adapted_step(levels.lower, w, y, z, step, self.safety(n))})

    def _pull(self, n: Array, upper_size: Array) -> Array:
        return self.upper_step(n) * upper_size
