"""A panel for each quantity that `show` asks for."""

import functools
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from .._base.arrays import ArrayLike
from .._checks.drawn import Axes, Quantity, Shown
from .._experiments.measure import Yardstick, speed_of
from .._experiments.own_quantities import along, as_values
from .._experiments.resolution import Measured
from .._running.trajectory import Trajectory
from .canvas import Panel, say
from .cast import Cast
from .curves import Curves
from .series import Abscissa

_LABELS = {
    "lower_residual": ("Lower residual", "residual"),
    "lower_value": ("Lower value", r"$\varphi(x) - \min\,\varphi$"),
    "upper_value": ("Upper value", r"$\psi(x)$"),
    "upper_gap": ("Upper gap", r"$|\psi(x) - \psi^\ast|$"),
}
# A negative value below this share of the largest is rounding.
_NEGLIGIBLE = 1e-12


def titled(show: Shown) -> list[tuple[str | None, Any]]:
    """Each quantity, with the title that the user gave it."""
    if isinstance(show, str) or not isinstance(show, Iterable) or not np.iterable(show):
        return [(None, show)]
    if not (items := list(show)):
        raise ValueError("`show` is empty. Name at least one quantity.")
    if isinstance(show, Mapping):
        return [(str(title), each) for title, each in show.items()]
    are_values = isinstance(items[0], Real) or getattr(items[0], "ndim", None) == 0
    return [(None, items)] if are_values else [(None, each) for each in items]


def error_label(yardstick: Yardstick) -> str:
    distance = r"\|x - x^\ast\|" if yardstick.answer_set is None else r"\mathrm{dist}(x, X^\ast)"
    return rf"${distance} \,/\, \|x^\ast\|$" if yardstick.is_relative else f"${distance}$"


def _needs_problem() -> NoReturn:
    raise ValueError("A loaded trajectory needs `problem` to show this quantity.")


def _values(name: str, run: Trajectory, yardstick: Yardstick | None, quantity: Quantity) -> np.ndarray | None:
    if isinstance(quantity, Mapping):  # an array for each run that is to be drawn
        return as_values(run, quantity[name]) if name in quantity else None
    if len(run.t) < 2:
        return None
    if yardstick is not None:
        return yardstick.read(run, quantity).resolved
    if isinstance(quantity, str):
        return speed_of(run) if quantity == "speed" else _needs_problem()
    if callable(quantity):
        return Measured.of_function(run, lambda each: along(each, quantity, _needs_problem)).resolved
    return as_values(run, quantity)


def bound_panel(
    runs: dict[str, Trajectory],
    yardstick: Yardstick,
    axis: Abscissa,
    slopes: ArrayLike = (),
    cast: Cast | None = None,
) -> Panel:
    """Each run's error, under its proved bound."""
    bounds = {name: yardstick.error_bounds(run) for name, run in runs.items() if len(run.t) > 1}
    bounds = {name: bound for name, bound in bounds.items() if np.isfinite(bound).any()}

    def nothing(axes: Axes) -> None:
        axes.set_title("Error bound")
        say(axes, "No theorem bounds the error of these runs.")

    if not bounds:
        return nothing
    return Curves(
        cast=cast or Cast.of(runs),
        along=axis,
        values={
            name: yardstick.read(run, "error").resolved if name in bounds else None
            for name, run in runs.items()
        },
        ylabel=error_label(yardstick),
        title="Error, under its proved bound",
        floor=yardstick.floor,
        slopes=slopes,
        bounds=bounds,
    )


def quantity_panel(
    runs: dict[str, Trajectory],
    yardstick: Yardstick | None,
    quantity: Quantity,
    axis: Abscissa,
    slopes: ArrayLike,
    title: str | None,
    cast: Cast,
) -> Panel:
    key = quantity if isinstance(quantity, str) else None
    if yardstick is not None and key == "error_bound":
        return bound_panel(runs, yardstick, axis, slopes, cast)
    values = {name: _values(name, run, yardstick, quantity) for name, run in runs.items()}
    panel = functools.partial(Curves, cast=cast, along=axis, values=values, slopes=slopes)
    if key is None:
        name = getattr(quantity, "__name__", "<lambda>").replace("<lambda>", "Your quantity")
        is_signed = any(_is_signed(each) for each in values.values() if each is not None)
        return panel(title=title or name, ylabel="", signed=is_signed)
    if key == "speed":
        symbols = {"flow": r"$\|\dot x\|$", "scheme": r"$\|x_n - x_{n-1}\|$"}
        ylabel = " or ".join(dict.fromkeys(symbols[run.kind] for run in runs.values()))
        return panel(title=title or "Speed", ylabel=ylabel)
    if key == "error" and yardstick is not None:
        return panel(title=title or "Error", ylabel=error_label(yardstick), floor=yardstick.floor)
    name, ylabel = _LABELS.get(key, (key, ""))
    return panel(title=title or name, ylabel=ylabel, signed=key == "upper_value")


def _is_signed(values: np.ndarray) -> bool:
    """A quantity that falls to 0 may pass it by rounding, and still belongs on a logarithmic axis."""
    finite = values[np.isfinite(values)]
    return bool(finite.min(initial=0.0) < -_NEGLIGIBLE * finite.max(initial=0.0))
