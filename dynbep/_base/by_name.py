"""A user's function that gets its arguments by their names."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import TypeVar

T = TypeVar("T")


def parameters_named(function: Callable[..., object]) -> list[inspect.Parameter]:
    try:
        every = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # some built-in functions do not say
        return []
    return [each for each in every if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]


def required_of(function: Callable[..., object]) -> list[str]:
    return [each.name for each in parameters_named(function) if each.default is each.empty]


def names_wanted(function: Callable[..., object], role: str, offered: Collection[str]) -> tuple[str, ...]:
    """Those without a default, and those that are offered and have the default None."""
    required = required_of(function)
    if unknown := [name for name in required if name not in offered]:
        raise ValueError(
            f"`{role}` has the argument `{unknown[0]}`, but a function of several gets them by name, from "
            f"{', '.join(f'`{name}`' for name in offered)}. Rename it, or give it a default."
        )
    named = parameters_named(function)
    return tuple(
        each.name
        for each in named
        if each.name in required or (each.name in offered and each.default is None)
    )


def call_by_name(function: Callable[..., T], values: Mapping[str, object]) -> T:
    try:
        return function(**values)
    except TypeError:
        in_order = [each.name for each in parameters_named(function) if each.kind is each.POSITIONAL_ONLY]
        if not in_order:
            raise
    return function(
        *map(values.get, in_order), **{key: each for key, each in values.items() if key not in in_order}
    )
