"""Traced code runs as Python first, and is compiled once that pays.

The choice counts work, and reads neither a clock nor the cache on disk. So a script gives the same digits each time.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Generic, TypeVar, cast

import jax
import numpy as np

from .._base.arrays import PyTree
from . import debugging, fusion
from .as_python.source import Script, Spent
from .as_python.translation import Untranslatable, translated
from .tracing import is_traced, under_transform, without_collector

T = TypeVar("T")

# What XLA takes for any code, and for each of its lines, in the nominal microseconds in which work is counted.
_LEAST_COMPILING = 40_000
_COMPILING_A_LINE = 2_000
# Python may use this share of that. A call that needs compiling after all has then lost no more.
_SHARE = 0.4
# Work that was foreseen may turn out this many times as much.
_MARGIN = 1.5
# Eleven days, from which a tenth of a microsecond can still be taken.
_UNLIMITED = 1e12
# Python keeps each variable until its call ends, so code with more entries than this is compiled.
_MOST_ENTRIES = 20_000_000

_IN_WORKER = contextvars.ContextVar("in_worker", default=False)


@contextlib.contextmanager
def in_worker() -> Iterator[None]:
    """Threads would share the count of work, in an order that changes from run to run. So they compile."""
    before = _IN_WORKER.set(True)
    try:
        yield
    finally:
        _IN_WORKER.reset(before)


def _choice() -> str:
    asked = os.environ.get("DYNBEP_COMPILE", "")
    if asked not in ("", "always", "never"):
        raise ValueError(f"DYNBEP_COMPILE must be `always`, `never` or empty, but is {asked!r}.")
    if not fusion.IS_TESTED or debugging.switches_on() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return "always"
    return asked or ("always" if _IN_WORKER.get() else "")


class Tiers:
    """One function for arguments of one shape. `trace` gives its jaxpr."""

    def __init__(self, trace: Callable[[], jax.stages.Traced]) -> None:
        self._trace = trace
        # What Python has done so far.
        self.work = 0.0
        self._granted = 0.0
        self._is_due = False

    @functools.cached_property
    def _translation(self) -> tuple[Script, Sequence[Any], PyTree] | None:
        """With the types of its arguments, and the structure of its results."""
        try:
            with without_collector():
                traced = self._trace()
                script = translated(traced.jaxpr)
        except Untranslatable:
            return None
        if script.entries > _MOST_ENTRIES:
            return None
        return script, [each.dtype for each in traced.jaxpr.in_avals], jax.tree.structure(traced.out_info)

    @property
    def _compiling(self) -> float:
        assert self._translation is not None
        return _LEAST_COMPILING + _COMPILING_A_LINE * self._translation[0].lines

    @property
    def _allowance(self) -> float:
        """The work that Python may still do."""
        choice = _choice()
        if choice == "always" or (self._is_due and not choice) or self._translation is None:
            return 0.0
        return _UNLIMITED if choice else max(_SHARE * self._compiling, self._granted) - self.work

    @property
    def is_compiled(self) -> bool:
        """Whether the next call will be."""
        return self._allowance <= 0

    def foresee(self, work: float) -> None:
        """That much is certain to come. Python does all of it if that is quicker than compiling, and else none."""
        if 0 < self._allowance < work:
            if _SHARE * self._compiling < work <= self._compiling - self.work:
                self._granted = self.work + _MARGIN * work
            else:
                self._is_due = True

    def interpreted(self, leaves: Sequence[Any]) -> PyTree | None:
        """The result for these flat arguments, or None if it proves to be for XLA to compute."""
        assert self._translation is not None
        script, types, structure = self._translation
        self.foresee(script.least_work)
        allowance = self._allowance
        arguments = [np.asarray(leaf, own)[()] for leaf, own in zip(leaves, types, strict=True)]
        try:
            with np.errstate(all="ignore"):
                left, results = script.run(allowance, *arguments)
        except Spent:
            self._is_due = True
            return None
        self.work += allowance - left
        return structure.unflatten(map(np.array, results))  # a copy, since it may be a view of an argument


def _kind(number: object) -> type:
    """JAX has subclasses of these for its literals."""
    return next((each for each in (bool, int, float, complex) if isinstance(number, each)), type(number))


def _stand_in(type_: Any) -> Any:
    return type_(0) if isinstance(type_, type) else jax.ShapeDtypeStruct(*type_)


@functools.lru_cache(maxsize=2048)
def tiers_of(
    jitted: jax.stages.Wrapped, static: tuple[Hashable, ...], structure: PyTree, types: tuple[Any, ...]
) -> Tiers:
    return Tiers(lambda: jitted.trace(*static, *structure.unflatten(map(_stand_in, types))))


class Tiered(Generic[T]):
    """In the place of `jax.jit`, with this many `static` arguments first. It gives NumPy's arrays or JAX's.

    `compiled` is another way to compile the same function.
    """

    def __init__(
        self, function: Callable[..., T], static: int = 0, compiled: Callable[..., T] | None = None
    ) -> None:
        self._jitted = jax.jit(function, static_argnums=range(static))
        self._static = static
        self._compiled: Callable[..., T] = compiled or self._jitted

    def tiers(self, *arguments: PyTree) -> Tiers:
        leaves, structure = jax.tree.flatten(arguments[self._static :])
        types = tuple(
            [(each.shape, each.dtype) if hasattr(each, "shape") else _kind(each) for each in leaves]
        )
        return tiers_of(self._jitted, arguments[: self._static], structure, types)

    def by(self, tiers: Tiers, *arguments: PyTree) -> T:
        """The call, for a caller that has kept the `tiers` of arguments like these."""
        result = None if tiers.is_compiled else tiers.interpreted(jax.tree.leaves(arguments[self._static :]))
        return self._compiled(*arguments) if result is None else cast(T, result)

    def __call__(self, *arguments: PyTree) -> T:
        if under_transform() or is_traced(arguments):
            return cast(T, self._jitted(*arguments))
        return self.by(self.tiers(*arguments), *arguments)


def tiered_loop(function: Callable[..., PyTree]) -> Tiered[PyTree]:
    """For a function that `fusion.jit_with_kernel` compiles."""
    plain = functools.partial(function, lambda loop, *arguments: loop(*arguments))
    return Tiered(plain, static=1, compiled=fusion.jit_with_kernel(function))
