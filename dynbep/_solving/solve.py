"""The selected equilibrium, to high accuracy."""

import itertools

import jax.numpy as jnp
import numpy as np

from .._base.arguments import as_array, as_positive
from .._base.arrays import Array, ArrayLike
from .._base.budget import Budget
from .._base.memory import NUMBERS_PER_UNKNOWN, require_memory
from .._base.outcomes import SolverError, Status
from .._jax import debugging
from .._jax.entry import entry_point
from .._jax.tracing import require_plain
from .._problems.posed import Posed, pose
from .._problems.problems import Problem
from .search import search
from .solution import Solution, solution_of

TOLERANCE = 1e-8
TIME_LIMIT = 60.0


@entry_point
def solve(
    problem: Problem,
    *,
    start: ArrayLike | None = None,
    tol: float = TOLERANCE,
    throw: bool = True,
    time_limit: float | None = TIME_LIMIT,
) -> Solution:
    """Find the solution that the upper level selects.

    Parameters
    ----------
    problem : BilevelProblem, EquilibriumProblem or SplitProblem
        Both levels must be monotone.
    start : array_like, optional
        Where the search begins. A problem with no upper level gets the solution nearest it, or without it
        the solution of least norm.
    tol : float
        The relative error that the estimate must be below for the status "converged". That status also needs a
        certificate, which `verify` rechecks.
    throw : bool
        Whether any other status raises. Otherwise the solution is returned with that status.
    time_limit : float or None
        Seconds after which the best point so far is returned as "inaccurate". None sets no limit.

    Returns
    -------
    Solution

    Raises
    ------
    SolverError
        If `throw` is set and the status is not "converged". Its `solution` holds the best point found.

    Examples
    --------
    >>> import dynbep
    >>> best = dynbep.solve(dynbep.catalog.line())
    >>> best.status, best.x.round(6).tolist()
    ('converged', [3.0, 1.0])
    """
    posed = pose(problem, start, feasible=False)
    tol = float(as_positive(tol, "tol"))
    seconds = _seconds(time_limit)
    require_plain("`solve`")
    anchor = np.zeros(posed.dim) if start is None else np.asarray(posed.start)
    solution = solve_posed(posed, anchor, tol, seconds)
    if solution.status is Status.INACCURATE and debugging.is_wanted():
        _read_with_switches(posed, posed.start, solution.x)
    if throw and not solution.status.ok:
        raise SolverError(solution.message, solution=solution)
    return solution


def solve_posed(
    posed: Posed, anchor: np.ndarray, tol: float = TOLERANCE, seconds: float = TIME_LIMIT
) -> Solution:
    """`anchor` selects where there is no upper level."""
    require_memory(
        NUMBERS_PER_UNKNOWN * posed.dim,
        f"Solving for {posed.dim:,} unknowns",
        "`iterate` needs far less, with a small `save`.",
    )
    with Budget(seconds, "solve") as budget, np.errstate(all="ignore"):
        outcome = search(posed, anchor, tol, budget)
        return solution_of(posed, outcome, seconds)


def _read_with_switches(posed: Posed, *points: Array) -> None:
    """So that JAX names the user's line that gives NaN there, if one does."""
    with debugging.switched_on():
        for level, point in itertools.product(posed.statement.levels, points):
            level._parts().forward(jnp.ravel(point))


def _seconds(time_limit: float | None) -> float:
    if time_limit is None:
        return np.inf
    seconds = float(as_array(time_limit, "time_limit", (0,), infinite=True))
    if not seconds > 0:
        raise ValueError(
            f"`time_limit` must be positive, but is {seconds:g}. Give seconds, or None for no limit."
        )
    return seconds
