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
from .._method.method import Method
from .._method.scheme import Scheme
from .._problems.posed import Posed, pose
from .._problems.problems import Problem
from .._running import driver
from .._running.simulate import Default, span_of
from .._running.trajectory import Printable, Trajectory, draw, write_csv
from .._schedules.schedule import ScheduleLike
from .comparison_table import STYLES, UNSETTLED_RATE, data_columns
from .ensembles import root_mean_square, smoothed
from .measure import ONLY_UPPER_BOUNDS, Yardstick
from .own_flows import distance_from_flow, require_right_pace
from .rate import UNKNOWN, Rate, rate_above
from .resolution import AtMost, Measured
from .running import Settings, named_methods, refused, seeds_of
from .sweep import swept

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
        Its run. Of those for several `seeds`, the first, or the one that failed soonest.
    trajectories : list of Trajectory
        All of them.
    errors, residuals : ndarray
        The error and the lower level's residual at each saved point, or NaN where a flow has not resolved it.
        Over several seeds, each is the root mean square.
    standard_errors, standard_error : ndarray, float
        Those of `errors` and of `error`, over several seeds, and else NaN.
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
    trajectories: list[Trajectory]
    errors: np.ndarray
    standard_errors: np.ndarray
    residuals: np.ndarray
    error: float
    residual: float
    rate: Rate
    work_to: dict[float, float | None]
    seconds: float
    compile_seconds: float

    @property
    def standard_error(self) -> float:
        return float(self.standard_errors[-1])

    @property
    def status(self) -> Status:
        return self.trajectory.status

    @property
    def times(self) -> np.ndarray:
        """The saved points on the flow's clock."""
        return np.asarray(self.trajectory.times)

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
        """For each scheme, its distance from its own flow, or else from `flow_of` it, at its first saved points."""
        return {name: each.values for name, each in self._from_flows.items()}

    @property
    def _runs(self) -> dict[str, Trajectory]:
        return {name: each.trajectory for name, each in self.items()}

    @functools.cached_property
    def _from_flows(self) -> dict[str, Measured]:
        schemes = {name: method for name, method in self._methods.items() if isinstance(method, Scheme)}
        distances = {
            name: distance_from_flow(self._yardstick.posed, schemes[name], self[name].trajectory)
            for name in schemes
        }
        return {name: each for name, each in distances.items() if each is not None}

    def _html(self) -> str:
        return STYLES["html"](self)

    def _text(self) -> str:
        return STYLES["text"](self)


def _work_to(accuracy: float, errors: np.ndarray, work: Array) -> float | None:
    above = np.flatnonzero(~(errors <= accuracy))
    first = above[-1] + 1 if len(above) else 0
    return float(work[first]) if first < len(work) else None


def _timed(
    posed: Posed, method: Method, settings: Settings, seeds: list[int]
) -> tuple[list[Trajectory], float, float]:
    """A run for each seed if it draws random numbers, the seconds of one, and those of preparing it."""
    try:
        preparing = Clock()
        run = settings.bind(posed, method, seeds[0])
        if isinstance(method, Scheme):
            require_right_pace(posed, method, settings.since)
        if len(seeds) > 1 and run.stepper.randomness is not None:
            runs = swept(posed.problem, [method], [np.reshape(posed.start, posed.shape)], seeds, settings)
            return runs, np.nan, np.nan  # they ran side by side, so none was timed
        driver.warm_up(run)
        compile_seconds = preparing.spent
        running = Clock()
        trajectory = driver.trajectory_of(run, throw=False)
        trajectory._seconds = running.spent
        return [trajectory], trajectory._seconds, compile_seconds
    except Exception as error:  # a user's own method can fail in any way, and that is its row
        return [refused(posed, method, error)], np.nan, np.nan


def _over_runs(yardstick: Yardstick, runs: list[Trajectory], quantity: str) -> tuple[Measured, np.ndarray]:
    """At the rows that all have reached: the root mean square, and its standard error."""
    if len(runs) == 1:
        return (found := yardstick.read(runs[0], quantity)), np.full(len(found.values), np.nan)
    rows = min(len(each.t) for each in runs)
    values, errors = root_mean_square(
        np.array([yardstick.read(each, quantity).values[:rows] for each in runs])
    )
    return Measured(values=values, levels=np.zeros(rows)), errors


def _rate(yardstick: Yardstick, runs: list[Trajectory], errors: np.ndarray) -> Rate:
    if len(runs) == 1:
        return rate_above(runs[0].times, errors, yardstick.floor)
    return rate_above(runs[0].times, smoothed(np.asarray(runs[0].times), errors), yardstick.floor)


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
    noise: "ScheduleLike | None" = None,
    batch: ScheduleLike = 1,
    seeds: int | Iterable[int] | None = None,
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
        The last time. An iteration counts as one unit, or as h for a scheme with a time step.
    answer : array_like, optional
        By default it comes from `solve`.
    accuracies : tuple of float
        The errors for which the table gives the calls needed.
    rtol : float
        The flows' relative tolerance.
    since : float
        The first time. A scheme reads its schedules from there on too, so that its first n is 1 + since/h.
    noise, batch, seeds : optional
        As for `sweep`. Errors are then root mean squares over the seeds.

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
    rtol = float(as_positive(rtol, "rtol"))
    settings = Settings(
        *span_of(since, until),
        save=200,
        rtol=rtol,
        atol=Default(1e-3 * rtol),
        max_steps=_MAX_STEPS,
        noise=noise,
        batch=batch,
    )
    seeds = seeds_of(seeds)
    notes = yardstick.notes
    results = {}
    for name, method in named.items():
        with warnings.catch_warnings(action="ignore", category=DynbepWarning):  # they become notes
            runs, seconds, compile_seconds = _timed(posed, method, settings, seeds)
        trajectory = min(runs, key=lambda each: (len(each.t), each.ok))
        error, standard_errors = _over_runs(yardstick, runs, "error")
        residual, _ = _over_runs(yardstick, runs, "lower_residual")
        errors = error.resolved
        at_most = np.maximum(error.values, error.levels)
        results[name] = Result(
            name=name,
            trajectory=trajectory,
            trajectories=runs,
            errors=errors,
            standard_errors=standard_errors,
            residuals=residual.resolved,
            error=error.last,
            residual=residual.last,
            rate=_rate(yardstick, runs, errors) if trajectory.ok else UNKNOWN,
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
