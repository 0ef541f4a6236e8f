"""A panel for each quantity that `show` asks for."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from .._experiments.measure import Yardstick, speed_of
from .._experiments.own_quantities import along, as_values
from .._experiments.resolution import Measured
from .._running.trajectory import Trajectory
from .canvas import Panel, say
from .curves import Curves
from .series import Abscissa

_LABELS = {
    "lower_residual": ("Lower residual", "residual"),
    "lower_value": ("Lower value", r"$\varphi(x) - \min\,\varphi$"),
    "upper_value": ("Upper value", r"$\psi(x)$"),
    "upper_gap": ("Upper gap", r"$|\psi(x) - \psi^\ast|$"),
}
# A negative value below this share of the largest is rounding.
_ROUNDING = 1e-12


def listed(show: Any) -> list[tuple[str | None, Any]]:
    """Each quantity, with the title that the user gave it."""
    if isinstance(show, Mapping):
        quantities: list[tuple[str | None, Any]] = [(str(title), each) for title, each in show.items()]
    elif isinstance(show, str) or not np.iterable(show) or (len(show := list(show)) and _is_number(show[0])):
        quantities = [(None, show)]
    else:
        quantities = [(None, each) for each in show]
    if not quantities:
        raise ValueError("`show` is empty. Name at least one quantity.")
    return quantities


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) or getattr(value, "ndim", None) == 0


def error_label(yardstick: Yardstick) -> str:
    distance = r"\|x - x^\ast\|" if yardstick.answer_set is None else r"\mathrm{dist}(x, X^\ast)"
    return rf"${distance} \,/\, \|x^\ast\|$" if yardstick.is_relative else f"${distance}$"


def _needs_problem() -> Any:
    raise ValueError("A loaded trajectory needs `problem` to show this quantity.")


def _values(name: str, run: Trajectory, yardstick: Yardstick | None, quantity: Any) -> np.ndarray | None:
    if isinstance(quantity, Mapping):  # an array for each run that is to be drawn
        return as_values(run, quantity[name]) if name in quantity else None
    if len(run.t) < 2:
        return None
    if yardstick is not None:
        return yardstick.measure(run, quantity)
    if isinstance(quantity, str):
        return speed_of(run) if quantity == "speed" else _needs_problem()
    if callable(quantity):
        return Measured.of_function(run, lambda each: along(each, quantity, _needs_problem)).resolved
    return as_values(run, quantity)


def bound_panel(runs: dict[str, Trajectory], yardstick: Yardstick, axis: Abscissa, slopes: Any = ()) -> Panel:
    """Each run's error, under its proved bound."""
    bounds = {name: yardstick.error_bounds(run) for name, run in runs.items() if len(run.t) > 1}
    bounds = {name: bound for name, bound in bounds.items() if np.isfinite(bound).any()}

    def nothing(axes: Any) -> None:
        axes.set_title("Error bound")
        say(axes, "No theorem bounds the error of these runs.")

    if not bounds:
        return nothing
    return Curves(
        along=axis,
        values={
            name: yardstick.measure(run, "error") if name in bounds else None for name, run in runs.items()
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
    quantity: Any,
    axis: Abscissa,
    slopes: Any,
    title: str | None,
) -> Panel:
    key = quantity if isinstance(quantity, str) else None
    if yardstick is not None and key == "error_bound":
        return bound_panel(runs, yardstick, axis, slopes)
    values = {name: _values(name, run, yardstick, quantity) for name, run in runs.items()}
    floor = 0.0
    signed = key == "upper_value"
    if key is None:
        usual = getattr(quantity, "__name__", "<lambda>").replace("<lambda>", "Your quantity")
        ylabel = ""
        signed = any(_is_signed(each) for each in values.values() if each is not None)
    elif key == "speed":
        symbols = {"flow": r"$\|\dot x\|$", "scheme": r"$\|x_n - x_{n-1}\|$"}
        usual = "Speed"
        ylabel = " or ".join(dict.fromkeys(symbols[run.kind] for run in runs.values()))
    elif key == "error" and yardstick is not None:
        usual = "Error"
        ylabel = error_label(yardstick)
        floor = yardstick.floor
    else:
        usual, ylabel = _LABELS.get(key, (key, ""))
    return Curves(
        along=axis,
        values=values,
        ylabel=ylabel,
        title=title or usual,
        floor=floor,
        slopes=slopes,
        signed=signed,
    )


def _is_signed(values: np.ndarray) -> bool:
    """A quantity that falls to 0 may pass it by rounding, and still belongs on a logarithmic axis."""
    finite = values[np.isfinite(values)]
    return bool(finite.min(initial=0.0) < -_ROUNDING * finite.max(initial=0.0))
