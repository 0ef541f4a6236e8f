"""The plane of a method's exponents: what theory says at each point, and what a run does there."""

import concurrent.futures
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arguments import as_array
from .._base.arrays import ArrayLike
from .._base.outcomes import DynbepWarning, Status
from .._base.tables import html_table
from .._checks.drawn import Drawn
from .._checks.facts import Facts
from .._checks.hypotheses import report_on
from .._jax.entry import entry_point
from .._method.method import Method, parameters_of
from .._method.scheme import Scheme
from .._problems.posed import pose
from .._problems.problems import Problem
from .._problems.structure import Structure
from .._running.bind import part_to_solve
from .._running.schedules import with_constants
from .._schedules.schedule import Schedule
from .measure import Yardstick
from .rate import UNKNOWN, rate_above
from .running import kind_of
from .sweep import sweep

POWERS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5)

_KEY = "g: the geometric condition holds.  *: a theorem guarantees convergence."


@dataclass(frozen=True, eq=False, repr=False)
class ScheduleMap(Drawn):
    """The result of `map_schedules`. Each grid is indexed `[a][b]`, for λ ~ n^−a and β ~ n^b.

    Its `plot` draws the theory, the errors and the rates.

    Attributes
    ----------
    step_powers, penalty_powers : ndarray
        The values of a and of b.
    geometric : ndarray of Verdict
        The geometric condition.
    guaranteed : ndarray of bool
        Whether a verified theorem applies.
    status : ndarray of Status
    error, rate : ndarray
        The run's last error, and the r in error ~ t^−r.
    rate_kind : ndarray of str
        What the function `rate` saw.
    method, title : str
    """

    step_powers: np.ndarray
    penalty_powers: np.ndarray
    geometric: np.ndarray
    guaranteed: np.ndarray
    status: np.ndarray
    error: np.ndarray
    rate: np.ndarray
    method: str
    title: str
    rate_kind: np.ndarray

    def _cells(self) -> list[list[str]]:
        """The headings, and then a row for each a."""
        rows = [["a \\ b", *(f"{b:g}" for b in self.penalty_powers)], *([f"{a:g}"] for a in self.step_powers)]
        for (a, b), status in np.ndenumerate(self.status):
            outcome = f"{self.error[a, b]:.0e}" if status.ok else f"{status[:8]} "
            marks = "g" * (self.geometric[a, b] == "holds") + "*" * int(self.guaranteed[a, b])
            rows[1 + a].append((outcome + marks).rstrip())
        return rows

    @property
    def _caption(self) -> str:
        return f"Errors of the {self.method}, for λ ~ n^−a and β ~ n^b"

    def _text(self) -> str:
        lines = (f"{a:>6} " + "".join(f"{cell:>12}" for cell in cells) for a, *cells in self._cells())
        return "\n".join([self._caption, *lines, _KEY])

    def _html(self) -> str:
        headings, *rows = self._cells()
        return html_table(rows, headings=headings, caption=self._caption, notes=[_KEY])


@entry_point
def map_schedules(
    problem: Problem,
    method: Any,
    *,
    step_powers: ArrayLike = POWERS,
    penalty_powers: ArrayLike = POWERS,
    until: float = 1e4,
    executor: concurrent.futures.Executor | None = None,
) -> ScheduleMap:
    """Check and run a method with λ ~ n^−a and β ~ n^b, for a grid of a and b.

    At n = 1 both schedules have the values of the method's defaults.

    Parameters
    ----------
    problem : BilevelProblem or EquilibriumProblem
    method : type
        The class of a flow or a scheme that has a `step` and a `penalty`.
    step_powers, penalty_powers : array_like
        The values of a and of b.
    until : float
        The last time, or for a scheme the number of iterations.
    executor : concurrent.futures.Executor, optional
        As for `sweep`.

    Returns
    -------
    ScheduleMap
        It has the grids `geometric`, `guaranteed`, `status`, `error` and `rate`, and `plot()`.

    Raises
    ------
    TypeError
        If `method` is not such a class.
    """
    is_class = isinstance(method, type) and issubclass(method, Method)
    if not is_class or not {"step", "penalty"} <= {field.name for field in parameters_of(method)}:
        raise TypeError(
            "`method` must be the class of a method with a `step` and a `penalty`, such as discrete.FBF."
        )
    step_powers = np.atleast_1d(as_array(step_powers, "step_powers"))
    penalty_powers = np.atleast_1d(as_array(penalty_powers, "penalty_powers"))
    posed, _ = part_to_solve(pose(problem), method())
    usual = with_constants(method(), posed)
    usual.review(Structure(posed))  # a refusal is raised once, and not in every cell
    step, penalty = (float(each.values(0.0)) for each in (usual.step, usual.penalty))
    cells = [
        method(step=Schedule("c*n^p", c=step, p=-a), penalty=Schedule("c*n^p", c=penalty, p=b))
        for a in step_powers
        for b in penalty_powers
    ]
    # Unstable cells are part of the picture.
    with warnings.catch_warnings(action="ignore", category=DynbepWarning):
        runs = sweep(problem, cells, until=until, executor=executor)
    facts = Facts(posed, discrete=issubclass(method, Scheme))
    yardstick = Yardstick(posed)
    errors, rates = [], []
    for run in runs:
        error = yardstick.read(run, "error")
        errors.append(np.nan if run.status is Status.ERROR else error.last)
        rates.append(rate_above(run.t, error.resolved, yardstick.floor) if run.ok else UNKNOWN)

    def grid(values: Sequence[object], dtype: type = float) -> np.ndarray:
        return np.array(values, dtype=dtype).reshape(len(step_powers), len(penalty_powers))

    return ScheduleMap(
        step_powers,
        penalty_powers,
        grid([facts.geometric(cell.step, cell.penalty).verdict for cell in cells], object),
        grid([report_on(facts, with_constants(cell, posed), []).guaranteed for cell in cells], bool),
        grid([run.status for run in runs], object),
        grid(errors),
        grid(rates),
        f"{method.__name__} {kind_of(usual)}",
        problem.title,
        grid([each.kind for each in rates], object),
    )
