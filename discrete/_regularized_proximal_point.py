from jax import Array

from dynbep import Flow, Levels, Schedule, Scheme, State, flows, parameter


class RegularizedProximalPoint(Scheme):
    """Moudafi's regularised proximal point method (RPPM), for monotone levels.

        x⁺ = J^{f+εg}_λ(x)

    It is `ProxPenalization` with the step λε, the penalty 1/ε and no inertia.
    """

    step: Schedule = parameter("10*n^0.5/L")
    regularization: Schedule = parameter("L/(G*n^1.25)")

    def update(self, levels: Levels, state: State, n: Array) -> Array:
        return levels.combined(upper=self.regularization(n)).resolvent(state.x, self.step(n))

    def own_flow(self) -> Flow:
        return flows.Penalty(self.step * self.regularization, 1 / self.regularization)

    def _weight(self, when: Array) -> Array:
        return self.step(when) * self.regularization(when)
