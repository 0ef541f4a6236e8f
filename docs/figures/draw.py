"""Draws the manual's pictures into this folder: `python docs/figures/draw.py [ideas] [gallery]`."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import discrete
import dynbep
from dynbep import bifunctions, catalog

HERE = Path(__file__).parent
EXAMPLES = HERE.parents[1] / "examples"
DPI = 120
BLUE, RED, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#888888"
# They stay apart in grey.
STYLES = [{"color": BLUE}, {"color": RED, "linestyle": "--"}, {"color": GREEN, "linestyle": "-."}]
# Of `catalog.line()`.
IDEAL, ANSWER = np.array([4.0, 2.0]), np.array([3.0, 1.0])


def shrink(source: Path, target: Path) -> None:
    """One resolution for all, and a small palette, which takes a quarter of the bytes."""
    with Image.open(source) as image:
        scale = DPI / image.info["dpi"][0]
        size = round(scale * image.width), round(scale * image.height)
        small = image.convert("RGB").resize(size, Image.Resampling.LANCZOS)
    palette = small.quantize(128, Image.Quantize.MAXCOVERAGE, kmeans=2, dither=Image.Dither.NONE)
    palette.save(target, optimize=True, dpi=(DPI, DPI))


def panels(count: int = 1, height: float = 2.5):
    return plt.subplots(1, count, figsize=(3.5 * count, height), layout="constrained")[1]


def save(name: str) -> None:
    path = HERE / f"{name}.png"
    plt.savefig(path, dpi=DPI)
    plt.close()
    shrink(path, path)


def label(axes, point, text: str, offset=(6, 4)) -> None:
    axes.annotate(text, point, offset, textcoords="offset points")


def arrow(axes, tail, head, color: str) -> None:
    axes.annotate("", head, tail, arrowprops={"arrowstyle": "-|>", "color": color, "linewidth": 1.5})


def line_and_answer(axes) -> None:
    axes.plot([0, 5], [4, -1], color=GREY, linewidth=3)
    axes.plot(*ANSWER, "k*", markersize=11, zorder=3)
    label(axes, (1.75, 2.25), "$S$")
    label(axes, ANSWER, "$x^*$", (-20, -2))
    axes.set(xlim=(1.2, 5.4), ylim=(-0.2, 2.8), aspect="equal", xlabel="$x_1$", ylabel="$x_2$")


def flow() -> None:
    problem = catalog.segment()
    # A short step shows the two time scales apart.
    schedules = "0.15/n^0.75", "3.5*n^0.75"
    scheme = discrete.FBF(*schedules)
    runs = {
        "derived flow": dynbep.simulate(problem, dynbep.flow_of(scheme), until=1e8),
        "FBF scheme": dynbep.iterate(problem, scheme, steps=100_000),
    }
    dynbep.plot(runs, answer=ANSWER, show=["phase", "error"], ax=panels(2, height=3.1))
    save("flow")


def bilevel() -> None:
    axes = panels()
    for radius in np.sqrt(2) * np.array([1 / 3, 2 / 3, 1, 4 / 3]):
        axes.add_patch(plt.Circle(IDEAL, radius, fill=False, color=BLUE, linewidth=0.7))
    axes.plot(*IDEAL, "k+")
    label(axes, (4.25, -0.1), r"levels of $\psi$", (-4, 0))
    line_and_answer(axes)
    save("bilevel")


def resolvent() -> None:
    rotation, step = bifunctions.Affine([[0, 1], [-1, 0]]), 0.4
    updates = {
        "resolvent": lambda x: rotation.resolvent(x, step),
        "forward step": lambda x: x - step * rotation.operator(x),
    }
    axes = panels()
    for (name, update), style in zip(updates.items(), STYLES, strict=False):
        points = [np.array([1.0, 0.0])]
        for _ in range(30 if name == "resolvent" else 13):
            points.append(update(points[-1]))
        axes.plot(*np.transpose(points), marker=".", label=name, **style)
    axes.plot(0, 0, "k*", markersize=8)
    label(axes, (1, 0), "start", (4, -3))
    axes.set(xlim=(-2.2, 4.4), aspect="equal", xlabel="$x_1$", ylabel="$x_2$")
    axes.legend(loc="upper right")
    save("resolvent")


def penalty() -> None:
    left, right = panels(2)
    line_and_answer(left)
    left.plot(*np.transpose([IDEAL, ANSWER]), color=BLUE)
    for beta in (0, 1, 4):
        point = ANSWER + (IDEAL - ANSWER) / (1 + beta)
        left.plot(*point, "o", color=BLUE, markersize=4)
        label(left, point, f"β = {beta}", (7, -5))
    left.set_title(r"The Tikhonov path $x_\beta$")
    cases = {
        "β → ∞ and Σλ = ∞": ("0.5/n^0.75", "n^0.75"),
        "β stays at 1": ("0.5/n^0.75", "1"),
        "Σλ is finite": ("0.5/n^1.5", "n^1.5"),
    }
    for (name, schedules), style in zip(cases.items(), STYLES, strict=True):
        run = dynbep.iterate(catalog.line(), discrete.FBF(*schedules))
        right.loglog(1 + run.t, np.linalg.norm(run.x - ANSWER, axis=1), label=name, **style)
    right.set(title="Three schedules", xlabel="iteration $n$", ylabel=r"$\|x - x^*\|$")
    right.legend()
    save("penalty")


def multiplier() -> None:
    axes = panels()
    line_and_answer(axes)
    p = dynbep.solve(catalog.line()).multiplier
    arrow(axes, ANSWER, ANSWER + p, BLUE)
    arrow(axes, ANSWER, ANSWER - p, RED)
    label(axes, ANSWER + p, "$p$", (2, 0))
    label(axes, ANSWER - p, r"$\nabla\psi(x^*)$", (14, 0))
    save("multiplier")


def gap() -> None:
    """Each φ is least at u = 0, where its gap is its conjugate."""
    left, right = panels(2)
    x, q = np.linspace(-1, 1, 201), np.linspace(0, 1, 201)
    cases = {
        "$|x|$": (abs(x), 0 * q),
        "$x^2/2$": (x**2 / 2, q**2 / 2),
        "$x^4/4$": (x**4 / 4, 0.75 * q ** (4 / 3)),
    }
    for (name, (values, gaps)), style in zip(cases.items(), STYLES, strict=True):
        left.plot(x, values, label=name, **style)
        right.plot(q, gaps, **style)
    left.set(title="Three lower levels", xlabel="$x$", ylabel=r"$\varphi(x)$")
    right.set(title="Their gaps", xlabel="$q$", ylabel="Gap$(0, q)$")
    left.legend()
    save("gap")


def condition() -> None:
    """With λβ = ½ and Gap(u, q) = ‖q‖²/2, the integrand is 2/β²."""
    axes = panels()
    n = np.geomspace(1, 1e4, 200)
    for (power, verdict), style in zip([(0.75, "holds"), (0.4, "fails")], STYLES, strict=False):
        total = 2 * (n ** (1 - 2 * power) - 1) / (1 - 2 * power)
        axes.semilogx(n, total, label=rf"$\beta = (1+t)^{{{power}}}$: {verdict}", **style)
    axes.set(xlabel="$1 + t$", ylabel="the integral up to $t$", ylim=(0, 20))
    axes.legend(loc="upper left")
    save("condition")


def ideas() -> None:
    style = {"font.size": 9, "axes.titlesize": 9, "legend.fontsize": 8, "legend.frameon": False}
    with plt.rc_context(style | {"axes.spines.top": False, "axes.spines.right": False}):
        for draw in (flow, bilevel, resolvent, penalty, multiplier, gap, condition):
            draw()


def gallery() -> None:
    page = (HERE.parent / "gallery.md").read_text(encoding="utf-8")
    for script in re.findall(r"\(\.\./examples/(\w+\.py)\)", page):
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([sys.executable, EXAMPLES / script], cwd=folder, check=True)
            for picture in Path(folder).glob("*.png"):
                shrink(picture, HERE / picture.name)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["ideas", "gallery"]:
        {"ideas": ideas, "gallery": gallery}[part]()
