"""Curves on logarithmic axes, with reference slopes and the floor of rounding."""

from typing import Any

import numpy as np

from .._experiments.measure import Yardstick, speed_of
from .._experiments.rate import floor_of
from .._numerics.arrays import as_array
from .._running.trajectory import Trajectory
from .canvas import Panel, legend, line_style, say

Curves = dict[str, tuple[np.ndarray, np.ndarray] | None]

_LABELS = {
    "error": ("Error", r"$\|x - x^\ast\| \,/\, \|x^\ast\|$"),
    "lower_residual": ("Lower residual", "residual"),
    "lower_value": ("Lower value", r"$\varphi(x) - \min\,\varphi$"),
    "upper_value": ("Upper value", r"$\psi(x)$"),
    "speed": ("Speed", r"$\|\dot x\|$ or $\|x_n - x_{n-1}\|$"),
}
# A diverging run leaves the picture this far above where the curves begin, and a vanishing one this far below.
_HEADROOM, _DEPTH = 1e3, 1e-36


def _reference_lines(axes: Any, lines: list[Any], slopes: Any) -> None:
    """Each begins a little above the curves, halfway along."""
    ends = np.array([(line.get_xdata()[0], line.get_xdata()[-1]) for line in lines])
    first, last = np.sqrt(ends.min() * ends.max()), ends.max()
    heights = [line.get_ydata()[line.get_xdata() >= first].max(initial=0.0) for line in lines]
    height = min(3 * max(heights), axes.get_ylim()[1])
    for r in np.atleast_1d(as_array(slopes, "slopes")):
        end = height * (last / first) ** -r
        axes.plot([first, last], [height, end], color="#555555", linewidth=0.8, zorder=1)
        axes.annotate(
            f"$t^{{{-r:g}}}$", (last, end), (2, 0), textcoords="offset points", va="center", fontsize=9
        )


def curves_panel(
    curves: Curves, xlabel: str, ylabel: str, title: str, floor: float = 0.0, slopes: Any = ()
) -> Panel:
    """Log-log curves. A method with None keeps its place, so that it has one style in every panel."""

    def panel(axes: Any) -> None:
        noise = floor
        for index, (name, curve) in enumerate(curves.items()):
            if curve is not None and (drawn := (curve[0] > 0) & (curve[1] > 0)).any():
                values = curve[1][drawn]
                axes.loglog(
                    curve[0][drawn],
                    np.maximum(values, _DEPTH * values[:3].max()),
                    label=name,
                    **line_style(index),
                )
                noise = max(noise, floor_of(*curve))
        lines = list(axes.lines)
        axes.set(xlabel=xlabel, ylabel=ylabel)
        axes.set_title(title, parse_math=False)
        if not lines:
            say(axes, "Nothing to draw: the values are zero or unknown.")
            return
        least, top = (
            min(line.get_ydata().min() for line in lines),
            _HEADROOM * max(line.get_ydata()[:3].max() for line in lines),
        )
        if axes.get_ylim()[1] > _HEADROOM * top:
            axes.set_ylim(least / 3, top)
        if np.size(slopes):
            _reference_lines(axes, lines, slopes)
        if least < 10 * noise:
            bottom = min(axes.get_ylim()[0], noise / 10)
            axes.axhspan(bottom, noise, color="#e3e3e3", linewidth=0, zorder=0)
            axes.text(
                0.02, 0.01, "rounding", transform=axes.transAxes, va="bottom", fontsize=8, color="#555555"
            )
            axes.set_ylim(bottom=bottom)
        axes.grid(alpha=0.25, linewidth=0.5)
        legend(axes)

    return panel


def bound_panel(runs: dict[str, Trajectory], yardstick: Yardstick, slopes: Any = ()) -> Panel:
    """Each run's error, under its proved bound."""
    times = {name: 1 + run.t * run.stats.get("h", 1.0) for name, run in runs.items()}
    bounds = {name: yardstick.error_bounds(run) for name, run in runs.items() if len(run.t) > 1}
    bounds = {name: bound for name, bound in bounds.items() if np.isfinite(bound).any()}
    curves: Curves = {
        name: (times[name], yardstick.measure(run, "error")) if name in bounds else None
        for name, run in runs.items()
    }
    ylabel = _LABELS["error"][1] if yardstick.is_relative else r"$\|x - x^\ast\|$"

    def panel(axes: Any) -> None:
        if not bounds:
            axes.set_title("Error bound")
            say(axes, "No theorem bounds the error of these runs.")
            return
        curves_panel(curves, "1 + t", ylabel, "Error, under its proved bound", yardstick.floor, slopes)(axes)
        for index, name in enumerate(runs):
            if name in bounds:
                color, errors = line_style(index)["color"], yardstick.measure(runs[name], "error")
                axes.loglog(times[name], bounds[name], color=color, linewidth=0.8)
                axes.fill_between(times[name], errors, bounds[name], color=color, alpha=0.12, linewidth=0)
        axes.plot([], [], color="#555555", linewidth=0.8, label="bound")
        legend(axes)

    return panel


def _signed_panel(curves: Curves, ylabel: str, title: str) -> Panel:
    def panel(axes: Any) -> None:
        for index, (name, curve) in enumerate(curves.items()):
            if curve is not None:
                axes.semilogx(*curve, label=name, **line_style(index))
        axes.set(xlabel="1 + t", ylabel=ylabel)
        axes.set_title(title, parse_math=False)
        axes.grid(alpha=0.25, linewidth=0.5)
        legend(axes)

    return panel


def quantity_panels(
    runs: dict[str, Trajectory], yardstick: Yardstick | None, show: Any, slopes: Any
) -> list[Panel]:
    show = ["error"] if show is None else [show] if isinstance(show, str) or callable(show) else list(show)
    if not show:
        raise ValueError("`show` is empty. Name at least one quantity.")

    def values(run: Trajectory, quantity: Any) -> np.ndarray:
        if yardstick is not None:
            return yardstick.measure(run, quantity)
        if quantity == "speed":
            return speed_of(run)
        raise ValueError("A loaded trajectory needs `problem` to show this quantity.")

    panels = []
    for quantity in show:
        if yardstick is not None and quantity == "error_bound":
            panels.append(bound_panel(runs, yardstick, slopes))
            continue
        curves: Curves = {
            name: (1 + run.t * run.stats.get("h", 1.0), values(run, quantity)) if len(run.t) > 1 else None
            for name, run in runs.items()
        }
        name = getattr(quantity, "__name__", "<lambda>").replace("<lambda>", "Your quantity")
        title, ylabel = (name, "") if callable(quantity) else _LABELS[quantity]
        is_error = yardstick is not None and quantity == "error"
        ylabel = (
            r"$\|x - x^\ast\|$"
            if yardstick is not None and is_error and not yardstick.is_relative
            else ylabel
        )
        signed = callable(quantity) and any((curve[1] < 0).any() for curve in curves.values() if curve)
        if signed or quantity == "upper_value":
            panels.append(_signed_panel(curves, ylabel, title))
        else:
            panels.append(
                curves_panel(
                    curves, "1 + t", ylabel, title, yardstick.floor if yardstick and is_error else 0.0, slopes
                )
            )
    return panels
