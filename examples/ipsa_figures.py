"""Figure 1 of Balhag, Mazgouri, Riahi and Théra: IPSA with the lower level max(1, ‖x‖), and λ = 1/n.

Agrees with the paper: the iterates tend to 0, at a speed that depends on the inertia.
Does not: its inertia 0.1 − 1/n is negative for n < 10, outside its own theorem. And in Figure 1(b) the
penalty has no effect, since the iterates are inside the unit ball from the first step.
"""

import matplotlib.pyplot as plt
import numpy as np

import discrete
import dynbep

problem = dynbep.catalog.unit_ball()
figure, (by_inertia, by_penalty) = plt.subplots(1, 2, figsize=(7, 3.2), layout="constrained")
STYLES = "-", "--o", "-.s", ":^", "-x"  # they stay apart in grey


def run(axes: plt.Axes, label: str, penalty: str, inertia: str) -> None:
    x = dynbep.iterate(problem, discrete.ProximalSplitting("1/n", penalty, inertia), steps=20, save="all").x
    sizes = np.linalg.norm(x, axis=1)
    axes.semilogy(
        np.arange(1, 22), sizes, STYLES[len(axes.lines)], markevery=(len(axes.lines), 5), label=label
    )
    print(
        f"{label:<16} ‖x‖ is at most {sizes[1:].max():.2f} after the start, and {sizes[-1]:.7e} after 20 steps"
    )


for inertia in ("0", "0.1", "0.18", "0.5", "0.1-1/n"):
    run(by_inertia, f"α = {inertia}", "1+n", inertia)
for penalty in ("log(1+n)", "1+n", "(1+n)^2"):
    run(by_penalty, f"β = {penalty}", penalty, "0.1-1/n")

by_inertia.set(title="Figure 1(a): β = 1 + n", xlabel="n", ylabel="‖x‖")
by_penalty.set(title="Figure 1(b): α = 0.1 − 1/n", xlabel="n", ylabel="‖x‖")
for axes in figure.axes:
    axes.legend()
figure.savefig("ipsa_figures.png", dpi=120)
print(dynbep.check_hypotheses(problem, discrete.ProximalSplitting("1/n", "1+n", "0.1-1/n")).summary)
