"""The times at which a schedule jumps, bends or turns. A long step must not pass over one unseen."""

import functools
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._numerics.arrays import EPS, is_traced
from .._numerics.user_code.programs import literals
from . import formula
from .schedule import Schedule, values_at

# For each of a logarithmic and an even grid.
_GRID = 4000
MOST = 4096
# A slope that changes by this share from one interval to the next is not that of a smooth curve.
_BEND = 0.2

Curve = Callable[[np.ndarray], np.ndarray]


@functools.lru_cache(maxsize=16)
def _grid(first: float, last: float) -> np.ndarray:
    span = last - first
    return np.unique(
        np.r_[np.linspace(first, last, _GRID), first + np.geomspace(min(1e-3, span), span, _GRID)[:-1]]
    )


def _narrowed(low: np.ndarray, high: np.ndarray, is_right: Callable[..., np.ndarray]) -> np.ndarray:
    """Bisect all the intervals to rounding. `is_right(low, middle, high)` says which half to keep."""
    for _ in range(70):
        middle = (low + high) / 2
        if not len(low) or (high - low <= EPS * np.abs(high)).all():
            break
        right = is_right(low, middle, high)
        low, high = np.where(right, middle, low), np.where(right, high, middle)
    return high


def _zeros(curve: Curve, times: np.ndarray) -> np.ndarray:
    signs = np.sign(curve(times))
    crossed = np.flatnonzero((signs[:-1] != signs[1:]) & np.isfinite(signs[:-1] + signs[1:]))[:MOST]
    return _narrowed(
        times[crossed], times[crossed + 1], lambda _, middle, __: np.sign(curve(middle)) == signs[crossed]
    )


def _breaks(curve: Curve, times: np.ndarray) -> np.ndarray:
    values, widths = curve(times), np.diff(times)
    slopes, noise = np.diff(values) / widths, 1e4 * EPS * np.abs(values[1:]) / widths
    bent = (
        np.abs(np.diff(slopes)) > _BEND * (np.abs(slopes[1:]) + np.abs(slopes[:-1])) + noise[1:] + noise[:-1]
    )
    # Of the two intervals at a bend, the steeper holds the jump if there is one.
    steeper = np.unique(np.flatnonzero(bent) + (np.abs(slopes[1:]) > np.abs(slopes[:-1]))[bent])[:MOST]

    def changes_more_on_the_right(*points: np.ndarray) -> np.ndarray:
        left, right = np.abs(np.diff(curve(np.stack(points)), axis=0))
        return right > left

    return _narrowed(times[steeper], times[steeper + 1], changes_more_on_the_right)


def _numbers_in(value: Any, depth: int = 3) -> list[Any]:
    """Numbers that host code holds. They are only hints of where to look."""
    if isinstance(value, int | float | np.number | np.ndarray):
        return [np.ravel(value)[:_GRID]] if np.asarray(value).dtype.kind in "if" else []
    inner: Any = ()
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        inner = [*value.__code__.co_consts, *(value.__defaults__ or ()), *cells, *named]
    elif isinstance(value, list | tuple | dict):
        inner = list(value.values() if isinstance(value, dict) else value)[:_GRID]
    elif not isinstance(value, type | types.ModuleType):
        inner = getattr(value, "__dict__", {}).values()
    return [found for each in inner for found in _numbers_in(each, depth - 1)] if depth else []


def _hints(schedule: Schedule) -> np.ndarray:
    """A window's ends are nearly always among the callable's own numbers."""
    found = [np.zeros(0)]
    for each in schedule.callables:
        own = [each.function] if each.runs_on_host else [*each.numbers, *literals(each.code.program.jaxpr)]
        found += [
            array
            for value in own
            for array in _numbers_in(np.asarray(value) if isinstance(value, jax.Array) else value)
        ]
    numbers = np.unique(np.concatenate(found).astype(float))
    return np.concatenate([(numbers - shift) * (1 + side) for shift in (0, 1) for side in (-1e-7, 1e-7)])


@functools.lru_cache(maxsize=256)
def _turning_nodes(shape: formula.Tree) -> list[formula.Tree]:
    kinds = ("+", "-", "min", "max", "abs", "call")
    return [
        node for node in dict.fromkeys(formula.nodes_of(shape)) if node[0] in kinds and formula.names_in(node)
    ]


def can_turn(schedule: Schedule) -> bool:
    """Whether a formula of this shape can have landmarks, whatever its numbers."""
    return bool(_turning_nodes(schedule.shape))


def landmarks(schedule: Schedule, first: float, last: float) -> np.ndarray:
    """For a formula, they are the zeros of its sums, and the switches of its min, max and abs."""
    if is_traced(schedule):
        return np.zeros(0)
    found = np.zeros(0)
    for node in _turning_nodes(schedule.shape):
        # An inner landmark is where an outer part can turn back, so it joins the grid.
        times = np.union1d(_grid(first, last), found) if len(found) else _grid(first, last)
        if node[0] == "call":
            hints = _hints(schedule)
            times = np.union1d(times, hints[(hints > first) & (hints < last)])
            new = _breaks(functools.partial(values_at, schedule, node=node), times)
        else:
            switch = ("-", *node[1:]) if node[0] in ("min", "max") else node[1] if node[0] == "abs" else node
            new = _zeros(functools.partial(values_at, schedule, node=switch), times)
        found = np.union1d(found, new)
    return found
