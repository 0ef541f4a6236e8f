"""Flows and schemes behind one call, for `compare` and `sweep`."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._base.arguments import require
from .._base.arrays import ArrayLike
from .._base.outcomes import Status
from .._method.method import Flow, Method, Scheme
from .._problems.posed import Posed
from .._running.bind import bind
from .._running.iterate import SchemeOptions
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
        name = f"{type(method).__name__} {kind_of(method)}" if name is None else str(name)
        while name in named:
            name = f"{name} ({position + 1})"
        named[name] = method
    if not named:
        raise ValueError("`methods` is empty. Give at least one flow or scheme.")
    return named


def bind_between(
    posed: Posed,
    method: Method,
    until: float,
    save: ArrayLike,
    rtol: float,
    atol: ArrayLike,
    max_steps: int,
    since: float = 0.0,
) -> Run:
    """A run from the time `since` to `until`, in which an iteration of a scheme has the length h."""
    if isinstance(method, Flow):
        options = FlowOptions(until=until, save=save, rtol=rtol, atol=atol, max_steps=max_steps, since=since)
        return bind(posed, method, options)
    assert isinstance(method, Scheme)
    steps = max(1, round((until - since) / float(method._h)))
    return bind(posed, method, SchemeOptions(steps=steps, save=save, since=since))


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
        method=type(method).__name__,
        kind=kind_of(method),
        title=posed.problem.title,
        _problem=posed.problem,
        _speed=zero,
    )
