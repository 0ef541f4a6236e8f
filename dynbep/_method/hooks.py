"""Calling a method's own code, in the one way in which every loop, search and discretization does."""

import inspect
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._base.arrays import Array, PyTree
from .levels import Levels
from .method import Flow, Scheme, State, Step


def _called(hook: Callable[..., PyTree], *arguments: object, **optional: object) -> PyTree:
    """With those of the `optional` arguments that it names."""
    further = list(inspect.signature(hook).parameters)[len(arguments) :]
    return hook(*arguments, **{name: optional[name] for name in further if name in optional})


def first_state(flow: Flow, levels: Levels, t: Array, x: Array) -> PyTree:
    """The state of the `flow` on these `levels`, for a start from `x` at the time `t`."""
    return _called(flow.initial, x, levels=levels, t=t)


def first_memory(scheme: Scheme, levels: Levels, n: Array, x: Array) -> PyTree:
    return jax.tree.map(jnp.asarray, _called(scheme.init, levels, x, n=n))


def step_of(scheme: Scheme, levels: Levels, state: State, n: jax.Array) -> Step:
    step = scheme.update(levels, state, n)
    step = step if isinstance(step, Step) else Step(x=step, y=None, memory=state.memory)
    if jnp.shape(step.x) != state.x.shape:
        raise ValueError(f"`update` must return a point of shape {state.x.shape}, not {jnp.shape(step.x)}.")
    return step
