"""Everything between a user's call and compiled code: checks, the start, and the problem's constants."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._inner.resolvent import decompose
from .._method.levels import Setting
from .._method.method import RANGES, Method, parameters_of
from .._numerics.arrays import Array, is_traced
from .._numerics.callables import refreshed
from .._outcomes import warn
from .._problems.posed import Posed
from .._problems.problems import Problem
from .._schedules.schedule import Schedule, bind, values_at
from .._schedules.tail import tail_of


@dataclass
class Prepared:
    problem: Problem
    method: Any  # with the problem's constants filled in
    setting: Setting
    start: Array
    constants: Posed
    notes: list[str]
    names_lower: bool

    @property
    def uses_lipschitz(self) -> bool:
        """Whether the method or one of its schedules relies on the lower level's constant."""
        return self.method._forward or self.names_lower

    @property
    def schedules(self) -> dict[str, Schedule]:
        return {field.name: getattr(self.method, field.name) for field in parameters_of(self.method)}


def schedules_in(method: Any) -> list[Schedule]:
    leaves = jax.tree.leaves(method, is_leaf=lambda node: isinstance(node, Schedule))
    return [leaf for leaf in leaves if isinstance(leaf, Schedule)]


def bound(method: Any, constants: Posed) -> Any:
    """The method, or any pytree of schedules, with the problem's constants filled in."""

    def is_schedule(node: Any) -> bool:
        return isinstance(node, Schedule)

    return jax.tree.map(
        lambda node: bind(node, constants) if is_schedule(node) else node, method, is_leaf=is_schedule
    )


def match(posed: Posed, method: Method) -> tuple[Posed, list[str]]:
    """What this method will solve of this problem, and what the user should be told about that."""
    statement, name = posed.statement, type(method).__name__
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


def prepare(posed: Posed, method: Method, horizon: float) -> Prepared:
    constants, notes = match(posed, method)
    statement, start, problem = constants.statement, constants.start, posed.problem
    method._check(statement)
    named = any(name in ("L", "C") for each in schedules_in(method) for _, name in each.unbound)
    method = bound(refreshed(method, ()), constants)
    decompositions = (
        None if method._forward else decompose(statement.lower, statement.domain),
        None if statement.upper is None else decompose(statement.upper, statement.domain),
    )
    prepared = Prepared(problem, method, Setting(statement, *decompositions), start, constants, notes, named)
    for part in methods_within(method):
        notes += _check_schedules(part, constants, horizon * (1.0 if part is method else method.h))
    for note in notes:
        warn(note)
    if prepared.uses_lipschitz:
        value, source = constants.lipschitz
        if source == "sampled" and not is_traced(value):
            notes.append(f"The lower level's Lipschitz constant was estimated by sampling: L ≈ {value:.4g}.")
    return prepared


def methods_within(method: Any) -> list[Any]:
    """The method, and the flow inside it if it is a plain discretization of one."""
    inner = getattr(method, "flow", None)
    return [method, inner] if isinstance(inner, Method) and hasattr(method, "h") else [method]


@functools.lru_cache(maxsize=64)
def _check_times(horizon: float, whole: bool) -> np.ndarray:
    times = np.r_[np.linspace(0, min(horizon, 32), 33), np.geomspace(min(horizon, 32) or 1, horizon or 1, 64)]
    return np.unique(np.minimum(np.floor(times) if whole else times, horizon))


def _concrete_values(schedule: Schedule, times: np.ndarray) -> np.ndarray | None:
    try:
        return None if is_traced(schedule) else values_at(schedule, times)
    except jax.errors.TracerArrayConversionError:  # a callable that closes over a traced value
        return None


def check_range(schedule: Schedule, name: str, must_be: str, times: np.ndarray) -> np.ndarray | None:
    """The schedule's values at these times, if they are concrete and allowed."""
    values = _concrete_values(schedule, times)
    if values is None:
        return None
    good = RANGES[must_be](values) & np.isfinite(values)
    if not good.all():
        first, tail = int(np.argmin(good)), tail_of(schedule)
        # An exponential schedule leaves the range of floats without being wrong.
        if not (first > 0 and "exp" in tail.description and values[first] == tail.limsup):
            when = f"n = {times[first] + 1:g}" if schedule.clock == "n" else f"t = {times[first]:g}"
            raise ValueError(
                f"`{name}` must be {must_be} and finite, but {schedule} is {values[first]:g} at {when}. "
                "Change the schedule; in a formula, t starts at 0 and n at 1."
            )
    return values


def _check_schedules(method: Method, constants: Posed, horizon: float) -> list[str]:
    times = _check_times(horizon, method._clock == "n")
    values: dict[str, Any] = {
        field.name: check_range(getattr(method, field.name), field.name, field.metadata["must_be"], times)
        for field in parameters_of(method)
    }
    if not method._forward or values["step"] is None or values["penalty"] is None:
        return []
    lipschitz = constants.lipschitz.value
    if is_traced(lipschitz):
        return []
    with np.errstate(all="ignore"):
        products = values["step"] * values["penalty"] * lipschitz
    if not (products >= 1 - 1e-12).any():
        return []
    return [
        f"step·penalty·L reaches {np.nanmax(products):.4g} (L = {lipschitz:.4g}), and λβL < 1 is what keeps "
        f"{type(method).__name__} stable. The run may diverge."
    ]
