"""JAX's switches `debug_nans` and `debug_infs`, which are meant for the user's code and not for ours.

A healthy run is full of both: a trial step may leave the operator's domain, and a bound may be infinite. So the
switches are off within a call. Once it has failed, the step that failed is read again with them on.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax

# Those that the caller has turned on.
_WANTED: contextvars.ContextVar[tuple[Any, ...]] = contextvars.ContextVar("wanted", default=())


def switches_on() -> tuple[Any, ...]:
    return tuple(switch for switch in (jax.debug_nans, jax.debug_infs) if switch.value)


@contextlib.contextmanager
def _set(switches: tuple[Any, ...], value: bool) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for switch in switches:
            stack.enter_context(switch(value))
        yield


@contextlib.contextmanager
def switched_off() -> Iterator[None]:
    wanted = switches_on()
    if not wanted:
        yield
        return
    before = _WANTED.set(wanted)
    try:
        with _set(wanted, False):
            yield
    finally:
        _WANTED.reset(before)


def is_wanted() -> bool:
    return bool(_WANTED.get())


def switched_on() -> contextlib.AbstractContextManager[None]:
    """As the caller had them."""
    return _set(_WANTED.get(), True)
