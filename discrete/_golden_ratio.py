import math

import jax.numpy as jnp
from jax import Array

from dynbep import Facts, Levels, Schedule, State, Step, Theorem, parameter
from dynbep.toolkit import divide

from ._shared.self_scaled import LONGEST, SelfScaled


class GoldenRatio(SelfScaled):
    """The adaptive golden ratio algorithm (aGRAAL): one call of B a step, no search and no Lipschitz constant.

        cₙ = min((1/τ + 1/τ²)cₙ₋₁, τθ‖x − x⁻‖²/(4cₙ₋₁‖Bx − Bx⁻‖²)),    θ ← τcₙ/cₙ₋₁
        x̄ ← ((τ − 1)x + x̄)/τ,    x⁺ = J^g_{c/β}(x̄ − cBx)

    From Malitsky, "Golden ratio algorithms for variational inequalities". The bilevel form is our adaptation.

    Parameters
    ----------
    penalty : number, str or callable
        β, by default G·n^0.75/L.
    lower_step : number, str or callable
        The first c, by default 1/L. It need only be of the right order.
    ratio : number, str or callable
        τ, by default 1.5. It should be above 1 and at most (1 + √5)/2.
    """

    ratio: Schedule = parameter(1.5)

    def init(self, levels: Levels, x: Array) -> tuple[Array, float, Array, Array, float]:
        return self.lower_step(1), 1.0, x, 0 * x, 1.0

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        last_c, theta, mean, last_Bx, is_first = state.memory
        phi = self.ratio(n)
        Bx = levels.lower.operator(state.x)
        safe = divide(
            phi * theta * jnp.sum((state.x - state.previous) ** 2),
            4 * last_c * jnp.sum((Bx - last_Bx) ** 2),
            jnp.inf,
        )
        c = jnp.minimum(jnp.minimum((1 / phi + 1 / phi**2) * last_c, safe), LONGEST * self.lower_step(1))
        # `is_first` is a weight and no truth, so that the scheme has a flow.
        c = is_first * last_c + (1 - is_first) * c
        theta = is_first * theta + (1 - is_first) * phi * c / last_c
        mean = ((phi - 1) * state.x + mean) / phi
        x = levels.upper.resolvent(mean - c * Bx, c / self.penalty(n), self.penalty(n))
        return Step(x, None, (c, theta, mean, Bx, jnp.zeros(())))

    def theorems(self, facts: Facts) -> list[Theorem]:
        golden = facts.always("1 < τ ≤ (1 + √5)/2", self.ratio, math.nextafter(1, 2), 1.6180339888)
        hypotheses = [
            *facts.selecting(self.lower_step / self.penalty, self.penalty),
            facts.nonsmooth_term,
            golden,
        ]
        return [Theorem("After Malitsky", hypotheses, "x → the solution", basis="adaptation")]
