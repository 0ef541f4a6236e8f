"""A scheme with a plausible theorem, and the rotation that refutes it."""

import dynbep


class Optimistic(dynbep.Penalized, dynbep.Scheme):
    """x⁺ = J^g_λ(x − λβ·B(2x − x⁻)), with one call of B a step."""

    def update(self, levels, state, n):
        push = self.step(n) * self.penalty(n) * levels.lower.operator(2 * state.x - state.previous)
        return levels.upper.resolvent(state.x - push, self.step(n))

    def theorems(self, facts):
        hypotheses = [
            *facts.selecting(self.step, self.penalty),
            facts.lower.lipschitz,
            facts.stable("λβ", self.step * self.penalty, 1.0),  # as for FBF, surely?
        ]
        return [dynbep.Theorem("x converges if λβL < 1", hypotheses, "x → the solution")]


found = dynbep.find_counterexample(Optimistic("0.1/n^0.75", "6*n^0.75"), mu=0.5)
found.plot("counterexample.png")
print(found)
print(f"It is stable only up to λβL = {dynbep.find_stability_limit(Optimistic()):.3f}.")
