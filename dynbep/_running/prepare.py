"""Binding a method to a problem: its review, its constants, and the checks of its schedules."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._base.arrays import Flag
from .._base.outcomes import warn
from .._jax.callables import refreshed
from .._jax.tracing import is_traced, outside_transform, plain_values, under_transform
from .._method.levels import Setting
from .._method.method import RANGES, Method, Scheme, parameters_of
from .._method.stability import Slopes, step_warnings
from .._method.two_parts import takes_apart
from .._problems.posed import Posed
from .._problems.scales import parts_of
from .._problems.structure import Structure
from .._schedules.formula import names_in
from .._schedules.schedule import Schedule, bind, values_at, within
from .._schedules.tail import tail_of
from .idle_arguments import idle_arguments
from .joining import split_for
from .setting import on_range, setting_for

# Once λβL adds up to this over a run, the lower level's rounding can move x by a millionth of its size.
_HUGE_PENALTY = 1e10
# A schedule that has come below this, or above its inverse, is on its way out of the range of floats.
_EXTREME = 1e-100


@dataclass(frozen=True)
class Prepared:
    posed: Posed
    method: Any  # with the problem's constants filled in
    structure: Structure
    setting: Setting
    # What the user is to be told, which the trajectory's message repeats.
    notes: tuple[str, ...]
    # Whether the method warned that it does not suit the problem.
    unsuited: bool
    # Whether the method or one of its schedules relies on the lower level's constant, and whether a schedule does.
    uses_lipschitz: bool
    names_lipschitz: bool
    # Whether a traced schedule leaves its range. Any other is refused at once.
    is_refused: Flag = False

    @functools.cached_property
    def schedules(self) -> dict[str, Schedule]:
        return {field.name: getattr(self.method, field.name) for field in parameters_of(self.method)}


def _is_schedule(node: Any) -> bool:
    return isinstance(node, Schedule)


def schedules_in(method: Any) -> list[Schedule]:
    return [leaf for leaf in jax.tree.leaves(method, is_leaf=_is_schedule) if _is_schedule(leaf)]


def _changed(method: Any, change: Callable[[Schedule], Schedule]) -> Any:
    return jax.tree.map(
        lambda node: change(node) if _is_schedule(node) else node, method, is_leaf=_is_schedule
    )


def with_constants(method: Any, posed: Posed) -> Any:
    """The method, or any pytree of schedules, with its callables read and the problem's constants filled in."""
    constant = posed.of_smooth_part if takes_apart(method, posed.statement.lower) else posed
    return _changed(
        method, lambda schedule: bind(refreshed(schedule, ()) if schedule.callables else schedule, constant)
    )


def match(posed: Posed, method: Method) -> tuple[Posed, list[str]]:
    """What this method will solve of this problem, and what the user should be told about that."""
    statement = posed.statement
    name = type(method).__name__
    if method.solves == "split" and statement.second is None:
        raise TypeError(f"{name} needs a SplitProblem as `problem`. Choose another method for this one.")
    if method.solves != "split" and statement.second is not None:
        raise TypeError(
            f"`problem` is a SplitProblem, which {name} cannot solve. "
            "Use discrete.SplitExtragradient or discrete.SplitSubgradientExtragradient."
        )
    if method.solves == "equilibrium" and statement.upper is not None:
        note = f"{name} is a single-level method: it solves the lower level and ignores the upper one."
        return posed.lower_alone, [note]
    return posed, []


def prepare(posed: Posed, method: Method) -> Prepared:
    """Bind the method to the problem. `for_times` must follow, once the times are known."""
    posed, notes = match(posed, method)
    structure = Structure(posed.plain)
    # Through the class, since Equinox binds a method as slowly as it makes a module.
    warnings = type(method).review(method, structure)
    explicit = underlying_method(method).stability_limit is not None
    named = any(name in ("L", "C") for each in schedules_in(method) for _, name in each.unbound)
    is_constant = not any(names_in(each.shape) for each in schedules_in(method))
    setting = setting_for(
        posed, is_explicit=explicit, has_constant_steps=is_constant, is_scheme=isinstance(method, Scheme)
    )
    return Prepared(
        posed=posed,
        method=with_constants(method, posed),
        structure=structure,
        setting=setting,
        notes=(*notes, *warnings, *idle_arguments(underlying_method(method), posed)),
        unsuited=bool(warnings),
        uses_lipschitz=explicit or named,
        names_lipschitz=named,
    )


def for_times(prepared: Prepared, first: float, last: float) -> tuple[Prepared, Any]:
    """Check the schedules between these times, and give the warnings. The second result is the method to run."""
    method = prepared.method
    posed = prepared.posed
    inner = underlying_method(method)
    if inner is not method:  # the schedules are its flow's, whose time is h for each iteration
        first = first * float(method.h)
        last = last * float(method.h)
    times = _check_times(first, last, whole=inner._clock == "n")
    warnings = (*prepared.notes, *_check_schedules(inner, prepared, times))
    setting = prepared.setting
    if takes_apart(method, posed.statement.lower):
        setting = setting._replace(split=split_for(underlying_method(method, traced=True), posed, first))
    if _has_huge_penalty(inner, posed, times):
        setting = on_range(setting, posed)
    for warning in warnings:
        warn(warning)
    if any(each.callables for each in schedules_in(method)):
        method = _changed(method, lambda schedule: within(schedule, first, last))
    notes = warnings + _sampling_note(prepared)
    is_refused = _leaves_its_range(underlying_method(method), times)
    return dataclasses.replace(prepared, setting=setting, notes=notes, is_refused=is_refused), method


def _has_huge_penalty(method: Method, posed: Posed, times: np.ndarray) -> bool:
    """An explicit method cannot have one."""
    if method.stability_limit is not None or under_transform() or not parts_of(posed.statement.lower).affine:
        return False
    weight = method.explicit_step()
    if not isinstance(weight, Schedule):
        return False
    return bool(
        weight.values(times).max() * posed.lower_size * max(times[-1] - times[0], 1.0) > _HUGE_PENALTY
    )


def _leaves_its_range(method: Method, times: np.ndarray) -> Flag:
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


def _sampling_note(prepared: Prepared) -> tuple[str, ...]:
    if not prepared.uses_lipschitz:
        return ()
    value, source = prepared.posed.lipschitz
    if source != "sampled" or is_traced(value):
        return ()
    return (f"The lower level's Lipschitz constant was estimated by sampling: L ≈ {value:.4g}.",)


def underlying_method(method: Any, traced: bool = False) -> Any:
    """The flow inside a plain discretization, which holds its schedules; else the method itself.

    One whose h is traced counts only with `traced`.
    """
    flow = getattr(method, "flow", None)
    return (
        flow
        if isinstance(flow, Method) and hasattr(method, "h") and (traced or not is_traced(method.h))
        else method
    )


@functools.lru_cache(maxsize=64)
def _check_times(first: float, last: float, whole: bool) -> np.ndarray:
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


def _check_schedules(method: Method, prepared: Prepared, times: np.ndarray) -> list[str]:
    values = {
        field.name: check_range(getattr(method, field.name), field.name, field.metadata["must_be"], times)
        for field in parameters_of(method)
    }
    plain = plain_values(method)
    posed = prepared.posed.plain
    if plain is None or is_traced(posed.statement):
        return []
    with outside_transform():
        return step_warnings(plain, values, times, Slopes(posed, prepared.structure))
