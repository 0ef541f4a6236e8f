"""Which CVXPY models are linear or quadratic programs, and what to tell the author of any other."""

import itertools
from collections.abc import Iterator
from types import ModuleType
from typing import Any, Protocol

from .._files.extras import extra

_SCOPE = "`solve_cvxpy` takes linear and quadratic programs, with piecewise linear atoms such as abs, max and norm1."
_REFUSED_ATTRIBUTES = {
    "boolean": "is boolean, so the model is not convex",
    "integer": "is integer, so the model is not convex",
    "PSD": "is PSD, which needs the semidefinite cone",
    "NSD": "is NSD, which needs the semidefinite cone",
    "complex": "is complex",
    "imag": "is complex",
    "hermitian": "is complex",
}
# Each holds constraints that are not among the problem's. Both levels share one domain, so in `then` they would
# change the first objective's optima.
_WITH_CONSTRAINTS = {
    "indicator": "indicator",
    "partialproblem": "partial_optimize",
    "suppfunc": "suppfunc",
    "perspective": "perspective",
}


class Node(Protocol):
    """An objective, a constraint or an expression of CVXPY, whose own types need its import."""

    args: list[Any]

    def variables(self) -> list[Any]: ...
    def parameters(self) -> list[Any]: ...
    def is_dcp(self) -> bool: ...


def load_cvxpy() -> ModuleType:
    return extra("cvxpy", "cvxpy", "`solve_cvxpy`")


def as_objective(then: object) -> Node:
    """A bare expression is minimised."""
    cp = load_cvxpy()
    if isinstance(then, cp.Minimize | cp.Maximize):
        return then
    if isinstance(then, cp.Expression) and then.is_scalar():
        return cp.Minimize(then)
    found = f"an expression of shape {then.shape}" if isinstance(then, cp.Expression) else type(then).__name__
    raise TypeError(f"`then` must be an objective such as cvxpy.Minimize(cvxpy.norm1(x)), but got {found}.")


def check_model(objectives: dict[str, Node], constraints: list[Node]) -> None:
    """Refuse what is wrong on its face. The objectives are keyed by what a message calls them."""
    parts = {**objectives, **{f"constraint {k}": each for k, each in enumerate(constraints)}}
    for where, part in parts.items():
        for node in nodes(part):
            if atom := _WITH_CONSTRAINTS.get(_name(node).lower()):
                raise ValueError(
                    f"In the model, {where} holds constraints, in its {atom}. Write them out in the problem."
                )
        for variable, (attribute, fault) in itertools.product(part.variables(), _REFUSED_ATTRIBUTES.items()):
            if variable.attributes.get(attribute):
                raise ValueError(f"The variable {variable.name()} {fault}. {_SCOPE}")
        for parameter in part.parameters():
            if parameter.value is None:
                raise ValueError(f"The parameter {parameter.name()} has no value. Set its `value`.")
        if not part.is_dcp():
            raise ValueError(f"By CVXPY's rules (DCP), {where} is not convex: {part!s:.200}.")
        if isinstance(part, load_cvxpy().FiniteSet):
            raise ValueError(
                f"The model is not convex: {where} is a FiniteSet, which needs integer variables."
            )


def name_other_cone(objectives: dict[str, Node], constraints: list[Node]) -> str | None:
    """Why CVXPY found no quadratic program, if an atom or a constraint shows it."""
    kinds = load_cvxpy().constraints
    linear = (kinds.Equality, kinds.Inequality, kinds.Zero, kinds.NonNeg, kinds.NonPos)
    for k, constraint in enumerate(constraints):
        if not isinstance(constraint, linear):
            return f"Constraint {k} is of the cone {type(constraint).__name__}. {_SCOPE}"
        for side in constraint.args:
            if not side.is_pwl():
                atom = next(node for node in nodes(side) if not node.is_pwl())
                return f"Constraint {k} is not piecewise linear, because of {_described(atom)}. {_SCOPE}"
    for where, objective in objectives.items():
        if not objective.args[0].is_qpwa():
            atom = next(node for node in nodes(objective.args[0]) if not node.is_qpwa())
            return f"A cone is needed for {_described(atom)} in {where}. {_SCOPE}"
    return None


def _name(node: Node) -> str:
    """Where CVXPY has made a function of an atom's class, the class has gained an ending."""
    return type(node).__name__.removesuffix("Approx").removesuffix("Atom")


def _described(atom: Node) -> str:
    return f"the atom {_name(atom)} ({atom!s:.80})"


def nodes(expression: Node) -> Iterator[Any]:
    """The expression's tree, innermost first."""
    if _name(expression).lower() not in _WITH_CONSTRAINTS:  # whose arguments need not be expressions
        for argument in expression.args:
            yield from nodes(argument)
    yield expression
