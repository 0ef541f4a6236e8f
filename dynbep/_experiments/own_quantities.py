"""A user's own function along a run, such as a Lyapunov function of t, x and ẋ."""

import operator
from collections.abc import Callable

import jax
import numpy as np

from .._base.arrays import PyTree, Scalar
from .._base.by_name import call_by_name, names_wanted, parameters_named, required_of
from .._base.outcomes import warn
from .._running.trajectory import Trajectory
from .._schedules.schedule import Schedule

_NAMES = ("t", "x", "y", "velocity", "state", "answer", "average")
# A lone argument with one of these names was hardly meant to be x, as one named y may be.
_NEVER_X = ("t", "velocity", "state", "answer", "average")
_ABSENT = {
    "y": "this method saves no y. Return one in a `Step`, or from `auxiliary` in a flow",
    "state": "this run has none. A scheme has one only if it has a memory, and an older file holds none",
    "average": "this run was too large to keep one at each row, or comes from an older file or a JAX transformation",
    "velocity": "this run was too large to keep one, or comes from an older file or a JAX transformation. Save "
    'fewer points, or measure "speed"',
}


def _wanted(function: Callable[..., Scalar], run: Trajectory) -> tuple[str, ...]:
    """The arguments to pass by name. There are none if it takes x alone."""
    required = [each for each in parameters_named(function) if each.default is each.empty]
    if len(required) < 2 and all(each.kind is not each.KEYWORD_ONLY for each in required):
        if required and (name := required[0].name) in _NEVER_X:
            warn(
                f"A function of one argument gets x, even if that argument is named `{name}`. To get `{name}`, "
                f"write the arguments as `x, {name}`."
            )
        return ()
    return names_wanted(function, "quantity", dict.fromkeys([*_NAMES, *run.schedules]))


def _rows_of(run: Trajectory, name: str, answer: Callable[[], np.ndarray]) -> PyTree:
    if name == "answer":
        return np.broadcast_to(answer().reshape(run.x.shape[1:]), run.x.shape)
    if name == "t":
        return np.asarray(run.times, dtype=float)
    if name == "average":
        return None if run._averages is None else run._averages.reshape(run.x.shape)
    if name == "velocity" and run.velocity is None and run._motion is not None:
        return (run._motion / (run.stats.get("h", 1.0) if run._clock is None else run._clock[:, 1:])).reshape(
            run.x.shape
        )
    if name in _NAMES:
        return getattr(run, name)
    schedule = run.schedules[name]
    return schedule.values(run.times / run.stats.get("h", 1.0)) if isinstance(schedule, Schedule) else None


def along(run: Trajectory, function: Callable[..., Scalar], answer: Callable[[], np.ndarray]) -> np.ndarray:
    """The function at each row. `answer` is called only if it is needed."""
    columns = {name: _rows_of(run, name, answer) for name in _wanted(function, run)}
    for name in required_of(function) if columns else ():
        if columns[name] is None:
            reason = _ABSENT.get(name, "a file cannot hold a schedule that is a callable. Run it again")
            raise ValueError(f"`quantity` asks for `{name}`, but {reason}.")

    def at(row: int) -> Scalar:
        if not columns:
            return function(run.x[row])
        return call_by_name(function, jax.tree.map(operator.itemgetter(row), columns))

    values = np.array([at(row) for row in range(len(run.t))], dtype=float)
    if values.size != len(values):
        raise ValueError(f"`quantity` must return a number, but returned shape {values.shape[1:]}.")
    return values.ravel()


def as_values(run: Trajectory, values: object) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "fiub" or array.shape != np.shape(run.t):
        got = f"has the shape {array.shape}" if array.dtype.kind in "fiub" else f"is {values!r:.60}"
        raise ValueError(
            f"`quantity` must be a name, a function, or an array with a number for each of the run's {len(run.t)} "
            f"saved points, but {got}."
        )
    return array.astype(float)
