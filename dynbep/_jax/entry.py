"""What holds for the length of a call into the package. JAX's settings are put back after it."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from .._base.arguments import is_within_call
from . import debugging, devices
from .disk_cache import CACHE_ON_DISK

P = ParamSpec("P")
T = TypeVar("T")


def with_own_settings(function: Callable[P, T]) -> Callable[P, T]:
    """These are each thread's own, so a worker needs them too."""

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        before = is_within_call.set(True)
        try:
            with devices.on_cpu(), debugging.switched_off():
                return function(*arguments, **options)
        finally:
            is_within_call.reset(before)

    return call


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    return CACHE_ON_DISK(with_own_settings(function))
