"""Of all linear classifiers with zero hinge loss on generated points, that of largest margin."""

import matplotlib.pyplot as plt
import numpy as np

import dynbep
from dynbep import bifunctions, functions

labels = np.repeat([1, -1], 30)
points = np.random.default_rng(0).normal(size=(60, 2)) + np.outer(labels, [2.5, 1.5]) + [1, 2]
rows = np.c_[points, np.ones(60)]

loss = bifunctions.Potential(functions.Hinge(rows, labels))
inverse_margin = bifunctions.Potential(functions.Quadratic(np.diag([1, 1, 0])))  # the intercept is free
best = dynbep.solve(dynbep.BilevelProblem(loss, inverse_margin))
print(best, f"The margin is {1 / np.linalg.norm(best.x[:2]):.3f}.", sep="\n")

figure, axes = plt.subplots(figsize=(4.8, 3), layout="constrained")
for label, marker in ((1, "o"), (-1, "x")):
    axes.scatter(*points[labels == label].T, marker=marker, label=f"label {label}")
x, y = np.meshgrid(axes.get_xlim(), axes.get_ylim())
axes.contour(
    x, y, best.x[0] * x + best.x[1] * y + best.x[2], [-1, 0, 1], colors="k", linestyles=[":", "-", ":"]
)
axes.set(title="The classifier of largest margin", aspect="equal", xlabel="$x_1$", ylabel="$x_2$")
axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
figure.savefig("largest_margin.png", dpi=160)
