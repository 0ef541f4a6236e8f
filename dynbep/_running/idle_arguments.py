"""Arguments that cannot do what their user means, because the problem has no upper level."""

import dataclasses

import numpy as np

from .._linalg.measuring import measured
from .._method.method import Method, Penalized, parameters_of
from .._problems.posed import Posed
from .._problems.scales import parts_of
from .._schedules.schedule import Schedule, ScheduleLike, as_schedule

# Their only part in a method is to weigh the upper level.
_UPPER_WEIGHTS = ("upper_step", "regularization")


def _has_upper_level(posed: Posed) -> bool:
    if posed.statement.upper is None:
        return False
    parts = parts_of(posed.statement.upper)
    if parts.linear or not parts.affine:
        return True
    return any(np.count_nonzero(each) for each in (parts.diagonal, parts.offset) if each is not None)


def is_default(schedule: Schedule, default: ScheduleLike) -> bool:
    usual = as_schedule(default, "default", schedule.clock)
    return (schedule.shape, schedule.unbound) == (usual.shape, usual.unbound) and measured(
        schedule,
        on_host=lambda: np.array_equal(schedule.numbers, usual.numbers, equal_nan=True),
        traced=lambda: False,
    )


def follows_default_product(method: Penalized, filled: str = "penalty", given: str = "step") -> bool:
    expected = as_schedule(method.default_product, "penalty", method._clock) / getattr(method, given)
    return (getattr(method, filled).shape, getattr(method, filled).unbound) == (
        expected.shape,
        expected.unbound,
    )


def _cancelling(method: Penalized) -> str | None:
    """The argument that was given alone, so that the other was filled in to keep λβ at its default."""
    if follows_default_product(method):
        return None if is_default(method.step, method.default_step) else "step"
    return "penalty" if follows_default_product(method, "step", "penalty") else None


def idle_arguments(method: Method, posed: Posed) -> list[str]:
    """Warnings for a method as its user made it, before the problem's constants are filled in."""
    if method.solves != "bilevel" or _has_upper_level(posed):
        return []
    if isinstance(method, Penalized):
        given = _cancelling(method)
        if given is None:
            return []
        other = "penalty" if given == "step" else "step"
        return [
            f"`{given}` alone has no effect on the length of the steps, since the problem has no upper level. "
            f"That length is step·penalty, and `{other}` was filled in to make it {method.default_product}. "
            f"Pass {other}=1 as well."
        ]
    names = {field.name for field in dataclasses.fields(method)}
    idle = (*_UPPER_WEIGHTS, "penalty") if "lower_step" in names else _UPPER_WEIGHTS
    return [
        f"`{field.name}` has no effect, since the problem has no upper level."
        for field in parameters_of(method)
        if field.name in idle
        and field.metadata["default"] is not None
        and not is_default(getattr(method, field.name), field.metadata["default"])
    ]
