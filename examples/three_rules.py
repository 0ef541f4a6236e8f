"""A flow of one's own, three of its discretizations, and their orders."""

import diffrax
import matplotlib.pyplot as plt

import dynbep
from dynbep import bifunctions, functions

levels = functions.LeastSquares([[1, 1]], [4]), functions.SquaredDistance([4, 2])
problem = dynbep.BilevelProblem(*map(bifunctions.Potential, levels))


class Nesterov(dynbep.Flow):
    """ẍ + (3/t)ẋ + Bx + A^g x/t = 0."""

    second_order = True

    def initial(self, x):
        return x, 0 * x

    def field(self, levels, t, state):
        x, v = state
        return v, -3 / t * v - levels.combined(upper=1 / t).operator(x)


rules = "symplectic", diffrax.Heun(), diffrax.Bosh3()
found = [dynbep.refine(problem, Nesterov(), rule, since=1, until=5) for rule in rules]
figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
for each, own in zip(found, axes, strict=True):
    each.plot(ax=own)
    own.set_title(each.rule)
    print(f"{each.rule}: order {each.order:.2f}")
figure.savefig("three_rules.png", dpi=150)
