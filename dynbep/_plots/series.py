"""Runs as curves: along which axis, and in which families."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._checks.drawn import Axes
from .._method.flow import Flow
from .._method.method import Method, is_ours
from .._running.trajectory import Trajectory
from .cast import FEW

AGAINST = ("time", "calls", "seconds")
# A run is short if 1 + t grows by less than this, about two decades. No power law can be read from so few, and a
# linear axis still gives the first unit of time a width that can be seen.
_SHORT_RUN = 125.0


class Abscissa(NamedTuple):
    label: str
    # Its name in a reference slope.
    symbol: str
    values: dict[str, np.ndarray]
    is_log: bool = True
    # Rates are powers of the values plus this.
    offset: float = 0.0

    def shows(self, x: np.ndarray) -> np.ndarray:
        return (x > 0) | (not self.is_log)

    def set_up(self, axes: Axes) -> None:
        axes.set(xlabel=self.label, xscale="log" if self.is_log else "linear")


def abscissa(runs: Mapping[str, Trajectory], against: str = "time", time: str | None = None) -> Abscissa:
    if against not in AGAINST:
        raise ValueError(f"`against` must be one of {', '.join(map(repr, AGAINST))}, but is {against!r}.")
    if time is not None and not (isinstance(time, str) and time in ("log", "linear")):
        raise ValueError(f"`time` must be 'log' or 'linear', but is {time!r:.60}.")
    if against == "calls":
        calls = {name: np.asarray(run.work) for name, run in runs.items()}
        return Abscissa("operator and resolvent calls", "k", calls, time != "linear")
    if against == "seconds":
        label = "seconds" if all(run._is_compiled for run in runs.values()) else "seconds, not all compiled"
        return Abscissa(label, "s", {name: _seconds(run) for name, run in runs.items()}, time != "linear")
    # Iterations where all runs count the same ones, and else time.
    drawn = [run for run in runs.values() if len(run.t) > 1] or list(runs.values())
    steps = {run.stats.get("h", 1.0) for run in drawn}
    are_iterations = all(run.kind == "scheme" and run._clock is None for run in drawn) and len(steps) == 1
    unit = next(iter(steps)) if are_iterations else 1.0
    times = {name: np.asarray(run.times) / unit for name, run in runs.items()}
    first, last = min(t[0] for t in times.values()), max(t[-1] for t in times.values())
    if time == "linear" or (time is None and 1 + last < _SHORT_RUN * (1 + first)):
        label, symbol = ("iterations done, n", "(1+n)") if are_iterations else ("t", "(1+t)")
        return Abscissa(label, symbol, times, is_log=False, offset=1.0)
    counts_iterations = steps == {1.0} and any(run.kind == "scheme" for run in drawn)
    label = "iteration n" if are_iterations else "n = 1 + t" if counts_iterations else "1 + t"
    return Abscissa(label, "n" if are_iterations else "t", {name: 1 + t for name, t in times.items()})


def _seconds(run: Trajectory) -> np.ndarray:
    """A run is timed as a whole, and its time is shared out by its calls."""
    if len(run.t) < 2:
        return np.zeros(len(run.t))
    if run._seconds is None:
        raise ValueError(
            'This run was not timed, as none from `sweep` or a JAX transformation is. Plot it against "calls".'
        )
    calls = run.stats["operator_calls"] + run.stats["resolvent_calls"]
    return run._seconds * np.asarray(run.work / calls if calls else run.t / run.t[-1])


def _family(method: Method, run: Trajectory) -> str:
    """From what a method needs and calls, so that a user's own finds its place too."""
    needs = set(method.requires)
    if isinstance(method, Flow):
        return "Flows"
    if needs & {"cocoercive", "potential", "symmetric"}:
        return "Gradient schemes"
    if not run.stats["operator_calls"]:
        return "Proximal schemes"
    if "smooth" in needs and "upper_smooth" not in needs:
        return "Forward-backward schemes"
    return "Extragradient schemes" if is_ours(type(method)) else "Other schemes"


def families(methods: Mapping[str, Method], runs: Mapping[str, Trajectory]) -> dict[str, list[str]]:
    """The names of the runs that can be drawn, in groups that are small enough for one panel."""
    grouped: dict[str, list[str]] = {}
    for name, method in methods.items():
        if len(runs[name].t) > 1:
            grouped.setdefault(_family(method, runs[name]), []).append(name)
    panels = {}
    for family, names in grouped.items():
        parts = np.array_split(np.arange(len(names)), -(-len(names) // (FEW + 1)))
        for number, part in enumerate(parts, 1):
            title = family if len(parts) == 1 else f"{family}, {number} of {len(parts)}"
            panels[title] = [names[k] for k in part]
    return panels
