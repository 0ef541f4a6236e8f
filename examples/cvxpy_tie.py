"""A CVXPY transport model has many cheapest plans. Of those, take the one whose busiest route is least busy."""

import cvxpy as cp
import numpy as np

import dynbep

cost = np.array([[4, 5, 7], [3, 4, 9]])  # from two plants to three towns
plan = cp.Variable((2, 3), nonneg=True)
limits = [cp.sum(plan, axis=1) <= [70, 50], cp.sum(plan, axis=0) == [50, 50, 20]]
model = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, plan))), limits)

model.solve("HIGHS")
print(f"One optimum costs {model.value:g}, with {plan.value.max():g} on a route:\n{plan.value + 0}")

dynbep.solve_cvxpy(model, then=cp.Minimize(cp.max(plan)))
print(f"The most even one costs {model.value:g} too, with {plan.value.max():g}:\n{plan.value.round(9)}")
