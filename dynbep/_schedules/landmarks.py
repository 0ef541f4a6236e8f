"""The times at which a schedule jumps, bends or turns, by sampling on the host.

The checks of hypotheses look there. A run needs them only for NumPy code, which has no trace to show its switches.
"""

import functools
import types
from collections.abc import Callable, Iterable

import jax
import numpy as np

from .._base.arrays import EPS
from .._jax.programs import literals
from .._jax.tracing import plain_values
from . import formula
from .schedule import Schedule, from_tree, tree_of, values_at

# For each of a logarithmic and an even grid.
_GRID = 4000
_MOST = 4096
_BISECTIONS = 70
# A slope that changes by this share from one interval to the next is not that of a smooth curve.
_BEND = 0.2

Curve = Callable[[np.ndarray], np.ndarray]


def _narrowed(times: np.ndarray, marked: np.ndarray, is_right: Callable[..., np.ndarray]) -> np.ndarray:
    """Bisect the marked intervals to rounding. `is_right(low, middle, high)` says which half to keep."""
    first = np.flatnonzero(marked)[:_MOST]
    low = times[first]
    high = times[first + 1]
    for _ in range(_BISECTIONS):
        if not (high - low > EPS * np.abs(high)).any():
            break
        middle = (low + high) / 2
        right = is_right(low, middle, high)
        low = np.where(right, middle, low)
        high = np.where(right, high, middle)
    return high


def _zeros(curve: Curve, times: np.ndarray) -> np.ndarray:
    signs = np.sign(curve(times))
    marked = (signs[:-1] != signs[1:]) & np.isfinite(signs[:-1] + signs[1:])
    first_signs = signs[:-1][marked][:_MOST]
    return _narrowed(times, marked, lambda _, middle, __: np.sign(curve(middle)) == first_signs)


def _breaks(curve: Curve, times: np.ndarray) -> np.ndarray:
    values = curve(times)
    slopes = np.diff(values) / np.diff(times)
    noise = 1e4 * EPS * np.abs(values[1:]) / np.diff(times)
    allowed = _BEND * (np.abs(slopes[1:]) + np.abs(slopes[:-1])) + noise[1:] + noise[:-1]
    bent = np.abs(np.diff(slopes)) > allowed
    # Of the two intervals at a bend, the steeper holds the jump if there is one.
    steepens = np.abs(slopes[1:]) > np.abs(slopes[:-1])
    marked = np.pad(bent & steepens, (1, 0)) | np.pad(bent & ~steepens, (0, 1))

    def changes_more_on_the_right(*points: np.ndarray) -> np.ndarray:
        left, right = np.abs(np.diff(curve(np.stack(points)), axis=0))
        return right > left

    return _narrowed(times, marked, changes_more_on_the_right)


def _numbers_in(value: object, depth: int = 3) -> list[np.ndarray]:
    """Numbers that host code holds. They are only hints of where to look."""
    if isinstance(value, int | float | np.number | np.ndarray):
        return [np.ravel(value)[:_GRID]] if np.asarray(value).dtype.kind in "if" else []
    inner: Iterable[object] = ()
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
        for value in own:
            found += _numbers_in(np.asarray(value) if isinstance(value, jax.Array) else value)
    numbers = np.concatenate(found).astype(float)
    return np.concatenate([(numbers - shift) * (1 + side) for shift in (0, 1) for side in (-1e-7, 1e-7)])


def _merged(pieces: list[np.ndarray], first: float, last: float) -> np.ndarray:
    """The distinct times of the run among these, in order."""
    times = np.concatenate(pieces)
    return np.unique(times[(times >= first) & (times <= last)])


@functools.lru_cache(maxsize=16)
def _grid(first: float, last: float) -> np.ndarray:
    span = last - first
    return np.unique(
        np.r_[np.linspace(first, last, _GRID), first + np.geomspace(min(1e-3, span), span, _GRID)[:-1]]
    )


@functools.lru_cache(maxsize=256)
def _turning_nodes(shape: formula.Tree) -> list[formula.Tree]:
    kinds = ("+", "-", "min", "max", "abs", "call")
    return [
        node for node in dict.fromkeys(formula.nodes_of(shape)) if node[0] in kinds and formula.names_in(node)
    ]


def landmarks(schedule: Schedule, first: float, last: float) -> np.ndarray:
    """For a formula, they are the zeros of its sums, and the switches of its min, max and abs."""
    found = np.zeros(0)
    for node in _turning_nodes(schedule.shape):
        # An inner landmark is where an outer part can turn back, so it joins the grid.
        further = [found, _hints(schedule)] if node[0] == "call" else [found]
        times = _grid(first, last)
        if any(map(len, further)):
            times = _merged([times, *further], first, last)
        if node[0] == "call":
            new = _breaks(functools.partial(values_at, schedule, node=node), times)
        else:
            switch = ("-", *node[1:]) if node[0] in ("min", "max") else node[1] if node[0] == "abs" else node
            new = _zeros(functools.partial(values_at, schedule, node=switch), times)
        found = _merged([found, new], first, last)
    return found


def on_host(schedule: Schedule) -> list[Schedule]:
    """Its parts that are calls of NumPy code, at a time that is not traced."""
    if not any(each.runs_on_host for each in schedule.callables):
        return []
    calls = (
        node for node in formula.nodes_of(tree_of(schedule)) if node[0] == "call" and node[1].runs_on_host
    )
    return [part for node in calls if (part := plain_values(from_tree(node, schedule.clock))) is not None]


def step_ends(pieces: list[np.ndarray], first: float, last: float) -> np.ndarray:
    """These landmarks in order, padded with infinity. The array has one of a few sizes, so it seldom recompiles."""
    times = _merged(pieces, first, last)
    times = times[np.diff(times, prepend=-np.inf) > 100 * EPS * (1 + np.abs(times))]
    size = next(size for size in 16 ** np.arange(1, 8) if size >= len(times))
    return np.r_[times, np.full(size - len(times), np.inf)]
