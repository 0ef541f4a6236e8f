"""Figures of the checks."""

from typing import Any

import numpy as np

from .._checks.energy import EnergyReport
from .._checks.gap.report import GeometricReport
from .._running.trajectory import draw
from .canvas import COLORS, Panel, compose, legend, say


def geometric_panels(report: GeometricReport) -> list[Panel]:
    curves = report._curves
    noun = "Terms" if report.discrete else "Integrand"
    xlabel = "iteration n" if report.discrete else "1 + t"
    drawable = curves is not None and curves.finite_from is not None
    shown = np.zeros(0, int)
    if curves is not None and drawable:
        first = 1 + curves.t[0]
        wanted = np.geomspace(first, 1e10 * first, 600) - 1
        shown = np.unique(np.searchsorted(curves.t, wanted).clip(max=len(curves.t) - 1))

    def terms(axes: Any) -> None:
        axes.set(title=noun, xlabel=xlabel, ylabel=r"$\lambda\beta\,\mathrm{Gap}(u, 2p/\beta)$")
        if curves is None or not drawable:
            say(axes, report.reason)
            return
        values = curves.terms[shown]
        axes.plot(1 + curves.t[shown], values, color=COLORS[0], linewidth=1.7, label="this problem")
        axes.set_xscale("log")
        if (values > 0).all():
            middle = len(shown) // 4
            border = values[middle] * (1 + curves.t[shown[middle]]) / (1 + curves.t[shown])
            axes.plot(
                1 + curves.t[shown], border, color="#777777", linestyle=":", label="slope −1, the border"
            )
            axes.set_yscale("log")
            legend(axes)

    def running(axes: Any) -> None:
        axes.set(
            title=f"Running total: the condition {'is ' * (report.verdict == 'inconclusive')}{report.verdict}",
            xlabel=xlabel,
        )
        if curves is None or not drawable:
            say(axes, "There is no finite total to draw.")
            return
        axes.semilogx(1 + curves.t[shown], curves.running[shown], color=COLORS[0], linewidth=1.7)
        if np.isfinite(report.total):
            axes.axhline(
                report.total, color=COLORS[1], linestyle="--", linewidth=1, label=f"total {report.total:.6g}"
            )
            legend(axes, loc="lower right")

    return [terms, running]


@draw.register
def _geometric(report: GeometricReport, *, path: Any, ax: Any) -> Any:
    return compose(geometric_panels(report), report.title, path, ax=ax)


def energy_panel(report: EnergyReport) -> Panel:
    def panel(axes: Any) -> None:
        axes.semilogx(1 + report.t, report.slack, color=COLORS[0], linewidth=1.5)
        broken = report.slack < 0
        if broken.any():
            axes.plot(1 + report.t[broken], report.slack[broken], "x", color=COLORS[1], label="violated")
        axes.axhline(0, color="#777777", linewidth=0.8)
        axes.set(
            xlabel="1 + t",
            ylabel="slack, as a share of the terms",
            ylim=(-1.05 if broken.any() else -0.1, 1.05),
        )
        axes.set_title(f"Energy inequality: {report.verdict}")
        legend(axes)

    return panel


@draw.register
def _energy(report: EnergyReport, *, path: Any, ax: Any) -> Any:
    return compose([energy_panel(report)], report.title, path, ax=ax)
