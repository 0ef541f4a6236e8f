"""Runs as curves: along which axis, in which style, and which of many stand out."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from .._method.method import Flow, Method, is_ours
from .._running.trajectory import Trajectory

AGAINST = ("time", "calls", "seconds")
# More curves than this cannot be told apart in one panel.
MOST_CURVES = 8
# So many of them then stand out in one.
_FEW = 5


class Abscissa(NamedTuple):
    label: str
    # Its name in a reference slope.
    symbol: str
    values: dict[str, np.ndarray]


def abscissa(runs: Mapping[str, Trajectory], against: str = "time") -> Abscissa:
    if against not in AGAINST:
        raise ValueError(f"`against` must be one of {', '.join(map(repr, AGAINST))}, but is {against!r}.")
    if against == "calls":
        return Abscissa(
            "operator and resolvent calls", "k", {name: np.asarray(run.work) for name, run in runs.items()}
        )
    if against == "seconds":
        return Abscissa("seconds", "s", {name: _seconds(run) for name, run in runs.items()})
    # Iterations where all runs count the same ones, and else time. Both begin at 1, for a logarithmic axis.
    times = {name: np.asarray(run._times) for name, run in runs.items()}
    drawn = [run for run in runs.values() if len(run.t) > 1] or list(runs.values())
    steps = {run.stats.get("h", 1.0) for run in drawn}
    if all(run.kind == "scheme" for run in drawn) and len(steps) == 1:
        h = next(iter(steps))
        return Abscissa("iteration n", "n", {name: 1 + t / h for name, t in times.items()})
    counts_iterations = steps == {1.0} and any(run.kind == "scheme" for run in drawn)
    label = "n = 1 + t" if counts_iterations else "1 + t"
    return Abscissa(label, "t", {name: 1 + t for name, t in times.items()})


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


def best_few(last_values: Mapping[str, float]) -> list[str]:
    """All the names if they are few, and else those that end lowest."""
    if len(last_values) <= MOST_CURVES:
        return list(last_values)
    return sorted(last_values, key=lambda name: np.nan_to_num(last_values[name], nan=np.inf))[:_FEW]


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
        parts = np.array_split(np.arange(len(names)), -(-len(names) // (_FEW + 1)))
        for number, part in enumerate(parts, 1):
            title = family if len(parts) == 1 else f"{family}, {number} of {len(parts)}"
            panels[title] = [names[k] for k in part]
    return panels


def named_runs(runs: Iterable[Trajectory] | Mapping[str, Trajectory]) -> dict[str, Trajectory]:
    """A mapping as it is. In a list each run gets its method's name, with a number where that is not enough."""
    items = list(runs.values() if isinstance(runs, Mapping) else runs) if isinstance(runs, Iterable) else []
    if not items or not all(isinstance(run, Trajectory) for run in items):
        raise TypeError("`runs` must be a Trajectory, a Comparison, or a list or dictionary of trajectories.")
    if len({np.shape(run.final) for run in items}) > 1:
        raise ValueError("`runs` must be of one problem, but differ in their number of unknowns.")
    if isinstance(runs, Mapping):
        return {str(name): run for name, run in runs.items()}
    names = [f"{run.method} {run.kind}" for run in items]
    return {
        name if names.count(name) == 1 else f"{name} {names[: position + 1].count(name)}": run
        for position, (name, run) in enumerate(zip(names, items, strict=True))
    }
