"""Telling a JAX transformation and its traced values, and stepping outside it."""

import contextlib
import contextvars
import gc
from collections.abc import Iterator
from typing import TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from .._base.arguments import holds_tracers

T = TypeVar("T")
with jax.ensure_compile_time_eval():
    _EAGER = get_opaque_trace_state()
_has_stepped_outside = contextvars.ContextVar("has_stepped_outside", default=False)


def current_trace() -> object:
    """It is another within each `jax.lax` loop or branch."""
    return get_opaque_trace_state()


def under_transform() -> bool:
    """Whether the caller runs inside `jax.jit`, `jax.vmap` or `jax.grad`."""
    return bool(get_opaque_trace_state() != _EAGER)


def is_traced(*trees: object) -> bool:
    if not (under_transform() or _has_stepped_outside.get()):  # then a short run need not search its problem
        return False
    return holds_tracers(trees)


def require_plain(what: str, *data: object) -> None:
    """With no data, it must be outside any transformation."""
    if is_traced(data) if data else under_transform():
        raise TypeError(f"{what} needs a host solver, so it cannot be traced, as under a JAX transformation.")


def plain_values(tree: T) -> T | None:
    """The tree with plain numbers for traced ones. They are known under `jax.grad`, but not under `jax.jit`."""
    if not is_traced(tree):
        return tree
    known = jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
    if is_traced(known):
        return None
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, known)


@contextlib.contextmanager
def outside_transform() -> Iterator[None]:
    """Within it, work on plain numbers is done at once, as if there were no transformation around."""
    if not under_transform():
        yield
        return
    before = _has_stepped_outside.set(True)
    try:
        with jax.core.eval_context():
            yield
    finally:
        _has_stepped_outside.reset(before)


@contextlib.contextmanager
def without_collector() -> Iterator[None]:
    """A trace makes many objects and keeps them. Searching them for garbage would take a fifth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
