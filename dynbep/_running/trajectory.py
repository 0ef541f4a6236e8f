"""The record of a run."""

import functools
import html
import os
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from .._numerics.arrays import Array, is_traced
from .._outcomes import Status
from .._schedules.schedule import Schedule

STATUSES = tuple(Status)


# The layers above register how to draw and write each kind of result, so that none is imported here.
@functools.singledispatch
def draw(result: Any, **options: Any) -> Any:
    raise TypeError(f"There is no figure for a {type(result).__name__}.")


@functools.singledispatch
def write_archive(result: Any, path: Any) -> None:
    raise TypeError(f"A {type(result).__name__} cannot be saved.")


@functools.singledispatch
def write_csv(result: Any, path: Any) -> None:
    raise TypeError(f"A {type(result).__name__} has no table.")


class Printable:
    """A result that prints as its `str`, in a notebook too."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def short(vector: Array) -> str:
    return np.array2string(
        np.asarray(vector),
        threshold=8,
        separator=", ",
        formatter={"float_kind": "{:.7g}".format},
        max_line_width=200,
    )


@dataclass(eq=False, repr=False)
class Trajectory(Printable):
    """The saved points of a flow or a scheme.

    `t` holds times, or for a scheme the iterations done. `x` and `y` have a row for each, and `work`
    the operator and resolvent calls spent to get there. `final` is the last point reached, and
    `average` the step-weighted average of the whole run.
    """

    t: Array
    x: Array
    y: Array
    work: Array
    final: Array
    average: Array
    stats: dict[str, Any]
    _code: Array
    message: str
    method: str
    kind: str  # "flow" or "scheme"
    title: str = ""
    # Formulas and callables with the problem's constants filled in. A loaded callable is only its name.
    schedules: dict[str, Schedule | str] = field(default_factory=dict)
    _problem: Any = None

    @property
    def status(self) -> Any:
        """A `Status`; an array of their names after `jax.vmap`."""
        if is_traced(self._code):
            raise TypeError(
                "`status` is not known under a JAX transformation. Use `ok`, or return the trajectory."
            )
        codes = np.asarray(self._code, dtype=int)
        return STATUSES[int(codes)] if codes.ndim == 0 else np.array(STATUSES)[codes]

    @property
    def ok(self) -> Any:
        """Whether the run completed or converged."""
        return self._code <= STATUSES.index(Status.CONVERGED)

    def plot(
        self, path: str | os.PathLike[str] | None = None, *, problem: Any = None, answer: Any = None
    ) -> Any:
        """A Matplotlib figure of the components against log time, with a phase portrait in two dimensions.

        It is saved if `path` is given. A loaded trajectory needs `problem` to show the domain and the field.
        """
        return draw(self, path=path, problem=problem or self._problem, answer=answer)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `dynbep.load` reads back."""
        write_archive(self, path)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the columns t, x1, x2, … and, where the method has them, y1, y2, …."""
        write_csv(self, path)

    def __str__(self) -> str:
        if is_traced(self.x) or np.ndim(self._code):
            return f"Trajectory of the {self.method} {self.kind}, with x of shape {self.x.shape}"
        return (
            f"Trajectory of the {self.method} {self.kind}: {self.status}\n"
            f"  {self.message}\n"
            f"  {len(self.t)} points saved, {len(self.final)} unknowns, {self.stats['steps']} steps\n"
            f"  final: {short(self.final)}"
        )


@dataclass(frozen=True, eq=False)
class _Context:
    """What a concrete trajectory carries besides its arrays. It compares by identity."""

    schedules: dict[str, Any]
    problem: Any


_NO_CONTEXT = _Context({}, None)


def _flatten(run: Trajectory) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    numbers = {key: value for key, value in run.stats.items() if not isinstance(value, str)}
    words = tuple((key, value) for key, value in run.stats.items() if isinstance(value, str))
    arrays = (run.t, run.x, run.y, run.work, run.final, run.average, numbers, run._code)
    context = _Context(run.schedules, run._problem) if run.schedules else _NO_CONTEXT
    context = vars(run).setdefault("_context", context)
    return arrays, (words, context, run.message, run.method, run.kind, run.title)


def _unflatten(fixed: tuple[Any, ...], arrays: tuple[Any, ...]) -> Trajectory:
    t, x, y, work, final, average, numbers, code = arrays
    words, context, message, method, kind, title = fixed
    stats, schedules = {**numbers, **dict(words)}, dict(context.schedules)
    run = Trajectory(
        t, x, y, work, final, average, stats, code, message, method, kind, title, schedules, context.problem
    )
    vars(run)["_context"] = context
    return run


jax.tree_util.register_pytree_node(Trajectory, _flatten, _unflatten)  # type: ignore[arg-type]
