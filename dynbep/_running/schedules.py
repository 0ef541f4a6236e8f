"""A method's schedules on a problem: its constants filled in, and their values checked over the run."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from .._base.arrays import Flag
from .._jax.callables import refreshed
from .._jax.tracing import is_traced, outside_transform, plain_values
from .._method.method import RANGES, Method, parameters_of
from .._method.stability import Slopes, step_warnings
from .._method.two_parts import takes_apart
from .._problems.posed import Posed
from .._problems.scales import parts_of
from .._problems.structure import Structure
from .._schedules.schedule import Schedule, bind, values_at, with_logarithm, within
from .._schedules.tail import tail_of

T = TypeVar("T")
# Once λβL adds up to this over a run, the lower level's rounding can move x by a millionth of its size.
_HUGE_PENALTY = 1e10
# A schedule that has come below this, or above its inverse, is on its way out of the range of floats.
_EXTREME = 1e-100


def _is_schedule(node: object) -> bool:
    return isinstance(node, Schedule)


def schedules_in(method: object) -> list[Schedule]:
    return [leaf for leaf in jax.tree.leaves(method, is_leaf=_is_schedule) if _is_schedule(leaf)]


def _changed(method: T, change: Callable[[Schedule], Schedule]) -> T:
    return jax.tree.map(
        lambda node: change(node) if _is_schedule(node) else node, method, is_leaf=_is_schedule
    )


def with_constants(method: T, posed: Posed) -> T:
    """The method, or any pytree of schedules, with its callables read and the problem's constants filled in."""
    constant = posed.of_smooth_part if takes_apart(method, posed.statement.lower) else posed.constant
    return _changed(
        method, lambda schedule: bind(refreshed(schedule, ()) if schedule.callables else schedule, constant)
    )


def has_huge_penalty(method: Method, posed: Posed, times: np.ndarray) -> bool:
    if not parts_of(posed.statement.lower).affine:
        return False
    weight = method.explicit_step()
    if not isinstance(weight, Schedule):
        return False
    return bool(
        weight.values(times).max() * posed.lower_size * max(times[-1] - times[0], 1.0) > _HUGE_PENALTY
    )


def leaves_its_range(method: Method, times: np.ndarray) -> Flag:
    """What `check_range` would say of the schedules that have no values yet."""
    is_wrong: Flag = False
    for field in parameters_of(method) if is_traced(method) else ():
        schedule = getattr(method, field.name)
        if plain_values(schedule) is None:
            values = jax.lax.stop_gradient(schedule)(times + (schedule.clock == "n"))
            # An exponential schedule may reach 0 or infinity, by the range of floats.
            has_left_floats = (times > times[0]) & ((values == 0) | (values == np.inf))
            is_right = RANGES[field.metadata["must_be"]](values) & (abs(values) < np.inf)
            is_wrong = is_wrong | ~(is_right | has_left_floats).all()
    return is_wrong


def _inner(method: Method) -> Method | None:
    return None if is_traced(getattr(method, "h", None)) else method._wrapped


def underlying_method(method: Method) -> Method:
    """The method inside any discretizations and derived flows, which holds the schedules. A traced h hides it."""
    return method if (inner := _inner(method)) is None else underlying_method(inner)


def underlying_span(method: Method, first: float, last: float) -> tuple[float, float]:
    """The times at which that method's schedules are read."""
    inner = _inner(method)
    return (
        (first, last)
        if inner is None
        else underlying_span(inner, *map(float, method._wrapped_span(first, last)))
    )


def schedules_by_name(method: Method) -> dict[str, Schedule]:
    """Its own, or else those of the method inside it, on its own clock."""
    own = {field.name: getattr(method, field.name) for field in parameters_of(method)}
    if own or (inner := _inner(method)) is None:
        return own
    unit, _ = method._wrapped_span(1.0, 1.0)
    return {
        name: each if unit == 1 else each.retimed(unit) for name, each in schedules_by_name(inner).items()
    }


def with_logarithms(method: T) -> T:
    return _changed(method, with_logarithm)


def within_times(method: T, first: float, last: float) -> T:
    """A callable, which may be a table, is not read beyond them."""
    if not any(each.callables for each in schedules_in(method)):
        return method
    return _changed(method, lambda schedule: within(schedule, first, last))


@functools.lru_cache(maxsize=64)
def sample_times(first: float, last: float, whole: bool) -> np.ndarray:
    span = last - first
    times = first + np.r_[np.linspace(0, min(span, 32), 33), np.geomspace(min(span, 32) or 1, span or 1, 64)]
    return np.unique(np.minimum(np.floor(times) if whole else times, last))


def check_range(schedule: Schedule, name: str, must_be: str, times: np.ndarray) -> np.ndarray | None:
    """The schedule's values at these times, if they are concrete and allowed."""
    if (plain := plain_values(schedule)) is None:
        return None
    schedule = plain
    values = values_at(plain, times)
    good = RANGES[must_be](values) & np.isfinite(values)
    if not good.all():
        first = int(np.argmin(good))
        tail = tail_of(schedule)
        # An exponential schedule leaves the range of floats without being wrong.
        is_exponential = "exp" in tail.description or not _EXTREME < abs(values[first - 1]) < 1 / _EXTREME
        if not (first > 0 and is_exponential and values[first] == tail.limsup):
            when = f"n = {times[first] + 1:g}" if schedule.clock == "n" else f"t = {times[first]:g}"
            raise ValueError(
                f"`{name}` must be {must_be} and finite, but {schedule} is {values[first]:g} at {when}. "
                "Change the schedule; in a formula, t starts at 0 and n at 1."
            )
    return values


def check_steps(method: Method, posed: Posed, structure: Structure, times: np.ndarray) -> list[str]:
    """Refuse a schedule that leaves its range at these times. The result warns of steps that are too long."""
    values = {
        field.name: check_range(getattr(method, field.name), field.name, field.metadata["must_be"], times)
        for field in parameters_of(method)
    }
    plain = plain_values(method)
    if plain is None or is_traced(posed.plain.statement):
        return []
    with outside_transform():
        return step_warnings(plain, values, times, Slopes(posed.plain, structure))
