"""What a traced function computes, as a hashable program and its numbers.

What a callable reads cannot be found by inspecting it, but its trace holds all of it. Two callables with
equal programs share compiled code, whatever their numbers.
"""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun, jaxprs_in_params

from .._base.arrays import Array, PyTree
from .._base.clock import Clock

# Derivative rules are new objects in every trace. They follow from the function beside them, which is compared.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
# A draw from few values can repeat by chance, so new code is read this often, or for as many seconds.
_READINGS = 12
_READING_SECONDS = 0.1
# The hashes of the latest readings that have proved repeatable.
_REPEATABLE: OrderedDict[int, None] = OrderedDict()
_MOST_REMEMBERED = 1000


class Program:
    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        self.key = fingerprint(jaxpr)
        self._hash = hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._hash == other._hash and self.key == other.key

    def __call__(self, numbers: tuple[Array, ...], *args: Array) -> Array:
        def run(numbers: tuple[Array, ...], *args: Array) -> Array:
            return jaxpr_as_fun(ClosedJaxpr(self.jaxpr, []))(*numbers, *args)[0]

        reverse_only = any(each.primitive.name == "custom_vjp_call" for each in equations(self.jaxpr))
        return (_with_forward_mode(run) if reverse_only else run)(numbers, *args)


def trace(function: Callable[..., Array], *shapes: tuple[int, ...]) -> tuple[Program, tuple[Array, ...]]:
    """The program, and the arrays and floats that it reads."""
    closed = jax.make_jaxpr(lambda *args: function(*args))(
        *(jax.ShapeDtypeStruct(each, float) for each in shapes)
    )
    variables = list(closed.jaxpr.constvars)
    # A copy, so that a later change to the user's array cannot reach a run that has begun.
    numbers = [each if isinstance(each, jax.Array) else np.array(each) for each in closed.consts]

    def as_variable(operand: Var | Literal) -> Var | Literal:
        if not (isinstance(operand, Literal) and jnp.issubdtype(cast(Any, operand.aval).dtype, jnp.floating)):
            return operand
        variables.append(Var(operand.aval))
        numbers.append(np.array(operand.val, dtype=cast(Any, operand.aval).dtype))
        return variables[-1]

    steps = [each.replace(invars=[*map(as_variable, each.invars)]) for each in closed.jaxpr.eqns]
    results = [*map(as_variable, closed.jaxpr.outvars)]
    arguments = [*variables, *closed.jaxpr.invars]
    opened = closed.jaxpr.replace(constvars=[], invars=arguments, eqns=steps, outvars=results)
    return Program(opened), tuple(numbers)


def numbers_in(jaxpr: Jaxpr, constants: object) -> Hashable:
    """All the numbers that a trace holds, without the objects that each trace makes anew."""

    def is_numeric(setting: object) -> bool:
        return all(
            isinstance(each, int | float) for each in (setting if type(setting) is tuple else [setting])
        )

    settings = [[*filter(is_numeric, each.params.values())] for each in equations(jaxpr)]
    return fingerprint((constants, literals(jaxpr), settings))


def is_repeatable(reading: Hashable, read: Callable[[], Hashable]) -> bool:
    """Whether `read` gives these numbers again, which code that draws random ones on the host does not."""
    if hash(reading) in _REPEATABLE:
        return True
    clock = Clock()
    for _ in range(_READINGS):
        if read() != reading:
            return False
        if clock.spent > _READING_SECONDS:
            break
    _REPEATABLE[hash(reading)] = None
    if len(_REPEATABLE) > _MOST_REMEMBERED:
        _REPEATABLE.popitem(last=False)
    return True


def needs(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    """Whether any result may depend on the argument."""
    jaxpr = jax.make_jaxpr(lambda argument: function(argument))(argument).jaxpr
    reached: set[Any] = set(jaxpr.invars)
    for equation in jaxpr.eqns:
        if any(isinstance(each, Var) and each in reached for each in equation.invars):
            reached.update(equation.outvars)
    return any(isinstance(each, Var) and each in reached for each in jaxpr.outvars)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def fingerprint(value: PyTree) -> Hashable:
    """Equal for two traces, or arrays, only if they compute or hold the same."""
    # From JAX 0.11 on these two are one class, whose `jaxpr` is itself.
    if isinstance(value, ClosedJaxpr):
        return _key_of_equations(value.jaxpr), fingerprint(value.consts)
    if isinstance(value, Jaxpr):
        return _key_of_equations(value)
    if isinstance(value, list | tuple):
        return tuple(map(fingerprint, value))
    if hasattr(value, "__array__") and not isinstance(value, jax.core.Tracer | type):
        is_key = jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        return array.shape, array.dtype, hashlib.blake2b(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return id(value)  # the program holds the value, so its id cannot pass to another
    return value


def _key_of_equations(jaxpr: Jaxpr) -> Hashable:
    """Variables are numbered in the order of their first use, so that two traces of one function agree."""
    numbering: dict[Var, int] = {}

    def name(operand: Var | Literal) -> Hashable:
        if isinstance(operand, Literal):
            return fingerprint(np.asarray(operand.val)), operand.aval
        return numbering.setdefault(operand, len(numbering)), operand.aval

    def names(operands: Sequence[Var | Literal]) -> Hashable:
        return tuple(map(name, operands))

    def settings(equation: JaxprEqn) -> Hashable:
        return tuple(
            (setting, _where_written(value) if setting in _RULES else fingerprint(value))
            for setting, value in equation.params.items()
        )

    head = names(jaxpr.constvars), names(jaxpr.invars)
    body = tuple(
        (each.primitive, names(each.invars), names(each.outvars), settings(each)) for each in jaxpr.eqns
    )
    return head, body, names(jaxpr.outvars)


def _where_written(rule: object) -> str | None:
    return getattr(getattr(rule, "debug_info", None), "func_src_info", None)


def _with_forward_mode(function: Callable[..., Array]) -> Callable[..., Array]:
    """A `custom_vjp` rule has no forward mode of its own. The transpose of its backward pass is one."""
    wrapped = jax.custom_jvp(function)

    def derivative(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        leaves, structure = jax.tree.flatten(primals)
        changes = jax.tree.leaves(tangents)
        moving = [
            k for k, each in enumerate(changes) if not isinstance(each, jax.custom_derivatives.SymbolicZero)
        ]

        def of_moving(values: list[Array], fixed: list[Array]) -> Array:
            replaced = dict(zip(moving, values, strict=True))
            return function(
                *jax.tree.unflatten(structure, [replaced.get(k, each) for k, each in enumerate(fixed)])
            )

        own = [leaves[k] for k in moving]
        changes = [changes[k] for k in moving]
        value = wrapped(*primals)
        if value.ndim == 0:  # its gradient is differentiated again, so that needs a forward mode too

            def gradient(own: list[Array], fixed: list[Array]) -> Array:
                return jnp.concatenate([jnp.ravel(each) for each in jax.grad(of_moving)(own, fixed)])

            return value, _with_forward_mode(gradient)(own, leaves) @ jnp.concatenate(
                [*map(jnp.ravel, changes)]
            )
        _, pull_back = jax.vjp(lambda own: of_moving(own, leaves), own)
        return value, jax.linear_transpose(pull_back, value)((changes,))[0]

    wrapped.defjvp(derivative, symbolic_zeros=True)
    return wrapped


def literals(jaxpr: Jaxpr) -> list[np.ndarray]:
    return [
        np.asarray(each.val) for step in equations(jaxpr) for each in step.invars if isinstance(each, Literal)
    ]
