"""A trajectory as a tree of arrays: for JAX, and for many runs that lie along a leading axis."""

from collections.abc import Iterable
from dataclasses import dataclass

import jax
import numpy as np

from .._base.arrays import PyTree
from .._jax.tracing import without_collector
from .._method.method import Method
from .._problems.problems import Problem
from .._schedules.schedule import Schedule
from .trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class _Context:
    """What a concrete trajectory carries besides its arrays. It compares by identity."""

    schedules: dict[str, Schedule | str]
    problem: Problem | None
    method: Method | None


_NO_CONTEXT = _Context({}, None, None)


_ARRAYS = (
    *("t", "x", "y", "work", "final", "average", "_code", "velocity", "_speed", "state", "_motion"),
    *("error_estimate", "_looser", "events", "_averages", "_clock", "_end"),
)
_TEXTS = ("message", "method", "kind", "title")


def _rows(tree: PyTree) -> Iterable[PyTree]:
    """For each entry of its arrays' leading axis, the same tree. A number or None gives nothing."""
    if isinstance(tree, np.ndarray):
        return tree
    leaves = jax.tree.leaves(tree)
    structure: PyTree = jax.tree.structure(tree)
    return () if isinstance(tree, int) else map(structure.unflatten, zip(*leaves, strict=True))


@without_collector()
def unstacked(stack: Trajectory, stats: dict[str, np.ndarray]) -> list[Trajectory]:
    """The runs whose arrays lie along the leading axis of one, each with its own entry of these `stats`."""
    runs = [object.__new__(Trajectory) for _ in stack.t]
    for run in runs:
        run.__dict__ = vars(stack).copy()
        run.stats, run.schedules = stack.stats.copy(), stack.schedules.copy()
    for name in _ARRAYS:
        for run, own in zip(runs, _rows(getattr(stack, name)), strict=False):
            setattr(run, name, own)
    for name, values in stats.items():
        for run, own in zip(runs, values.tolist(), strict=True):
            run.stats[name] = own
    return runs


def _flatten(run: Trajectory) -> tuple[tuple[PyTree, ...], tuple[PyTree, ...]]:
    numbers = {key: value for key, value in run.stats.items() if not isinstance(value, str)}
    words = tuple((key, value) for key, value in run.stats.items() if isinstance(value, str))
    context = _Context(run.schedules, run._problem, run._method) if run.schedules else _NO_CONTEXT
    context = vars(run).setdefault("_context", context)
    arrays, texts = ([getattr(run, name) for name in names] for names in (_ARRAYS, _TEXTS))
    return (numbers, *arrays), (words, context, *texts)


def _unflatten(fixed: tuple[PyTree, ...], children: tuple[PyTree, ...]) -> Trajectory:
    numbers, *arrays = children
    words, context, *texts = fixed
    run = Trajectory(
        **dict(zip(_ARRAYS + _TEXTS, arrays + texts, strict=True)),
        stats={**numbers, **dict(words)},
        schedules=dict(context.schedules),
        _problem=context.problem,
        _method=context.method,
    )
    vars(run)["_context"] = context
    return run


jax.tree_util.register_pytree_node(Trajectory, _flatten, _unflatten)  # type: ignore[arg-type]
