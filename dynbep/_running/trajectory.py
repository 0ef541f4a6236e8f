"""The record of a run."""

import abc
import functools
import itertools
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._base.arrays import Array, ArrayLike, PyTree
from .._base.console import printable
from .._base.outcomes import Status
from .._base.tables import data_frame, html_table
from .._jax.tracing import is_traced
from .._method.method import Method
from .._problems.problems import Problem
from .._schedules.schedule import Schedule
from .reports import STATUSES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The message of a run whose status was not known when it was made.
UNDER_TRANSFORMATION = "Run under a JAX transformation: see `status`."


# The layers above register how to draw and write each kind of result, so that none is imported here.
@functools.singledispatch
def draw(result: object, **options: object) -> "Figure":
    raise TypeError(f"There is no figure for a {type(result).__name__}.")


@functools.singledispatch
def write_archive(result: object, path: str | os.PathLike[str]) -> None:
    raise TypeError(f"A {type(result).__name__} cannot be saved.")


@functools.singledispatch
def write_csv(result: object, path: str | os.PathLike[str]) -> None:
    raise TypeError(f"A {type(result).__name__} has no table.")


class Printable(abc.ABC):
    """A result that prints as its text, in a notebook too."""

    @abc.abstractmethod
    def _text(self) -> str: ...

    def __str__(self) -> str:
        return printable(self._text())

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html()

    def _html(self) -> str:
        """The first line of the text is the caption. Each further one is a row, named by what precedes its colon."""
        caption, *lines = self._text().splitlines()
        rows = (line.strip().split(": ", 1) for line in lines)
        return html_table((["", *row][-2:] for row in rows), caption=caption)


def short(vector: Array) -> str:
    return np.array2string(
        np.ravel(vector),
        threshold=8,
        separator=", ",
        formatter={"float_kind": "{:.7g}".format},
        max_line_width=200,
    )


@dataclass(eq=False, repr=False, kw_only=True)
class Trajectory(Printable):
    """The saved points of a flow or a scheme. `simulate`, `iterate` and `load` make these.

    Attributes
    ----------
    t : ndarray
        The times, or for a scheme the iterations done.
    x, y : ndarray
        A point for each time, in the problem's shape. `y` is the method's auxiliary point, or None. One of
        another size than x keeps its own shape, and a tuple stays a tuple.
    state : ndarray, pytree or None
        A flow's whole state at each time, or a scheme's memory. Each of its arrays has a row for each time.
    velocity : ndarray or None
        ẋ at each time, for a flow of second order.
    error_estimate : ndarray or None
        For a flow, each row's estimated Euclidean distance from the true path. It is NaN where that is not known.
    events : ndarray
        The times at which a flow's `event` fired. Under a JAX transformation, 1,000 entries with NaN for the rest.
    times : ndarray
        `t` on the flow's clock. For a scheme it counts from `since`, by the time step.
    work : ndarray
        The operator and resolvent calls spent to get to each time.
    final, average : ndarray
        The last point reached, and the step-weighted average of the whole run.
    stats : dict
        The accepted `steps`, the `rejected_steps`, `operator_calls`, `resolvent_calls`, and the run's settings.
        For a nonlinear lower level, `steepest_slope` is the largest secant that the run met.
    message : str
        How the run ended, with any warnings.
    method, kind, title : str
        The method's class, "flow" or "scheme", and the problem's title.
    schedules : dict
        The method's schedules, with the problem's constants filled in.
    """

    t: Array
    x: Array
    y: PyTree
    state: PyTree = None
    velocity: Array | None = None
    error_estimate: Array | None = None
    events: Array = field(default_factory=lambda: np.zeros(0))
    work: Array
    final: Array
    average: Array
    stats: dict[str, Any]
    message: str
    method: str
    kind: str
    title: str = ""
    # A loaded callable is only its name.
    schedules: dict[str, Schedule | str] = field(default_factory=dict)
    _code: Array | int
    # A file holds neither of these two.
    _problem: Problem | None = None
    _method: Method | None = None
    # ‖ẋ‖ or ‖xₙ − xₙ₋₁‖ at each row, which the saved points alone cannot give.
    _speed: Array | None = None
    # ẋ or xₙ − xₙ₋₁ as a vector, for a small run that has no `velocity`.
    _motion: Array | None = None
    # The average so far at each row, for such a run too.
    _averages: Array | None = None
    # For a scheme whose time step changes: each row's time, and the length of the step to it.
    _clock: Array | None = None
    # What a later run needs to go on from this one.
    _end: dict[str, np.ndarray] | None = None
    # The attributes in which the run with looser steps differs, which shows what a quantity owes to the integrator.
    _looser: dict[str, PyTree] | None = None
    # How long it took, without compiling.
    _seconds: float | None = None
    # False if those were spent, wholly or in part, in Python.
    _is_compiled: bool = True

    @property
    def times(self) -> Array:
        if self._clock is not None:
            return self._clock[:, 0]
        return self.stats.get("since", 0.0) + self.t * self.stats.get("h", 1.0)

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
        """Whether the run completed, converged or met its stopping function."""
        return self._code <= STATUSES.index(Status.CONVERGED)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        problem: Problem | None = None,
        answer: ArrayLike | None = None,
        show: object = None,
        slopes: ArrayLike = (),
        ax: "Axes | Sequence[Axes] | None" = None,
        against: str = "time",
        time: str | None = None,
    ) -> "Figure":
        """Draw the components against time, with a phase portrait in two dimensions, or frames of an image.

        Parameters
        ----------
        path : path, optional
            Where to save the figure, as PNG, PDF or SVG.
        problem : problem, optional
            A loaded trajectory needs it to show the domain, the field or a quantity.
        answer : array_like, optional
            It is marked, and errors are measured from it.
        show : list or dict, optional
            Quantities of `measure`, "phase" or "components". Each gets a panel, in place of the usual ones. A
            dictionary's keys are their titles.
        slopes : list of float
            Each r adds a reference line t^−r to those panels.
        ax : Axes or list of Axes, optional
            Where to draw, with one for each panel. Of the usual panels, those that fit are drawn.
        against : {"time", "calls", "seconds"}
            The horizontal axis. Seconds leave out compiling, and are shared out over a run by its calls.
        time : {"log", "linear"}, optional
            That axis' scale. A linear one shows t itself, and is the default for a run of about two decades or less.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return draw(
            self,
            path=path,
            problem=problem or self._problem,
            answer=answer,
            show=show,
            slopes=slopes,
            ax=ax,
            against=against,
            time=time,
        )

    def _flat(self) -> "Trajectory":
        """The same run with each point as a vector."""
        if np.ndim(self.final) == 1:
            return self
        rows = {
            name: np.reshape(each, (len(self.t), -1))
            for name in ("x", "y", "velocity")
            if getattr(each := getattr(self, name), "shape", None) == self.x.shape
        }
        changes: dict[str, PyTree] = rows
        return replace(self, **changes, final=np.ravel(self.final), average=np.ravel(self.average))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file at `path` that `dynbep.load` reads back."""
        write_archive(self, path)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write to `path` the columns t, x1, x2, … and, where the method has them, y1, … and velocities v1, …."""
        write_csv(self, path)

    def _columns(self) -> dict[str, np.ndarray]:
        if np.ndim(self.t) != 1:
            raise ValueError("This trajectory is a batch from jax.vmap. Write its arrays, or use `sweep`.")
        columns = {"t": np.asarray(self.t)}
        for letter, tree in {"x": self.x, "y": self.y, "v": self.velocity}.items():
            blocks = [np.reshape(each, (len(self.t), -1)).T for each in jax.tree.leaves(tree)]
            columns |= {f"{letter}{k}": column for k, column in enumerate(itertools.chain(*blocks), 1)}
        return columns

    def to_pandas(self) -> Any:
        """A pandas DataFrame with a row for each saved point: the columns of `to_csv`, and then `work`."""
        return data_frame(self._columns() | {"work": np.asarray(self.work)})

    @property
    def _is_batched_or_traced(self) -> bool:
        return is_traced(self.x) or np.ndim(self._code) > 0

    @property
    def _largest_error(self) -> float | None:
        return None if self.error_estimate is None else float(np.max(self.error_estimate))

    @property
    def _accuracy(self) -> dict[str, str]:
        largest = self._largest_error
        if largest is None:
            return {}
        return {"estimated error of the path": "not known" if np.isnan(largest) else f"up to {largest:.1e}"}

    def _html(self) -> str:
        if self._is_batched_or_traced:
            return super()._html()
        rows = {
            "status": str(self.status),
            "message": self.message,
            "points saved": str(len(self.t)),
            "unknowns": str(np.size(self.final)),
            "steps": str(self.stats["steps"]),
            "final": short(self.final),
            **self._accuracy,
        }
        return html_table(rows.items(), caption=f"Trajectory of the {self.method} {self.kind}")

    def _text(self) -> str:
        if self._is_batched_or_traced:
            return f"Trajectory of the {self.method} {self.kind}, with x of shape {self.x.shape}"
        accuracy = "".join(f"\n  {name}: {text}" for name, text in self._accuracy.items())
        return (
            f"Trajectory of the {self.method} {self.kind}: {self.status}\n"
            f"  {self.message}\n"
            f"  {len(self.t)} points saved, {np.size(self.final)} unknowns, {self.stats['steps']} steps\n"
            f"  final: {short(self.final)}{accuracy}"
        )
