"""The times at which a schedule jumps, bends or turns. A long step must not pass over one unseen."""

import functools
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import EPS, Array, Count, is_traced, namespace, plain_values
from .._numerics.user_code.programs import literals
from . import formula
from .schedule import Schedule, traced_values_at, values_at

# For each of a logarithmic and an even grid.
_GRID = 4000
MOST = 4096
# A traced formula needs room for all that it may have, and each step looks through that.
_MOST_TRACED = 512
_TOO_MANY = (
    f"dynbep: a traced schedule turns more than {_MOST_TRACED} times. Give it plain numbers, or stop earlier."
)
_BISECTIONS = 70
# A slope that changes by this share from one interval to the next is not that of a smooth curve.
_BEND = 0.2

Curve = Callable[[Array], Array]


@functools.lru_cache(maxsize=16)
def _grid(first: float, last: float) -> np.ndarray:
    span = last - first
    return np.unique(
        np.r_[np.linspace(first, last, _GRID), first + np.geomspace(min(1e-3, span), span, _GRID)[:-1]]
    )


class _Intervals(NamedTuple):
    low: Array
    high: Array
    halvings: Count


def _narrowed(low: Array, high: Array, is_right: Callable[..., Array]) -> Array:
    """Bisect all the intervals to rounding. `is_right(low, middle, high)` says which half to keep."""
    xp = namespace(low)

    def is_wide(now: _Intervals) -> Array:
        return (now.halvings < _BISECTIONS) & (now.high - now.low > EPS * xp.abs(now.high)).any()

    def halve(now: _Intervals) -> _Intervals:
        middle = (now.low + now.high) / 2
        right = is_right(now.low, middle, now.high)
        return _Intervals(
            low=xp.where(right, middle, now.low),
            high=xp.where(right, now.high, middle),
            halvings=now.halvings + 1,
        )

    intervals = _Intervals(low=low, high=high, halvings=0)
    if xp is jnp:
        return jax.lax.while_loop(is_wide, halve, intervals).high
    while is_wide(intervals):
        intervals = halve(intervals)
    return intervals.high


def _intervals(times: Array, marked: Array) -> tuple[Array, Array]:
    """The ends of the marked intervals between the times. In JAX, empty ones at the last time pad them."""
    if namespace(marked) is np:
        first = np.flatnonzero(marked)[:MOST]
        return times[first], times[first + 1]
    times = eqx.error_if(jnp.asarray(times), marked.sum() > _MOST_TRACED, _TOO_MANY)
    index = jnp.flatnonzero(marked, size=_MOST_TRACED, fill_value=len(times) - 1)
    return times[index], times[jnp.minimum(index + 1, len(times) - 1)]


def _zeros(curve: Curve, times: Array) -> Array:
    values = curve(times)
    xp = namespace(values)
    signs = xp.sign(values)
    low, high = _intervals(times, (signs[:-1] != signs[1:]) & xp.isfinite(signs[:-1] + signs[1:]))
    first_signs = xp.sign(curve(low))
    return _narrowed(low, high, lambda _, middle, __: xp.sign(curve(middle)) == first_signs)


def _breaks(curve: Curve, times: Array) -> Array:
    values = curve(times)
    xp = namespace(values)
    slopes = xp.diff(values) / xp.diff(times)
    noise = 1e4 * EPS * xp.abs(values[1:]) / xp.diff(times)
    allowed = _BEND * (xp.abs(slopes[1:]) + xp.abs(slopes[:-1])) + noise[1:] + noise[:-1]
    bent = xp.abs(xp.diff(slopes)) > allowed
    # Of the two intervals at a bend, the steeper holds the jump if there is one.
    steepens = xp.abs(slopes[1:]) > xp.abs(slopes[:-1])
    marked = xp.pad(bent & steepens, (1, 0)) | xp.pad(bent & ~steepens, (0, 1))

    def changes_more_on_the_right(*points: Array) -> Array:
        left, right = xp.abs(xp.diff(curve(xp.stack(points)), axis=0))
        return right > left

    return _narrowed(*_intervals(times, marked), changes_more_on_the_right)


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


def _hints(schedule: Schedule) -> Array:
    """A window's ends are nearly always among the callable's own numbers."""
    found: list[Array] = [np.zeros(0)]
    for each in schedule.callables:
        own: Any = (
            [each.function] if each.runs_on_host else [*each.numbers, *literals(each.code.program.jaxpr)]
        )
        for value in own:
            if is_traced(value):
                found.append(jnp.ravel(value)[:_GRID])
            else:
                found += _numbers_in(np.asarray(value) if isinstance(value, jax.Array) else value)
    xp = namespace(*found)
    numbers = xp.concatenate(found).astype(float)
    return xp.concatenate([(numbers - shift) * (1 + side) for shift in (0, 1) for side in (-1e-7, 1e-7)])


def _merged(pieces: list[Array], first: float, last: float) -> Array:
    """The distinct times of the run among these, in order. In JAX, the last time pads them."""
    xp = namespace(*pieces)
    times = xp.concatenate(pieces)
    inside = (times >= first) & (times <= last)
    if xp is np:
        return np.unique(times[inside])
    return jnp.unique(jnp.where(inside, times, last), size=len(times), fill_value=last)


@functools.lru_cache(maxsize=256)
def _turning_nodes(shape: formula.Tree) -> list[formula.Tree]:
    kinds = ("+", "-", "min", "max", "abs", "call")
    return [
        node for node in dict.fromkeys(formula.nodes_of(shape)) if node[0] in kinds and formula.names_in(node)
    ]


def can_turn(schedule: Schedule) -> bool:
    """Whether a formula of this shape can have landmarks, whatever its numbers."""
    return bool(_turning_nodes(schedule.shape))


def _curve_of(schedule: Schedule, node: formula.Tree) -> Curve:
    """This part of the schedule. It is read on the host, unless it or its times are traced."""
    has_numbers = any(each[0] == "slot" for each in formula.nodes_of(node))
    plain = schedule if has_numbers else eqx.tree_at(lambda each: each.numbers, schedule, np.zeros(0))

    def curve(times: Array) -> Array:
        if is_traced(plain, times):
            return traced_values_at(schedule, jnp.asarray(times), node)
        return values_at(plain, times, node)

    return curve if is_traced(schedule) else functools.partial(values_at, schedule, node=node)


def landmarks(schedule: Schedule, first: float, last: float) -> Array:
    """For a formula, they are the zeros of its sums, and the switches of its min, max and abs."""
    schedule = plain_values(schedule) or jax.lax.stop_gradient(schedule)
    found: Array = np.zeros(0)
    for node in _turning_nodes(schedule.shape):
        # An inner landmark is where an outer part can turn back, so it joins the grid.
        further = [found, _hints(schedule)] if node[0] == "call" else [found]
        times: Array = _grid(first, last)
        if any(map(len, further)):
            times = _merged([times, *further], first, last)
        if node[0] == "call":
            new = _breaks(_curve_of(schedule, node), times)
        else:
            switch = ("-", *node[1:]) if node[0] in ("min", "max") else node[1] if node[0] == "abs" else node
            new = _zeros(_curve_of(schedule, switch), times)
        found = _merged([found, new], first, last)
    return found


def step_ends(pieces: list[Array], first: float, last: float) -> Array:
    """These landmarks in order, padded with infinity. The array has one of a few sizes, so it seldom recompiles."""
    times = _merged(pieces, first, last)
    xp = namespace(times)
    is_apart = xp.diff(times, prepend=-np.inf) > 100 * EPS * (1 + xp.abs(times))
    if xp is jnp:
        return jnp.sort(jnp.where(is_apart & (times < last), times, np.inf))
    times = times[is_apart]
    size = next(size for size in 16 ** np.arange(1, 8) if size >= len(times))
    return np.r_[times, np.full(size - len(times), np.inf)]
