"""A primal-dual flow, whose multipliers are saved beside x: the point nearest a at which Cx = d."""

import jax.numpy as jnp
import numpy as np

import dynbep
from dynbep import bifunctions, functions

C, d, a = np.array([[1.0, 1, 1], [1, -1, 0]]), np.array([3.0, 1]), np.array([4.0, 2, 0])
levels = functions.LeastSquares(C, d), functions.SquaredDistance(a)
problem = dynbep.BilevelProblem(*map(bifunctions.Potential, levels))


class ArrowHurwicz(dynbep.Flow):
    """ẋ = −A^g x − Bx − Cᵀy and ẏ = σ(Cx − d), with a step σ for each row."""

    dual_step: dynbep.Schedule = dynbep.parameter([1.0, 2.0])

    def initial(self, x):
        return x, jnp.zeros(len(d))

    def field(self, levels, t, state):
        x, y = state
        return -levels.combined().operator(x) - C.T @ y, self.dual_step(t) * (C @ x - d)

    def auxiliary(self, levels, t, state):
        return state[1]


path = dynbep.simulate(problem, ArrowHurwicz(), until=20, rtol=1e-10, atol=1e-12)
multipliers = np.linalg.solve(C @ C.T, C @ a - d)


def distance(x, y, answer):
    return np.sum((x - answer) ** 2) + np.sum((y - multipliers) ** 2 / [1, 2])


path.plot("primal_dual_flow.png", show={"Lyapunov function": distance, "First multiplier": path.y[:, 0]})
print(f"x = {path.final.round(6)}, and the multipliers are {path.y[-1].round(6)}; exactly, {multipliers}.")
