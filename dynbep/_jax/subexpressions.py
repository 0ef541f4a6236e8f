"""Common subexpressions, computed once.

A method reads a schedule several times in a step, and a flow's saved row needs the same resolvent for y and for the
velocity. Within a loop XLA seldom sees that, and it never does for an inner solver.
"""

from collections.abc import Hashable, Sequence

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, DropVar, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from .._base.arrays import PyTree


def _identity(operand: Var | Literal) -> Hashable:
    if isinstance(operand, Literal):  # by its bits, since 0.0 equals −0.0
        return operand.aval, np.asarray(operand.val).tobytes()
    return operand


def _key(equation: JaxprEqn, operands: Sequence[Var | Literal]) -> Hashable | None:
    """Equal keys mean equal results. None stands for an operation that must be done each time."""
    key = equation.primitive, tuple(map(_identity, operands)), tuple(equation.params.items())
    try:
        hash(key)
    except TypeError:  # some of Equinox's operations have parameters with no hash
        return None
    return None if equation.effects else key


def _without_repeats(jaxpr: Jaxpr) -> Jaxpr:
    results: dict[Hashable, Sequence[Var]] = {}
    earlier: dict[Var, Var] = {}
    equations = []

    def renamed(operands: Sequence[Var | Literal]) -> list[Var | Literal]:
        return [each if isinstance(each, Literal) else earlier.get(each, each) for each in operands]

    for equation in jaxpr.eqns:
        operands = renamed(equation.invars)
        key = _key(equation, operands)
        if key in results:
            earlier.update(zip(equation.outvars, results[key], strict=True))
            continue
        settings = equation.params
        if equation.primitive.name == "while":
            settings = settings | {"body_jaxpr": _pruned(settings["body_jaxpr"])}
        equations.append(equation.replace(invars=operands, params=settings))
        if key is not None and not any(isinstance(each, DropVar) for each in equation.outvars):
            results[key] = equation.outvars
    return jaxpr.replace(eqns=equations, outvars=renamed(jaxpr.outvars))


def _pruned(trace: ClosedJaxpr) -> ClosedJaxpr:
    return trace.replace(jaxpr=_without_repeats(trace.jaxpr), consts=trace.consts)


def shared(jitted: jax.stages.Wrapped, static: Hashable, *arguments: PyTree) -> PyTree:
    """Call it on traced arrays, so that it repeats no operation on the same operands, within its loops too."""
    traced = jitted.trace(static, *arguments)
    values = jaxpr_as_fun(_pruned(traced.jaxpr))(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(traced.out_info), values)
