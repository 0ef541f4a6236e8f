"""Figures of a refinement, and of a map of schedules."""

from typing import Any

import numpy as np

from .._experiments.refine import Refinement
from .._experiments.schedule_map import ScheduleMap
from .._running.trajectory import draw
from .canvas import COLORS, Panel, compose, legend, line_style, say


@draw.register
def _refinement(found: Refinement, *, path: Any, ax: Any) -> Any:
    def against_h(axes: Any) -> None:
        usable = np.isfinite(found.error) & (found.error > 0)
        axes.set(
            xlabel="$h$",
            ylabel="largest distance from the flow",
            title=f"{found.method}, {found.rule}: order {found.order:.2f}",
        )
        if not usable.any():
            say(axes, "Nothing to draw: the runs failed, or equal the flow.")
            return
        h = found.h[usable]
        error = found.error[usable]
        axes.loglog(h, error, "o-", color=COLORS[0], label="measured")
        if found.fitted is not None and (left_out := usable & ~found.fitted).any():
            axes.plot(
                found.h[left_out], found.error[left_out], "x", color="black", markersize=9, label="left out"
            )
        axes.loglog(h, 1.5 * error[h.argmin()] * h / h.min(), ":", color="#555555", label="order 1")
        axes.set_xticks(h, [f"{each:g}" for each in h])
        axes.set_xticks([], minor=True)
        legend(axes)

    def against_time(axes: Any) -> None:
        for index, (h, t, distance) in enumerate(zip(found.h, found.times, found.distances, strict=True)):
            axes.semilogy(t[distance > 0], distance[distance > 0], label=f"h = {h:g}", **line_style(index))
        axes.set(xlabel="$t$", ylabel="distance from the flow", title="Over time")
        legend(axes)

    return compose([against_h, against_time], found.title, path, ax=ax)


def _plane(axes: Any, found: ScheduleMap, title: str) -> None:
    axes.set_xticks(range(len(found.step_powers)), [f"{each:g}" for each in found.step_powers])
    axes.set_yticks(range(len(found.penalty_powers)), [f"{each:g}" for each in found.penalty_powers])
    axes.set(xlabel=r"$a$ in $\lambda \sim n^{-a}$", ylabel=r"$b$ in $\beta \sim n^{b}$", title=title)


def _runs_panel(
    found: ScheduleMap, values: np.ndarray, title: str, style: str, colors: str, unsure: Any = False
) -> Panel:
    def panel(axes: Any) -> None:
        ok = np.vectorize(lambda status: status.ok, otypes=[bool])(found.status) & np.isfinite(values)
        shown = np.ma.masked_array(values, ~ok).T
        picture = axes.imshow(shown, origin="lower", aspect="auto", cmap=colors)
        for (a, b), value in np.ndenumerate(values):
            dark = ok[a, b] and np.dot(picture.to_rgba(value)[:3], (0.3, 0.6, 0.1)) < 0.5
            text = (
                format(value + 0.0, style)
                if ok[a, b]
                else "∞"
                if value == np.inf
                else "–"
                if found.status.item(a, b).ok
                else "×"
            )
            axes.text(
                a,
                b,
                text.replace("-", "−") + "?" * int(ok[a, b] and np.broadcast_to(unsure, ok.shape)[a, b]),
                ha="center",
                va="center",
                fontsize=6.5,
                color="white" if dark else "black",
            )
        _plane(axes, found, title)

    return panel


@draw.register
def _schedule_map(found: ScheduleMap, *, path: Any, ax: Any) -> Any:
    def theory(axes: Any) -> None:
        shades = np.where(found.geometric == "holds", 0.45, np.where(found.geometric == "fails", 0.0, 0.15))
        axes.imshow(shades.T, origin="lower", aspect="auto", cmap="Blues", vmin=0, vmax=1)
        for a, b in np.argwhere(found.geometric == "inconclusive"):
            axes.text(a + 0.3, b + 0.25, "?", ha="center", va="center", fontsize=8)
        axes.plot(*np.nonzero(found.guaranteed), "o", color="black", markersize=7)
        _plane(axes, found, "Shaded: the geometric condition holds\nDots: a theorem applies")

    with np.errstate(divide="ignore", invalid="ignore"):
        errors = np.log10(np.maximum(found.error, np.finfo(float).eps))
    panels = [
        theory,
        _runs_panel(found, errors, "$\\log_{10}$ of the last error\n×: the run failed", "z.1f", "viridis_r"),
        _runs_panel(
            found,
            found.rate,
            "Rate $r$ in error $\\sim t^{-r}$\n?: it has not settled",
            "z.2f",
            "viridis",
            found.rate_kind == "unclear",
        ),
    ]
    return compose(panels, ": ".join(filter(None, (found.title, found.method))), path, ax=ax)
