"""A method of the user's own is read anew at each call, since the variables that its code reads can change."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeVar

import jax

from .._method.method import Method
from .._numerics.arrays import is_traced
from .._numerics.user_code.programs import fingerprint, is_repeatable, numbers_in
from .._outcomes import warn
from .stepper import Stepper, freeze

S = TypeVar("S", bound=Stepper)
_PACKAGES = ("dynbep", "discrete")


class Reading(NamedTuple):
    """What a method computes just now. Compiled code is kept under it."""

    key: Hashable
    # Whether it reads a traced value that is none of its arguments.
    reads_tracer: bool


def _is_own(method: Any) -> bool:
    """Whether any of its code is the user's. A discretization holds the flow that it steps along."""
    inner = getattr(method, "flow", None)
    is_ours = type(method).__module__.partition(".")[0] in _PACKAGES
    return not is_ours or (isinstance(inner, Method) and _is_own(inner))


def with_reading(stepper: S, method: Method) -> S:
    if not _is_own(method):
        return stepper
    frozen, data = freeze(stepper)

    def read() -> Any:
        return jax.make_jaxpr(lambda data: frozen.thaw(data).rehearse())(data)

    def drawn(traced: Any) -> Hashable:
        return numbers_in(traced.jaxpr, traced.consts)

    traced = read()
    reading = Reading(key=fingerprint(traced), reads_tracer=is_traced(traced.consts))
    if not reading.reads_tracer and not is_repeatable(drawn(traced), lambda: drawn(read())):
        warn(
            f"{type(method).__name__} computes something else each time that it is read, as it would with NumPy's "
            "random numbers. It is compiled once, so every step would use the same draw. Take the draws from "
            "jax.random, with a key such as jax.random.fold_in(jax.random.key(0), n.astype(int))."
        )
    return dataclasses.replace(stepper, reading=reading)  # type: ignore[type-var]
