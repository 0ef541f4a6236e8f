"""Figures 1 to 3 of Balhag, Mazgouri and Théra: IPA on two quadratics, with λ = 1/n.

Agrees with the paper: the iterates tend to (3, 1), and a logarithmic penalty is the slowest at first.
Does not: after 100 steps all three penalties leave the same error. And it says that an inertia above 1/3 is
worse, but 0.5 is the fastest of those tried; only 0.9 is slower. The multiplier is zero here, so this
problem cannot show that a method selects.
"""

import matplotlib.pyplot as plt
import numpy as np

import discrete
import dynbep

problem = dynbep.catalog.hierarchical_quadratic()
figure, (paths, by_penalty, by_inertia) = plt.subplots(1, 3, figsize=(10.5, 3.2), layout="constrained")
STYLES = "-", "--o", "-.s", ":^", "-x"  # they stay apart in grey


def run(axes: plt.Axes, label: str, penalty: str, inertia: float) -> np.ndarray:
    x = dynbep.iterate(problem, discrete.ProxPenalization("1/n", penalty, inertia), steps=100, save="all").x
    errors = np.linalg.norm(x - [3, 1], axis=1)
    axes.semilogy(
        np.arange(1, 102), errors, STYLES[len(axes.lines)], markevery=(2 * len(axes.lines), 12), label=label
    )
    print(f"{label:<16} error {errors[10]:.1e} after 10 steps, and {errors[100]:.1e} after 100")
    return x


for penalty in ("log(1+n)", "1+n", "(1+n)^2"):
    paths.plot(
        *run(by_penalty, f"β = {penalty}", penalty, 0.1).T, STYLES[len(paths.lines)], label=f"β = {penalty}"
    )
for inertia in (0.05, 0.1, 0.3, 0.5, 0.9):
    run(by_inertia, f"α = {inertia}", "1+n", inertia)

paths.set(title="Figure 1: the iterates", xlabel="$x_1$", ylabel="$x_2$")
by_penalty.set(title="Figure 2: α = 0.1", xlabel="n", ylabel="error")
by_inertia.set(title="Figure 3: β = 1 + n", xlabel="n", ylabel="error")
for axes in figure.axes:
    axes.legend()
figure.savefig("ipa_figures.png", dpi=120)
