"""Among the optima of a CVXPY model, the best for a second objective."""

import dataclasses
from typing import Any

from .._base.arguments import require
from .._solving.solution import Solution
from .._solving.solve import solve
from .._solving.uniqueness import Uniqueness
from .accepted import Node, as_objective, check_model, load_cvxpy, name_other_cone
from .compiled import CompiledModel

_OPTIONS = ("tol", "throw", "time_limit")


def solve_cvxpy(problem: Any, then: Node | None = None, **options: Any) -> Solution:
    """Among the optima of a CVXPY model, find the best for a second objective. Needs the extra `cvxpy`.

    With the status "converged", it sets each variable's `value`, each constraint's `dual_value` for the first
    objective, and the problem's `value` and `status`. Otherwise it changes none of them.

    Parameters
    ----------
    problem : cvxpy.Problem
        A linear or quadratic program. It may have piecewise linear atoms, and parameters that have values.
    then : cvxpy.Minimize or cvxpy.Maximize, optional
        The second objective, of the same kind. A bare expression is minimised. By default, the sum of the squares
        of all entries of the model's variables.
    **options
        `tol`, `throw` and `time_limit`, as for `solve`.

    Returns
    -------
    Solution
        Its `x` is in CVXPY's own columns, with the auxiliary variables. Read the answer from the variables.

    Raises
    ------
    ValueError
        If the model is infeasible, is not convex, or needs another cone. The message names the part at fault.
    SolverError
        As for `solve`.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import dynbep
    >>> x = cp.Variable(2, nonneg=True)
    >>> model = cp.Problem(cp.Maximize(cp.sum(x)), [cp.sum(x) <= 4])
    >>> dynbep.solve_cvxpy(model, then=cp.Minimize(cp.abs(x[0] - 3))).status
    'converged'
    >>> x.value.round(9).tolist()
    [3.0, 1.0]
    """
    cp = load_cvxpy()
    require(problem, cp.Problem, "problem", "a cvxpy.Problem")
    if unknown := sorted(options.keys() - _OPTIONS):
        raise TypeError(f"`solve_cvxpy` has no option `{unknown[0]}`. It takes {', '.join(_OPTIONS)}.")
    is_least_norm = then is None
    squares = (cp.sum_squares(variable) for variable in problem.variables() if variable.size)
    then = as_objective(cp.Minimize(sum(squares) / 2) if is_least_norm else then)
    if not problem.variables() and not then.variables():
        raise ValueError("The model has no variables.")
    objectives = {"the objective": problem.objective, "`then`": then}
    check_model(objectives, problem.constraints)
    try:
        compiled = CompiledModel(problem.objective, then, problem.constraints)
    except cp.SolverError as error:
        cause = name_other_cone(objectives, problem.constraints)
        raise ValueError(cause or f"CVXPY cannot state the model as a quadratic program: {error}") from None
    solution = solve(compiled.problem, **options)
    if not solution.status.ok:
        return solution
    record = compiled.restored(solution.x, solution.prices)
    cp.Problem(then).unpack(record)  # it may have variables of its own
    problem.unpack(record)
    sides = (side for part in (problem.objective, then, *problem.constraints) for side in part.args)
    if solution._uniqueness is None or all(side.is_affine() for side in sides):
        return solution
    uniqueness = _ModelUniqueness(**vars(solution._uniqueness), is_least_norm=is_least_norm)
    return dataclasses.replace(solution, _uniqueness=uniqueness)


@dataclasses.dataclass(frozen=True, eq=False)
class _ModelUniqueness(Uniqueness):
    """A second answer that may differ in CVXPY's auxiliary variables alone shows no tie in the model."""

    is_least_norm: bool

    def of_answer(self) -> bool | None:
        return self.is_least_norm or super().of_answer() or None
