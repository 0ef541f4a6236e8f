"""Figures of the checks."""

import numpy as np

from .._checks.drawn import Axes, AxesLike, Figure
from .._checks.energy import EnergyReport
from .._checks.gap.report import GeometricReport
from .._files.disk import FilePath
from .._running.trajectory import draw
from .canvas import COLORS, Panel, compose, legend, say


def geometric_panels(report: GeometricReport) -> list[Panel]:
    has_curves = report.finite_from is not None
    xlabel = "iteration n" if report.discrete else "1 + t"
    if has_curves:
        every = report.t + (not report.discrete)
        shown = np.unique(
            np.searchsorted(every, every[0] * np.geomspace(1, 1e10, 600)).clip(max=len(every) - 1)
        )
        n = every[shown]

    def terms(axes: Axes) -> None:
        noun = "Terms" if report.discrete else "Integrand"
        axes.set(title=noun, xlabel=xlabel, ylabel=r"$\lambda\beta\,\mathrm{Gap}(u, 2p/\beta)$")
        if not has_curves:
            return say(axes, report.reason)
        values = report.terms[shown]
        axes.semilogx(n, values, color=COLORS[0], linewidth=1.7, label="this problem")
        if (values > 0).all():
            border = (values * n)[len(n) // 4] / n
            axes.loglog(n, border, color="#777777", linestyle=":", label="slope −1, the border")
            legend(axes)

    def running(axes: Axes) -> None:
        verdict = "is inconclusive" if report.verdict == "inconclusive" else report.verdict
        axes.set(title=f"Running total: the condition {verdict}", xlabel=xlabel)
        if not has_curves:
            return say(axes, "There is no finite total to draw.")
        axes.semilogx(n, report.running_total[shown], color=COLORS[0], linewidth=1.7)
        if np.isfinite(total := report.total):
            axes.axhline(total, color=COLORS[1], linestyle="--", linewidth=1, label=f"total {total:.6g}")
            legend(axes, loc="lower right")

    return [terms, running]


@draw.register(GeometricReport)
def _geometric(report: GeometricReport, *, path: FilePath | None, ax: AxesLike) -> Figure:
    return compose(geometric_panels(report), report.title, path, ax=ax)


def energy_panel(report: EnergyReport) -> Panel:
    def panel(axes: Axes) -> None:
        axes.semilogx(1 + report.t, report.slack, color=COLORS[0], linewidth=1.5)
        broken = report.slack < 0
        if broken.any():
            axes.plot(1 + report.t[broken], report.slack[broken], "x", color=COLORS[1], label="violated")
        axes.axhline(0, color="#777777", linewidth=0.8)
        axes.set(
            title=f"Energy inequality: {report.verdict}",
            xlabel="1 + t",
            ylabel="slack, as a share of the terms",
        )
        axes.set_ylim(-1.05 if broken.any() else -0.1, 1.05)
        legend(axes)

    return panel


@draw.register(EnergyReport)
def _energy(report: EnergyReport, *, path: FilePath | None, ax: AxesLike) -> Figure:
    return compose([energy_panel(report)], report.title, path, ax=ax)
