"""Figures of a refinement, a map of schedules and a counterexample."""

import numpy as np

from .._base.arrays import EPS
from .._checks.drawn import Axes, AxesLike, Figure
from .._experiments.refine import Refinement
from .._experiments.schedule_map import ScheduleMap
from .._experiments.search.counterexample import Counterexample
from .._files.disk import FilePath
from .._running.trajectory import draw
from .canvas import COLORS, Panel, compose, legend, legend_below, line_style, say

# The path is drawn until it is this far out, since its last turn would hide all the others.
_FURTHEST = 30.0


@draw.register(Refinement)
def _refinement(found: Refinement, *, path: FilePath | None, ax: AxesLike) -> Figure:
    def against_h(axes: Axes) -> None:
        usable = np.isfinite(found.error) & (found.error > 0)
        title = f"{found.method}, {found.rule}: order {found.order:.2f}"
        axes.set(xlabel="$h$", ylabel="largest distance from the flow", title=title)
        if not usable.any():
            say(axes, "Nothing to draw: the runs failed, or equal the flow.")
            return
        h = found.h[usable]
        error = found.error[usable]
        axes.loglog(h, error, "o-", color="#555555", label="measured")
        if (left_out := usable & ~found.fitted).any():
            axes.plot(
                found.h[left_out], found.error[left_out], "x", color="black", markersize=9, label="left out"
            )
        order = max(round(np.nan_to_num(found.order)), 1)
        guide = 1.5 * error[h.argmin()] * (h / h.min()) ** order
        axes.loglog(h, guide, ":", color="#555555", label=f"order {order}")
        axes.set_xticks(h, [f"{each:g}" for each in h])
        axes.set_xticks([], minor=True)
        legend(axes)

    def against_time(axes: Axes) -> None:
        for index, (h, t, distance) in enumerate(zip(found.h, found.times, found.distances, strict=True)):
            axes.semilogy(t[distance > 0], distance[distance > 0], label=f"h = {h:g}", **line_style(index))
        axes.set(xlabel="$t$", ylabel="distance from the flow", title="Over time")
        legend(axes)

    return compose([against_h, against_time], found.title, path, ax=ax)


def _plane(axes: Axes, found: ScheduleMap, title: str) -> None:
    axes.set_xticks(range(len(found.step_powers)), [f"{each:g}" for each in found.step_powers])
    axes.set_yticks(range(len(found.penalty_powers)), [f"{each:g}" for each in found.penalty_powers])
    axes.set(xlabel=r"$a$ in $\lambda \sim n^{-a}$", ylabel=r"$b$ in $\beta \sim n^{b}$", title=title)


def _runs_panel(
    found: ScheduleMap,
    values: np.ndarray,
    title: str,
    style: str,
    colors: str,
    unsure: np.ndarray | None = None,
) -> Panel:
    def panel(axes: Axes) -> None:
        ok = np.vectorize(lambda status: status.ok, otypes=[bool])(found.status) & np.isfinite(values)
        shown = np.ma.masked_array(values, ~ok).T
        picture = axes.imshow(shown, origin="lower", aspect="auto", cmap=colors)
        for (a, b), value in np.ndenumerate(values):
            text, color = "∞" if value == np.inf else "–" if found.status.item(a, b).ok else "×", "black"
            if ok[a, b]:
                text = format(value, style).replace("-", "−") + "?" * bool(
                    unsure is not None and unsure[a, b]
                )
                color = "white" if np.dot(picture.to_rgba(value)[:3], (0.3, 0.6, 0.1)) < 0.5 else "black"
            axes.text(a, b, text, ha="center", va="center", fontsize=6.5, color=color)
        _plane(axes, found, title)

    return panel


@draw.register(ScheduleMap)
def _schedule_map(found: ScheduleMap, *, path: FilePath | None, ax: AxesLike) -> Figure:
    def theory(axes: Axes) -> None:
        shades = np.where(found.geometric == "holds", 0.45, np.where(found.geometric == "fails", 0.0, 0.15))
        axes.imshow(shades.T, origin="lower", aspect="auto", cmap="Blues", vmin=0, vmax=1)
        for a, b in np.argwhere(found.geometric == "inconclusive"):
            axes.text(a + 0.3, b + 0.25, "?", ha="center", va="center", fontsize=8)
        axes.plot(*np.nonzero(found.guaranteed), "o", color="black", markersize=7)
        _plane(axes, found, "Shaded: the geometric condition holds\nDots: a theorem applies")

    with np.errstate(divide="ignore", invalid="ignore"):
        errors = np.log10(np.maximum(found.error, EPS))
    rate_title = "Rate $r$ in error $\\sim t^{-r}$\n?: it has not settled"
    panels = [
        theory,
        _runs_panel(found, errors, "$\\log_{10}$ of the last error\n×: the run failed", "z.1f", "viridis_r"),
        _runs_panel(found, found.rate, rate_title, "z.2f", "viridis", found.rate_kind == "unclear"),
    ]
    return compose(panels, ": ".join(filter(None, (found.title, found.method))), path, ax=ax)


@draw.register(Counterexample)
def _counterexample(found: Counterexample, *, path: FilePath | None, ax: AxesLike) -> Figure:
    run = found.trajectory
    points = run.x[:, :2]
    norms = np.hypot.reduce(run.x, axis=1)

    def plane(axes: Axes) -> None:
        beyond = np.flatnonzero(norms > _FURTHEST)
        shown = points[: beyond[0] + 1] if len(beyond) else points
        # A line between points that are many steps apart could cut across a turn.
        close = np.linalg.norm(np.diff(shown, axis=0), axis=1) < norms[: len(shown) - 1] / 3
        joined = np.logical_and.accumulate(close | (np.diff(run.t[: len(shown)]) == 1)).sum() + 1
        axes.plot(*shown[:joined].T, color=COLORS[0], linewidth=0.9)
        axes.plot(*shown.T, ".", color=COLORS[0], markersize=2.5, label="saved iterates")
        axes.plot(*points[0], "o", color="black", markerfacecolor="white", label="start")
        axes.plot(0, 0, "*", color="black", markeredgecolor="white", markersize=11, label="the only solution")
        axes.set(xlabel="x1", ylabel="x2", title="The path")
        axes.set_aspect("equal", adjustable="datalim")
        legend_below(axes)

    def distance(axes: Axes) -> None:
        axes.semilogx(1 + run.t, norms, color=COLORS[0])
        if found.kind == "stalls":
            axes.axhline(found.limit, color="#555555", linestyle=":", label=f"limit {found.limit:.4g}")
            axes.set_ylim(0, 1.1 * max(norms.max(), found.limit))
        else:
            axes.set_yscale("log")
        axes.set(xlabel="iteration n", ylabel=r"$\|x\|$", title="Distance from the solution")
        axes.grid(alpha=0.25, linewidth=0.5)
        legend(axes)

    refuted = f", which refutes: {'; '.join(found.refuted)}" if found.refuted else ""
    return compose(
        [plane, distance], f"{run.method} {found.kind} for {found.problem.title}{refuted}", path, ax=ax
    )
