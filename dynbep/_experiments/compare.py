"""Flows and schemes side by side."""

import functools
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._base.arguments import as_positive
from .._base.arrays import Array, ArrayLike
from .._base.clock import Clock
from .._base.outcomes import DynbepWarning, Status
from .._base.tables import data_frame
from .._checks.drawn import AxesLike, Figure, Shown
from .._jax.entry import entry_point
from .._method.method import Method, Scheme, origin_of
from .._problems.posed import Posed, pose
from .._problems.problems import Problem
from .._problems.structure import Structure
from .._running import driver
from .._running.schedules import with_constants
from .._running.simulate import Default, simulate
from .._running.trajectory import Printable, Trajectory, draw, write_csv
from .comparison_table import STYLES, UNSETTLED_RATE, data_columns
from .measure import ONLY_UPPER_BOUNDS, Yardstick
from .rate import UNKNOWN, Rate, rate_above
from .resolution import AtMost, Measured
from .running import bind_between, named_methods, refused

if TYPE_CHECKING:
    from pandas import DataFrame

# A flow that oscillates for ever must not hold up the others.
_MAX_STEPS = 200_000
NOT_COMPILED = (
    "Short runs were not compiled, so their seconds are long. To time them, set DYNBEP_COMPILE=always."
)
UNRESOLVED = (
    "A value after < is lost in the integrator's error, and its rate is read before that. Lower `rtol`."
)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """One method's row of a comparison.

    Attributes
    ----------
    name : str
        The method's name in the comparison.
    trajectory : Trajectory
        Its run.
    errors, residuals : ndarray
        The error and the lower level's residual at each saved point, or NaN where a flow has not resolved it.
    error, residual : float
        The last of each, or an upper bound in the place of a NaN.
    rate : float
        The r in error ~ t^−r, with a `kind`, as the function `rate` gives it.
    work_to : dict
        For each accuracy, the calls spent until the error stays below it, or None.
    seconds, compile_seconds : float
        The time of the run, and that of preparing it. A note says if a run was not compiled.
    """

    name: str
    trajectory: Trajectory
    errors: np.ndarray
    residuals: np.ndarray
    error: float
    residual: float
    rate: Rate
    work_to: dict[float, float | None]
    seconds: float
    compile_seconds: float

    @property
    def status(self) -> Status:
        return self.trajectory.status

    @property
    def times(self) -> np.ndarray:
        """The saved points on the flow's clock."""
        return np.asarray(self.trajectory._times)

    def __repr__(self) -> str:
        return f"Result({self.name!r}: {self.status}, error {self.error:.2e})"


@functools.singledispatch
def write_latex(comparison: object, path: str | os.PathLike[str]) -> None:
    raise NotImplementedError  # the files layer registers how


class _Text(str):
    """A string that a notebook or a prompt shows as it is, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(eq=False, repr=False)
class Comparison(Printable, Mapping[str, Result]):
    """The result of `compare`: a mapping from each method's name to its row, with `trajectory`, `errors` and `rate`.

    Attributes
    ----------
    results : dict
        Each method's row, by name.
    answer : ndarray or None
        Errors are distances to it, or to the set of answers if a note says so, divided by its norm unless that is 0.
    notes : list of str
    problem : problem
    """

    results: dict[str, Result]
    answer: np.ndarray | None
    notes: list[str]
    problem: Problem
    _methods: dict[str, Method]
    _yardstick: Yardstick

    # Its rows hold arrays, so it equals only itself.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __getitem__(self, name: str) -> Result:
        if name not in self.results:
            raise KeyError(
                f"No method is named {name!r}. The names are {', '.join(map(repr, self.results))}."
            )
        return self.results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def to_pandas(self) -> "DataFrame":
        """A pandas DataFrame with a row for each method, under its name, and the columns of `to_csv`."""
        return data_frame({each.heading: each.data for each in data_columns(self)}).set_index("method")

    def table(self, style: str = "text") -> str:
        """The table in the `style` "text", "csv", "latex" or "html"."""
        if style not in STYLES:
            raise ValueError(f"`style` must be one of {', '.join(map(repr, STYLES))}, but is {style!r}.")
        return _Text(self if style == "text" else STYLES[style](self))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table to `path` as CSV."""
        write_csv(self, path)

    def to_latex(self, path: str | os.PathLike[str]) -> None:
        """Write the table to `path` as a LaTeX table."""
        write_latex(self, path)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        show: Shown | None = None,
        slopes: ArrayLike = (),
        ax: AxesLike = None,
        against: str = "time",
        time: str | None = None,
    ) -> Figure:
        """Draw the error against time and work, the paths in a plane, and each scheme's distance from its flow.

        More than eight methods get a panel for each family. On given axes, the best five stand out instead.

        Parameters
        ----------
        path, show, slopes, ax, against, time : optional
            As for `Trajectory.plot`. In `show`, arrays of values go in a dictionary under the methods' names.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return draw(self, path=path, show=show, slopes=slopes, ax=ax, against=against, time=time)

    @functools.cached_property
    def flow_distances(self) -> dict[str, np.ndarray]:
        """For each scheme that discretizes a flow, its distance from that flow at its first saved points."""
        return {name: each.values for name, each in self._from_flows.items()}

    @property
    def _runs(self) -> dict[str, Trajectory]:
        return {name: each.trajectory for name, each in self.items()}

    @functools.cached_property
    def _from_flows(self) -> dict[str, Measured]:
        schemes = {name: method for name, method in self._methods.items() if isinstance(method, Scheme)}
        distances = {name: _from_flow(self._yardstick.posed, schemes[name], self[name]) for name in schemes}
        return {name: each for name, each in distances.items() if each is not None}

    def _html(self) -> str:
        return STYLES["html"](self)

    def _text(self) -> str:
        return STYLES["text"](self)


def _from_flow(posed: Posed, scheme: Scheme, row: Result) -> Measured | None:
    """The run's distance from the flow that it discretizes, as far as that gets."""
    if len(row.times) < 2 or (origin := origin_of(with_constants(scheme, posed))) is None:
        return None
    # Resolvent steps have a lower order, and would spend their budget on a tight tolerance.
    rtol = 1e-6 if origin.flow.is_inclusion(Structure(posed)) else 1e-8
    with warnings.catch_warnings(action="ignore", category=DynbepWarning):
        flow = simulate(
            posed.problem,
            origin.flow,
            start=posed.start.reshape(posed.shape),
            since=row.times[0],
            until=row.times[-1],
            save=row.times,
            rtol=rtol,
            atol=Default(1e-3 * rtol),
            throw=False,
            max_steps=_MAX_STEPS // 10,
        )
    points = row.trajectory._flat().x[: np.isin(flow.t, row.times).sum()]
    return Measured.of(flow, lambda each: np.linalg.norm(points - each._flat().x[: len(points)], axis=1))


def _work_to(accuracy: float, errors: np.ndarray, work: Array) -> float | None:
    above = np.flatnonzero(~(errors <= accuracy))
    first = above[-1] + 1 if len(above) else 0
    return float(work[first]) if first < len(work) else None


def _timed(
    posed: Posed, method: Method, since: float, until: float, rtol: float
) -> tuple[Trajectory, float, float]:
    try:
        compiling = Clock()
        run = bind_between(posed, method, until, 200, rtol, Default(1e-3 * rtol), _MAX_STEPS, since)
        driver.warm_up(run)
        compile_seconds = compiling.spent
        running = Clock()
        trajectory = driver.trajectory_of(run, throw=False)
        trajectory._seconds = running.spent
        return trajectory, trajectory._seconds, compile_seconds
    except Exception as error:  # a user's own method can fail in any way, and that is its row
        return refused(posed, method, error), np.nan, np.nan


@entry_point
def compare(
    problem: Problem,
    methods: Method | Iterable[Method] | Mapping[str, Method],
    *,
    start: ArrayLike | None = None,
    until: float = 1e4,
    answer: ArrayLike | None = None,
    accuracies: tuple[float, ...] = (1e-2, 1e-4, 1e-6),
    rtol: float = 1e-7,
    since: float = 0,
) -> Comparison:
    """Run flows and schemes from one start, and measure them against one answer.

    A method that fails gets its status in its row, and warnings become notes.

    Parameters
    ----------
    problem : BilevelProblem, EquilibriumProblem or SplitProblem
    methods : list or dict
        Flows and schemes, or a mapping from names to them.
    start : array_like, optional
    until : float
        The last time. An iteration counts as one unit, or as h for a scheme from `discretize`.
    answer : array_like, optional
        By default it comes from `solve`.
    accuracies : tuple of float
        The errors for which the table gives the calls needed.
    rtol : float
        The flows' relative tolerance.
    since : float
        The first time. A scheme reads its schedules from there on too, so that its first n is 1 + since/h.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import discrete, dynbep
    >>> found = dynbep.compare(dynbep.catalog.line(), {"FBF": discrete.FBF()})
    >>> round(found["FBF"].rate, 1)
    0.8
    """
    posed = pose(problem, start)
    yardstick = Yardstick(posed, answer)
    named = named_methods(methods)
    until = float(as_positive(until, "until"))
    rtol = float(as_positive(rtol, "rtol"))
    since = float(as_positive(since, "since", or_zero=True))
    if not until > since:
        raise ValueError(f"`until` must be above `since` = {since:g}, but is {until:g}.")
    notes = yardstick.notes
    results = {}
    for name, method in named.items():
        with warnings.catch_warnings(action="ignore", category=DynbepWarning):  # they become notes
            trajectory, seconds, compile_seconds = _timed(posed, method, since, until, rtol)
        error, residual = (yardstick.read(trajectory, each) for each in ("error", "lower_residual"))
        errors = error.resolved
        at_most = np.maximum(error.values, error.levels)
        results[name] = Result(
            name=name,
            trajectory=trajectory,
            errors=errors,
            residuals=residual.resolved,
            error=error.last,
            residual=residual.last,
            rate=rate_above(trajectory._times, errors, yardstick.floor) if trajectory.ok else UNKNOWN,
            work_to={accuracy: _work_to(accuracy, at_most, trajectory.work) for accuracy in accuracies},
            seconds=seconds,
            compile_seconds=compile_seconds,
        )
        if yardstick.answer_set is None and trajectory.ok and (doubt := yardstick.doubt(trajectory, errors)):
            notes.append(f"{name}: {doubt}")
        remark = trajectory.message.partition(". ")[2] if trajectory.ok else trajectory.message
        notes += [f"{name}: {remark}"] if remark else []
    if yardstick.answer_set is not None and not yardstick.answer_set.is_sharp:
        notes.append(ONLY_UPPER_BOUNDS)
    if any(each.rate._brief.endswith("?") for each in results.values()):
        notes.append(UNSETTLED_RATE)
    if any(isinstance(last, AtMost) for each in results.values() for last in (each.error, each.residual)):
        notes.append(UNRESOLVED)
    if not all(each.trajectory._is_compiled for each in results.values()):
        notes.append(NOT_COMPILED)
    answer = None if yardstick.answer is None else yardstick.answer.reshape(posed.shape)
    return Comparison(results, answer, notes, posed.problem, named, yardstick)
