"""The figure of a counterexample."""

from typing import Any

import numpy as np

from .._experiments.search.counterexample import Counterexample
from .._running.trajectory import draw
from .canvas import COLORS, compose, legend, legend_below

# The path is drawn until it is this far out, since its last turn would hide all the others.
_FURTHEST = 30.0


@draw.register
def _counterexample(found: Counterexample, *, path: Any, ax: Any) -> Any:
    run = found.trajectory
    points = run.x[:, :2]
    norms = np.hypot.reduce(run.x, axis=1)

    def plane(axes: Any) -> None:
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

    def distance(axes: Any) -> None:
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
