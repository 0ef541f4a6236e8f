from typing import ClassVar

from jax import Array

from dynbep import Facts, Levels, Schedule, Scheme, State, Step, Theorem, parameter

from ._shared.inertia import extrapolate

# The lower level's share of the stable dual step, where terms of the upper level have duals too.
_LOWER_SHARE = 1 / 3


class PrimalDual(Scheme):
    """Chambolle and Pock's method, for a least-squares lower level and any convex upper one.

        z⁺ = z + ν·B(2x − x⁻),    x⁺ = J^g_λ(x − λz⁺)

    An upper term with no closed-form prox, such as total variation, gets a dual variable of its own, and ν is cut
    to a third. It converges linearly on polyhedral data. B must vanish somewhere on the domain. Rounding adds
    up in z, so stop it on a tolerance.

    From Chambolle and Pock, "A first-order primal-dual algorithm for convex problems with
    applications to imaging", in the form of Malitsky, "The primal-dual hybrid gradient method reduces to a primal
    method for linearly constrained optimization problems".

    Parameters
    ----------
    step, dual_step : number, str or callable
        λ and ν, by default 0.1/G and 0.99/(λL).
    """

    step: Schedule = parameter("0.1/G")
    dual_step: Schedule = parameter(None)
    requires: ClassVar[tuple[str, ...]] = ("wholly_smooth", "symmetric", "affine", "upper_potential")
    stability_limit: ClassVar[float | None] = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dual_step is None:
            object.__setattr__(self, "dual_step", "0.99/L" / self.step)

    def explicit_step(self) -> Schedule:
        return self.step * self.dual_step

    def init(self, levels: Levels, x: Array) -> tuple[Array, object]:
        return 0 * x, levels.upper.dual_start(x)

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        step = self.step(n)
        ahead = extrapolate(state, 1.0)
        z, duals = state.memory
        share = 1.0 if duals is None else _LOWER_SHARE
        z = z + share * self.dual_step(n) * levels.lower.operator(ahead)
        if duals is None:
            return Step(levels.upper.resolvent(state.x - step * z, step), None, (z, None))
        x, duals = levels.upper.primal_dual(state.x - step * z, step, duals, ahead, 1 - share)
        return Step(x, None, (z, duals))

    def theorems(self, facts: Facts) -> list[Theorem]:
        hypotheses = [
            *facts.monotone,
            facts.lower.potential,
            facts.lower.affine,
            facts.upper.potential,
            facts.vanishes_at_solution,
            facts.is_constant("λ", self.step),
            facts.is_constant("ν", self.dual_step),
            facts.stable("λν", self.explicit_step(), 1.0),
        ]
        return [Theorem("Chambolle and Pock, after Malitsky", hypotheses, "x → a solution")]
