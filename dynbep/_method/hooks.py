"""Calling a method's own code, in the one way in which every loop, search and discretization does."""

import inspect
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from .._base.arguments import as_point, flattened
from .._base.arrays import Array, PyTree
from .._schedules.schedule import Schedule
from .flow import Flow
from .levels import Levels
from .method import is_ours
from .scheme import Origin, Scheme, State, Step, as_time_step

S = TypeVar("S", bound=Scheme)


def _called(hook: Callable[..., PyTree], *arguments: object, **optional: object) -> PyTree:
    """With those of the `optional` arguments that it names."""
    further = list(inspect.signature(hook).parameters)[len(arguments) :]
    return hook(*arguments, **{name: optional[name] for name in further if name in optional})


def first_state(flow: Flow, levels: Levels, t: Array, x: Array) -> PyTree:
    """The state of the `flow` on these `levels`, for a start from `x` at the time `t`."""
    return _called(flow.initial, x, levels=levels, t=t)


def first_memory(scheme: Scheme, levels: Levels, n: Array, x: Array) -> PyTree:
    return jax.tree.map(jnp.asarray, _called(scheme.init, levels, x, n=n))


def first_previous(scheme: Scheme, x: Array) -> Array:
    """x₀. A discretization of a flow of second order takes it from that flow's velocity."""
    origin = scheme._origin
    if origin is None or not hasattr(origin.flow, "velocity") or isinstance(origin.h, Schedule):
        return x
    return x - origin.h * as_point(flattened(origin.flow.velocity), "velocity", len(x))


def with_key(x: Array, previous: Array, memory: PyTree, make_key: Callable[[], PyTree]) -> State:
    """Its key is made only if it is read. Even an unused one would keep a small loop from being one kernel."""

    class Keyed(State):
        key = property(lambda _: make_key())  # type: ignore[assignment]

    return Keyed(x, previous, memory)  # type: ignore[arg-type]


def step_of(scheme: Scheme, levels: Levels, state: State, n: jax.Array) -> Step:
    step = scheme.update(levels, state, n)
    step = step if isinstance(step, Step) else Step(x=step, y=None, memory=state.memory)
    if jnp.shape(step.x) != state.x.shape:
        raise ValueError(f"`update` must return a point of shape {state.x.shape}, not {jnp.shape(step.x)}.")
    return step


def origin_of(scheme: Scheme) -> Origin | None:
    if scheme._origin is not None:
        return scheme._origin
    found = scheme.own_flow()
    if found is None:
        return None
    flow, *rest = found if isinstance(found, tuple | list) and len(found) == 2 else (found, 1.0)
    if not isinstance(flow, Flow):
        raise TypeError(f"`own_flow` must return a flow, (flow, h) or None, but returned {found!r:.60}.")
    return Origin(flow, as_time_step(*rest))


def paced(scheme: S) -> S:
    """The scheme with the time step that its `own_flow` names. Its constants must be filled in."""
    if scheme._origin is not None:
        return scheme.discretizing(*scheme._origin) if isinstance(scheme._h, Schedule) else scheme
    writer = next(each for each in type(scheme).__mro__ if "own_flow" in vars(each))
    origin = None if is_ours(writer) else origin_of(scheme)
    return scheme if origin is None else scheme.discretizing(*origin)
