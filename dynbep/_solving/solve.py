"""The selected equilibrium, to high accuracy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inner.parts import Parts
from .._numerics.arrays import as_point, as_positive, under_transform
from .._outcomes import SolverError, Status
from .._problems import scales
from .._problems.problems import Problem, Statement
from .._running.prepare import Constants, check_callables, start_of, statement_of
from .._running.trajectory import Printable, short
from . import polyhedral, split, tikhonov
from .selection import Selection

_MESSAGES = {
    Status.CONVERGED: "Found by {method}.",
    Status.INACCURATE: "The best point found, by {method}, could not be confirmed to `tol`: its relative error may "
    "be {error:.1e} or more. Rescale the unknowns, or raise `tol`.",
    Status.NO_SOLUTION: "The lower level has no solution. Bound the domain, or check the signs of its data.",
    Status.UNBOUNDED: "The upper level is unbounded on the lower level's solutions, so it selects none. Bound the "
    "domain, or add a strongly monotone term such as a SquaredDistance.",
    Status.INNER_SOLVER_FAILED: "The inner solver failed. Check that both levels are monotone, continuous and "
    "finite on the domain.",
}
_NO_SPLIT_SOLUTION = (
    "No solution of the first problem is mapped to one of the second. Check `matrix` and the domains."
)


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Printable):
    """The answer of `solve`.

    `multiplier` is the p with −p ∈ A^g(x) that is normal to the lower level's solutions. The residuals
    and `error_estimate` are relative. Only the status "converged" vouches for `x`.
    """

    x: np.ndarray
    multiplier: np.ndarray
    status: Status
    message: str
    lower_residual: float
    upper_residual: float
    error_estimate: float
    # What the relative figures are relative to: ‖x‖, unless that is small for the problem.
    _length: float = 1.0

    def __str__(self) -> str:
        head = f"Solution: {self.status}\n  {self.message}"
        if not np.isfinite(self.error_estimate):
            return head
        return (
            f"{head}\n"
            f"  x:               {short(self.x)}\n"
            f"  multiplier:      {short(self.multiplier)}\n"
            f"  lower residual:  {self.lower_residual:.1e}\n"
            f"  upper residual:  {self.upper_residual:.1e}\n"
            f"  error estimate:  {self.error_estimate:.1e} (relative)"
        )


def solve(problem: Problem, *, start: Any = None, tol: float = 1e-8, throw: bool = True) -> Solution:
    """The solution that the upper level selects, with a relative error estimate below `tol`.

    A problem with no upper level gets the solution nearest `start`, or that of least norm without one.
    Any status but "converged" raises `SolverError`, whose `solution` holds the best point found; with
    `throw=False` that is returned.
    """
    statement, tol = statement_of(problem), float(as_positive(tol, "tol"))
    if under_transform():
        raise TypeError("`solve` uses host solvers, so it cannot run under a JAX transformation.")
    n = problem.dim or len(start_of(problem, start))
    anchor = np.zeros(n) if start is None else as_point(start, "start", n)
    check_callables(statement, n)
    if statement.second is None:
        found = _select(statement, anchor, lambda: start_of(problem, start), tol)
    else:
        found = _select_split(statement, anchor, start_of(problem, start), tol)
    error, status = found.error / found.length, found.status
    if status is Status.CONVERGED and not error <= tol:
        status = Status.INACCURATE
    message = _MESSAGES[status].format(method=found.method, error=error)
    if status is Status.UNBOUNDED and statement.second is not None:
        status, message = Status.NO_SOLUTION, _NO_SPLIT_SOLUTION
    solution = Solution(
        found.x,
        found.multiplier,
        status,
        message,
        found.lower_residual,
        found.upper_residual,
        error,
        found.length,
    )
    if throw and not status.ok:
        raise SolverError(message, solution=solution)
    return solution


def _trusted(found: Selection | None, tol: float) -> bool:
    return found is not None and (found.status is not Status.CONVERGED or found.error <= tol * found.length)


def _better(exact: Selection | None, general: Selection) -> Selection:
    """The exact route's point stands unless the general one is more accurate and agrees with it."""
    if exact is None:
        return general
    agrees = np.linalg.norm(exact.x - general.x) <= 3 * (exact.error + general.error)
    return general if general.status is Status.CONVERGED and general.error < exact.error and agrees else exact


def _exact(lower: Parts, upper: Parts, domain: Any, n: int) -> Selection | None:
    constraints = domain._constraints(n)
    return (
        polyhedral.select(lower, upper, constraints, n)
        if polyhedral.applies(lower, upper, constraints)
        else None
    )


def _select(statement: Statement, anchor: np.ndarray, get_start: Any, tol: float) -> Selection:
    lower = scales.parts_of(statement.lower)
    upper = Parts(1.0, -anchor) if statement.upper is None else scales.parts_of(statement.upper)
    exact = _exact(lower, upper, statement.domain, len(anchor))
    if exact is not None and _trusted(exact, tol):
        return exact
    start = get_start()
    constants = Constants(statement, start)
    lower, upper = lower.scaled(1 / constants.lower_size), upper.scaled(1 / constants.upper_size)
    general = tikhonov.select(lower, upper, statement.domain, start, tol)
    return _better(exact, general._replace(multiplier=general.multiplier * constants.upper_size))


def _select_split(statement: Statement, anchor: np.ndarray, start: np.ndarray, tol: float) -> Selection:
    assert statement.matrix is not None
    first = Constants(statement, start)
    halves = [
        (half.statement.lower._parts().scaled(1 / half.lower_size), half.statement.domain)
        for half in (first, first.second)
    ]
    lower, upper, domain, index = split.as_bilevel(halves, statement.matrix, first("A"), anchor)
    image = first.second.start
    found = _exact(lower, upper, domain, len(start) + 2 * len(image))
    if found is None or not _trusted(found, tol):
        found = _better(found, tikhonov.select(lower, upper, domain, np.r_[0 * image, start, image], tol))
    x = found.x[index]
    return found._replace(
        x=x, multiplier=anchor - x, length=max(float(np.linalg.norm(x)), 1e-3 * found.length)
    )
