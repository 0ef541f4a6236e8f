"""Flows and schemes behind one call, for `compare` and `sweep`."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.arguments import as_count, require
from .._base.arrays import ArrayLike
from .._base.outcomes import Status
from .._method.flow import Flow
from .._method.method import Method
from .._method.scheme import Scheme
from .._problems.posed import Posed
from .._running.bind import bind
from .._running.iterate import SchemeOptions
from .._running.noise import as_seed
from .._running.reports import code_of
from .._running.run import Run
from .._running.simulate import FlowOptions
from .._running.trajectory import Trajectory


def kind_of(method: Method) -> str:
    return "flow" if isinstance(method, Flow) else "scheme"


def named_methods(methods: Any) -> dict[str, Method]:
    """One method, several, or a mapping from names to them."""
    named: dict[str, Method] = {}
    if not isinstance(methods, Iterable) or isinstance(methods, str):
        methods = [methods]
    pairs = methods.items() if isinstance(methods, Mapping) else ((None, method) for method in methods)
    for position, (name, method) in enumerate(pairs):
        require(
            method,
            Flow | Scheme,
            f"methods[{position if name is None else name!r}]",
            "a flow or a scheme, such as flows.FBF()",
        )
        name = f"{method._name} {kind_of(method)}" if name is None else str(name)
        while name in named:
            name = f"{name} ({position + 1})"
        named[name] = method
    if not named:
        raise ValueError("`methods` is empty. Give at least one flow or scheme.")
    return named


class Settings(NamedTuple):
    """Those of a flow and of a scheme alike. An iteration covers the time h."""

    since: float
    until: float
    save: ArrayLike
    rtol: float
    atol: ArrayLike
    max_steps: int
    noise: Any = None
    batch: Any = 1
    max_step: float | None = None

    def bind(self, posed: Posed, method: Method, seed: int = 0) -> Run:
        shared: dict[str, Any] = {"since": self.since, "until": self.until, "save": self.save}
        shared |= {"noise": self.noise, "seed": seed}
        if isinstance(method, Scheme):
            return bind(posed, method, SchemeOptions(batch=self.batch, **shared))
        own = FlowOptions(
            rtol=self.rtol, atol=self.atol, max_steps=self.max_steps, max_step=self.max_step, **shared
        )
        return bind(posed, method, own)


def seeds_of(seeds: int | Iterable[int] | None) -> list[int]:
    """A count stands for the seeds from 0 on."""
    if not isinstance(seeds, Iterable) or isinstance(seeds, str) or getattr(seeds, "ndim", 1) == 0:
        return list(range(1 if seeds is None else as_count(seeds, "seeds")))
    if not (listed := [int(as_seed(each)) for each in seeds]):
        raise ValueError("`seeds` is empty. Give a count, or a list of whole numbers.")
    return listed


def refused(posed: Posed, method: Method, error: BaseException) -> Trajectory:
    """The record of a run that raised an error or was never begun: its start, and why."""
    stats = dict.fromkeys(("steps", "rejected_steps", "operator_calls", "resolvent_calls"), 0)
    message = str(error) if isinstance(error, ValueError | TypeError) else f"{type(error).__name__}: {error}"
    status = Status.INTERRUPTED if isinstance(error, KeyboardInterrupt) else Status.ERROR
    start = posed.start.reshape(posed.shape)
    zero = np.zeros(1)
    return Trajectory(
        t=zero,
        x=start[None],
        y=None,
        work=zero,
        final=start,
        average=start,
        stats=stats,
        _code=code_of(status),
        message="Interrupted." if status is Status.INTERRUPTED else message,
        method=method._name,
        kind=kind_of(method),
        title=posed.problem.title,
        _problem=posed.problem,
        _speed=zero,
    )
