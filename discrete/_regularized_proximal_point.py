import dataclasses

from jax import Array

from dynbep import Facts, Flow, Levels, Schedule, Scheme, State, Theorem, flows, parameter
from dynbep.toolkit import Descent

from ._prox_penalization import ProxPenalization


class RegularizedProximalPoint(Scheme):
    """Moudafi's regularised proximal point method (RPPM), for monotone levels.

        x⁺ = J^{f+εg}_λ(x)

    It is `ProxPenalization` with the step λε, the penalty 1/ε and no inertia.

    Parameters
    ----------
    step : number, str or callable
        λ, by default 10√n/L.
    regularization : number, str or callable
        ε, by default L/(G·n^1.25).
    """

    step: Schedule = parameter("10*n^0.5/L")
    regularization: Schedule = parameter("L/(G*n^1.25)")

    def update(self, levels: Levels, state: State, n: Array) -> Array:
        return levels.combined(upper=self.regularization(n)).resolvent(state.x, self.step(n))

    def own_flow(self) -> Flow:
        return flows.Penalty(self.step * self.regularization, 1 / self.regularization)

    def average_weight(self, when: Array) -> Array:
        return self.step(when) * self.regularization(when)

    def _as_penalization(self) -> ProxPenalization:
        return ProxPenalization(self.step * self.regularization, 1 / self.regularization, Schedule(0.0))

    def descent(self, facts: Facts) -> Descent:
        """Its inequality in the manual's proofs, with constants from `facts`."""
        return self._as_penalization().descent(facts)

    def theorems(self, facts: Facts) -> list[Theorem]:
        remark = "Here λ stands for step·regularization, and β for 1/regularization."
        return [dataclasses.replace(each, remark=remark) for each in self._as_penalization().theorems(facts)]
