"""A user's own function along a run, such as a Lyapunov function of t, x and ẋ."""

import inspect
import operator
from collections.abc import Callable

import jax
import numpy as np

from .._base.arrays import PyTree, Scalar
from .._base.outcomes import warn
from .._running.trajectory import Trajectory

_NAMES = ("t", "x", "y", "velocity", "state", "answer")
# A lone argument with one of these names was hardly meant to be x, as one named y may be.
_NEVER_X = ("t", "velocity", "state", "answer")
_ABSENT = {
    "y": "this method saves no y. Return one in a `Step`, or from `auxiliary` in a flow",
    "state": "this run has none. A scheme has one only if it has a memory, and an older file holds none",
    "velocity": "this run was too large to keep one, or comes from an older file or a JAX transformation. Save "
    'fewer points, or measure "speed"',
}


def _wanted(function: Callable[..., Scalar]) -> list[inspect.Parameter]:
    """The arguments to pass by name. There are none if it takes x alone."""
    try:
        every = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # some built-in functions do not say
        return []
    named = [each for each in every if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    required = [each for each in named if each.default is each.empty]
    if len(required) < 2 and all(each.kind is not each.KEYWORD_ONLY for each in required):
        if required and required[0].name in _NEVER_X:
            name = required[0].name
            warn(
                f"A function of one argument gets x, even if that argument is named `{name}`. To get `{name}`, "
                f"write the arguments as `x, {name}`."
            )
        return []
    if unknown := [each.name for each in required if each.name not in _NAMES]:
        raise ValueError(
            f"`quantity` has the argument `{unknown[0]}`, but a function of several gets them by name, from "
            f"{', '.join(f'`{name}`' for name in _NAMES)}. Rename it, or give it a default."
        )
    return [each for each in named if each in required or (each.name in _NAMES and each.default is None)]


def _rows_of(run: Trajectory, name: str, answer: Callable[[], np.ndarray]) -> PyTree:
    if name == "answer":
        return np.broadcast_to(answer().reshape(run.x.shape[1:]), run.x.shape)
    if name == "t":
        return np.asarray(run._times, dtype=float)
    if name == "velocity" and run.velocity is None and run._motion is not None:
        return run._motion.reshape(run.x.shape) / run.stats.get("h", 1.0)
    return getattr(run, name)


def along(run: Trajectory, function: Callable[..., Scalar], answer: Callable[[], np.ndarray]) -> np.ndarray:
    """The function at each row. `answer` is called only if it is needed."""
    wanted = _wanted(function)
    columns = {each.name: _rows_of(run, each.name, answer) for each in wanted}
    for each in wanted:
        if columns[each.name] is None and each.default is each.empty:
            raise ValueError(f"`quantity` asks for `{each.name}`, but {_ABSENT[each.name]}.")

    def at(row: int) -> Scalar:
        if not wanted:
            return function(run.x[row])
        given = jax.tree.map(operator.itemgetter(row), columns)
        in_order = [given.pop(each.name) for each in wanted if each.kind is each.POSITIONAL_ONLY]
        return function(*in_order, **given)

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
