"""Flows and schemes side by side."""

import functools
import os
import time
import warnings
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._method.method import Method, Scheme, origin_of
from .._numerics.arrays import Array, as_point, as_positive
from .._outcomes import DynbepWarning, Status
from .._problems.problems import EquilibriumProblem, Problem, Statement
from .._problems.residuals import lower_residual
from .._running import driver
from .._running.prepare import bound
from .._running.simulate import simulate
from .._running.trajectory import Printable, Trajectory, draw, write_csv
from .._solving.solve import solve
from .running import named_methods, refused, request

ACCURACIES = (1e-2, 1e-4, 1e-6)
# A flow that oscillates for ever must not hold up the others.
_MAX_STEPS = 200_000


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """One method's row. `errors` and `residuals` have an entry for each point of `trajectory`.

    `rate` is the a in error ~ t^−a over the last two decades. `work_to` gives, for each accuracy, the
    calls spent until the error stays below it, or None.
    """

    name: str
    trajectory: Trajectory
    errors: np.ndarray
    residuals: np.ndarray
    rate: float
    work_to: dict[float, float | None]
    seconds: float
    compile_seconds: float

    @property
    def status(self) -> Status:
        return self.trajectory.status

    @property
    def error(self) -> float:
        return float(self.errors[-1])

    @property
    def times(self) -> np.ndarray:
        """The saved points on the flow's clock."""
        return self.trajectory.t * self.trajectory.stats.get("h", 1.0)

    def __repr__(self) -> str:
        return f"Result({self.name!r}: {self.status}, error {self.error:.2e})"


@functools.singledispatch
def tabulate(comparison: Any, style: str) -> str:
    """The files layer registers how."""
    raise NotImplementedError


@functools.singledispatch
def write_latex(comparison: Any, path: Any) -> None:
    raise NotImplementedError


class _Text(str):
    """A string that a notebook or a prompt shows as it is, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(eq=False, repr=False)
class Comparison(Printable):
    """The result of `compare`. `comparison[name]` is a method's `Result`.

    Errors are distances to `answer`, divided by its norm unless that is zero.
    """

    results: dict[str, Result]
    answer: np.ndarray | None
    notes: list[str]
    problem: Problem
    _methods: dict[str, Method]
    _start: np.ndarray

    def __getitem__(self, name: str) -> Result:
        return self.results[name]

    def table(self, style: str = "text") -> str:
        """The table as "text", "csv" or "latex"."""
        return _Text(tabulate(self, style))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        write_csv(self, path)

    def to_latex(self, path: str | os.PathLike[str]) -> None:
        write_latex(self, path)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A Matplotlib figure: error against time and work, paths in the plane, and distances from the flows."""
        return draw(self, path=path)

    @functools.cached_property
    def flow_distances(self) -> dict[str, np.ndarray]:
        """For each scheme that discretizes a flow, its distance from that flow at its first saved points."""
        constants, distances = pose(self.problem, self._start), {}
        for name, method in self._methods.items():
            result = self.results[name]
            if not isinstance(method, Scheme) or len(result.times) < 2:
                continue
            origin = origin_of(bound(method, constants))
            if origin is not None:
                # Resolvent steps have a lower order, and would spend their budget on a tight tolerance.
                rtol = 1e-6 if origin.flow._is_inclusion(constants.statement) else 1e-8
                with warnings.catch_warnings(action="ignore", category=DynbepWarning):
                    flow = simulate(
                        self.problem,
                        origin.flow,
                        start=self._start,
                        until=result.times[-1],
                        save=result.times,
                        rtol=rtol,
                        atol=1e-3 * rtol,
                        throw=False,
                        max_steps=_MAX_STEPS // 10,
                    )
                shared = int(np.isin(flow.t, result.times).sum())
                distances[name] = np.linalg.norm(result.trajectory.x[:shared] - flow.x[:shared], axis=1)
        return distances

    def __str__(self) -> str:
        return str(self.table())


@jax.jit
def _residuals(statement: Statement, points: Array, size: Array, second_size: Array) -> Array:
    return jax.lax.map(lambda x: lower_residual(statement, x, size, second_size), points)


def fitted_rate(times: np.ndarray, errors: np.ndarray, floor: float) -> float:
    usable = (times > 0) & (errors > floor)
    if usable.sum() < 3:
        return np.nan
    late = usable & (times >= times[usable].max() / 100)
    return -float(np.polyfit(np.log(times[late]), np.log(errors[late]), 1)[0]) if late.sum() >= 3 else np.nan


def _work_to(accuracy: float, errors: np.ndarray, work: np.ndarray) -> float | None:
    above = np.flatnonzero(~(errors <= accuracy))
    first = above[-1] + 1 if len(above) else 0
    return float(work[first]) if first < len(work) else None


def _timed(
    problem: Problem, method: Method, start: np.ndarray, until: float, rtol: float
) -> tuple[Trajectory, float, float]:
    try:
        began = time.perf_counter()
        run = request(pose(problem, start), method, until, 200, rtol, 1e-3 * rtol, _MAX_STEPS)
        driver.warm_up(run)
        compiled = time.perf_counter()
        return driver.run(run, throw=False), time.perf_counter() - compiled, compiled - began
    except Exception as error:  # a user's own method can fail in any way, and that is its row
        return refused(problem, method, start, error), np.nan, np.nan


def compare(
    problem: Problem,
    methods: Any,
    *,
    start: Any = None,
    until: float = 1e4,
    answer: Any = None,
    accuracies: tuple[float, ...] = ACCURACIES,
    rtol: float = 1e-7,
) -> Comparison:
    """Run flows and schemes from one start to the time `until`, and measure them against one answer.

    `methods` is a list, or a mapping from names. An iteration counts as one unit of time, or as h for a
    scheme from `discretize`. The answer comes from `solve` unless it is given. A method that fails gets
    its status in its row.
    """
    constants, named = pose(problem, start), named_methods(methods)
    statement = constants.statement
    start, until, rtol = (
        constants.start,
        float(as_positive(until, "until")),
        float(as_positive(rtol, "rtol")),
    )
    notes, floor = [], 1e-14
    if answer is not None:
        answer = as_point(answer, "answer", len(start))
    else:
        solution = solve(problem, start=None if statement.second else start, throw=False)
        if solution.error_estimate < 1e-4:
            answer, floor = solution.x, max(floor, 10 * solution.error_estimate)
        if not solution.status.ok:
            notes.append(
                f"{'There is no reference answer' if answer is None else 'The reference is rough'}. {solution.message}"
            )
        elif statement.upper is None:
            which = "nearest the start" if isinstance(problem, EquilibriumProblem) else "of least norm"
            notes.append(
                f"The reference is the solution {which}. A method may rightly reach another: see its residual."
            )
    length = 0.0 if answer is None else float(np.linalg.norm(answer))
    length = length if length > 1e-9 * max(1e-3, float(np.linalg.norm(start))) else 1.0
    sizes = constants.lower_size, constants.second.lower_size if statement.second else 1.0
    results = {}
    for name, method in named.items():
        with warnings.catch_warnings(action="ignore", category=DynbepWarning):  # they become notes
            trajectory, seconds, compile_seconds = _timed(problem, method, start, until, rtol)
        x = trajectory.x
        errors = np.full(len(x), np.nan) if answer is None else np.linalg.norm(x - answer, axis=1) / length
        padded = np.concatenate([x, np.tile(start, (max(0, 201 - len(x)), 1))])  # one shape, one compilation
        residuals = np.asarray(_residuals(statement, padded, *sizes))[: len(x)] / length
        times = trajectory.t * trajectory.stats.get("h", 1.0)
        rate = fitted_rate(times, errors, floor) if trajectory.ok else np.nan
        work_to = {accuracy: _work_to(accuracy, errors, trajectory.work) for accuracy in accuracies}
        results[name] = Result(name, trajectory, errors, residuals, rate, work_to, seconds, compile_seconds)
        remark = trajectory.message.partition(". ")[2] if trajectory.ok else trajectory.message
        notes += [f"{name}: {remark}"] if remark else []
    return Comparison(results, answer, notes, problem, named, start)
