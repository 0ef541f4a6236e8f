"""Two CVXPY objectives and their constraints as matrices, and the way back to the model's variables.

s·f + t·g is compiled once, with parameters s and t. Both levels then have the same columns, CVXPY's auxiliary
variables among them, and are read at (s, t) = (1, 0) and (0, 1).
"""

from types import SimpleNamespace
from typing import Any, TypedDict

import numpy as np
import scipy.sparse as sp

from .. import bifunctions, functions, sets
from .._problems.problems import BilevelProblem
from .accepted import Node, load_cvxpy, nodes
from .bounds import Inequalities

# The solver is never called. CVXPY always installs it, and states every model for it as a quadratic program.
_TARGET = "OSQP"
# OSQP's code for success.
_SOLVED = 1


class _CvxpyData(TypedDict):
    """CVXPY's data for the least ½xᵀPx + qᵀx with Ax = b and Fx ≤ G."""

    P: sp.csc_array
    q: np.ndarray
    A: sp.csc_array
    b: np.ndarray
    F: sp.csc_array
    G: np.ndarray


class CompiledModel:
    """The bilevel `problem` of two objectives and their constraints."""

    def __init__(self, first: Node, then: Node, constraints: list[Node]) -> None:
        cp = load_cvxpy()
        s = cp.Parameter(nonneg=True)
        t = cp.Parameter(nonneg=True)
        # Times s, a parameter of the model would break CVXPY's rules for parameters (DPP).
        present = _present_values([first, then, *constraints])
        f, g = (_cost(each, present) for each in (first, then))
        joint = cp.Problem(cp.Minimize(s * f + t * g), [_replaced(each, present) for each in constraints])
        s.value, t.value = 1.0, 0.0
        self.lower, self.chain, self.inverse_data = joint.get_problem_data(_TARGET, enforce_dpp=True)
        s.value, t.value = 0.0, 1.0
        upper, _, _ = joint.get_problem_data(_TARGET, enforce_dpp=True)
        _check_numbers(self.lower)
        _check_numbers(upper)
        self.inequalities = Inequalities.of(self.lower["F"].tocsr(), self.lower["G"])
        levels = _level(self.lower, "The objective"), _level(upper, "`then`")
        self.problem = BilevelProblem(*levels, _domain(self.lower, self.inequalities))

    def restored(self, x: np.ndarray, prices: np.ndarray) -> object:
        """CVXPY's record of a solution, in the model's own variables and constraints. It is told as OSQP would."""
        data = self.lower
        remains = self.inequalities.remains
        # Prices have the inequalities first, and CVXPY the equations.
        of_remaining, of_equations = np.split(prices, [remains.sum()])
        reduced_costs = data["P"] @ x + data["q"] + data["A"].T @ of_equations
        reduced_costs += data["F"].tocsr()[remains].T @ of_remaining
        duals = np.r_[of_equations, self.inequalities.prices(of_remaining, reduced_costs)]
        # `unpack` evaluates the objective itself.
        info = SimpleNamespace(status_val=_SOLVED, obj_val=0.0, run_time=0.0, iter=0)
        return self.chain.invert(SimpleNamespace(x=np.array(x), y=duals, info=info), self.inverse_data)


def _present_values(parts: list[Node]) -> dict[int, Node]:
    """What stands in for each parameter, and for each variable with one in its bounds, by the `id` of the object.

    An atom of constants, such as sqrt(2), gets its value too, since CVXPY would ask for its cone.
    """
    cp = load_cvxpy()
    present = {id(each): _constant(each) for part in parts for each in part.parameters()}
    for node in (each for part in parts for each in nodes(part)):
        if isinstance(node, cp.atoms.atom.Atom) and not node.is_atom_affine() and not node.variables():
            present[id(node)] = cp.Constant(node.value)
    for variable in (each for part in parts for each in part.variables() if each.parameters()):
        bounds = [side.value if isinstance(side, cp.Expression) else side for side in variable.bounds]
        attributes = {**variable.attributes, "bounds": bounds}
        present[id(variable)] = cp.Variable(variable.shape, var_id=variable.id, **attributes)
    return present


def _replaced(node: Any, present: dict[int, Node]) -> Any:
    """CVXPY's `tree_copy` surely replaces only leaves."""
    cp = load_cvxpy()
    if id(node) in present:
        return present[id(node)]
    if not node.args:
        return node
    arguments = [_replaced(each, present) for each in node.args]
    # An atom may hold a parameter that is no argument, as `huber` holds its threshold.
    data = node.get_data() or []
    if not any(isinstance(each, cp.Expression) and each.parameters() for each in data):
        return node.copy(arguments)
    return type(node)(*arguments, *(each.value if isinstance(each, cp.Expression) else each for each in data))


def _constant(parameter: Any) -> Node:
    """It keeps a declared curvature, which CVXPY may fail to find again in a singular matrix."""
    cp = load_cvxpy()
    if parameter.attributes["PSD"]:
        return cp.psd_wrap(cp.Constant(parameter.value))
    if parameter.attributes["NSD"]:
        return -cp.psd_wrap(cp.Constant(-parameter.value))
    return cp.Constant(parameter.value)


def _cost(objective: Node, present: dict[int, Node]) -> Node:
    """CVXPY 1.9.1 drops the squares of a variable that stores only some entries, unless it is inside an atom."""
    cp = load_cvxpy()
    (expression,) = objective.args
    cost = _replaced(-expression if isinstance(objective, cp.Maximize) else expression, present)
    packed = [
        each for each in cost.variables() if any(map(each.attributes.get, ("symmetric", "diag", "sparsity")))
    ]
    return cost.tree_copy({id(each): cp.reshape(each, each.shape, order="F") for each in packed})


def _check_numbers(data: _CvxpyData) -> None:
    finite = (data["P"].data, data["q"], data["A"].data, data["b"], data["F"].data)
    if not all(np.isfinite(each).all() for each in finite) or np.isnan(data["G"]).any():
        raise ValueError("The model's data hold NaN or an infinite value. Only a bound may be infinite.")


def _level(data: _CvxpyData, name: str) -> bifunctions.Potential:
    hessian = data["P"].tocsr(copy=True)
    hessian.eliminate_zeros()  # the other level's entries
    try:
        return bifunctions.Potential(functions.Quadratic(hessian if hessian.nnz else 0.0, data["q"]))
    except ValueError:  # the shapes agree and the numbers are checked, which leaves one cause
        raise ValueError(
            f"{name} is not convex: the matrix of a quad_form is not semidefinite, if only by rounding. "
            "For a matrix FFᵀ, write sum_squares(F.T @ x)."
        ) from None


def _domain(data: _CvxpyData, inequalities: Inequalities) -> sets.Polyhedron:
    try:
        return sets.Polyhedron(
            A_ub=data["F"].tocsr()[inequalities.remains],
            b_ub=data["G"][inequalities.remains],
            A_eq=data["A"].tocsr(),
            b_eq=data["b"],
            lower=inequalities.lower,
            upper=inequalities.upper,
        )
    except ValueError:  # the shapes agree and the numbers are checked, which leaves one cause
        raise ValueError("The model is infeasible: no point meets its constraints together.") from None
