"""Where traced code switches: the arguments of its comparisons, `abs`, `max`, `floor` and the like."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxpr_as_fun

from .._base.arrays import Array, PyTree

_BETWEEN_TWO = ("lt", "le", "gt", "ge", "max", "min")
_AT_ZERO = ("abs", "sign")
_AT_INTEGERS = ("floor", "ceil", "convert_element_type")
# Kinks make no jump, nor do they mark the middle of a window, as a difference or an exponent may.
_KINKS = ("max", "min", "clamp", "abs")
_BUMPS = ("add", "sub", "exp")
# These end no step, and count only towards a period.
_WAVES = ("sin", "cos")
# A bump exp(g) begins and ends where g is this far below 0.
_FOOT = 3.0
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call")
# The margin of a condition, from those of its parts.
_COMBINATIONS: dict[str, Callable[..., Array]] = {"and": jnp.maximum, "or": jnp.minimum, "not": jnp.negative}
_REDUCTIONS = {"reduce_and": jnp.max, "reduce_or": jnp.min}


class Switch(NamedTuple):
    """Code changes its formula where an entry of `value` crosses zero or, if `is_periodic`, any integer."""

    value: Array
    # The size of the terms of `value`, which sets its rounding.
    size: Array
    is_periodic: bool = False
    # False for a difference or an exponent. It breaks no formula, but its zero is where a narrow bump may lie.
    is_sharp: bool = True


def joined_values(found: Iterable[Switch]) -> Array:
    """All entries as one vector. A switch's place counts along it."""
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(each.value) for each in found)])


def _values_of(traced: ClosedJaxpr, arguments: Sequence[PyTree], wanted: list[Any]) -> list[Array]:
    """Of some of its variables. An argument that they do not depend on may be None."""
    jaxpr = traced.jaxpr
    needed = {each for each in wanted if not isinstance(each, Literal)}
    steps = []
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            steps.append(equation)
            needed.update(each for each in equation.invars if not isinstance(each, Literal))
    inputs = zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True)
    given = {variable: value for variable, value in inputs if variable in needed}
    part = jaxpr.replace(constvars=[], invars=list(given), eqns=steps[::-1], outvars=wanted)
    return list(map(jnp.asarray, jaxpr_as_fun(ClosedJaxpr(part, []))(*given.values())))


def _is_float(variable: Any) -> bool:
    return bool(jnp.issubdtype(variable.aval.dtype, jnp.floating))


def _difference(a: Array, b: Array, *, is_sharp: bool = True) -> Switch:
    return Switch(value=a - b, size=jnp.abs(a) + jnp.abs(b), is_sharp=is_sharp)


def _counting(value: Array) -> Switch:
    value = value.astype(float)
    return Switch(value=value, size=jnp.abs(value), is_periodic=True)


def _switches_of(equation: Any, moving: list[bool], read: Callable[[list[Any]], list[Array]]) -> list[Switch]:
    """`moving` says which of its operands change with the time."""
    name = equation.primitive.name
    operands = equation.invars
    counts = [each for each in equation.outvars if jnp.issubdtype(each.aval.dtype, jnp.integer)]
    if not any(flag and _is_float(each) for each, flag in zip(operands, moving, strict=True)):
        return []
    if name in _BETWEEN_TWO:
        return [_difference(*read(operands))]
    if name == "clamp":
        low, value, high = read(operands)
        return [_difference(value, low), _difference(value, high)]
    if name in _AT_ZERO:
        return [_difference(read(operands)[0], jnp.zeros(()))]
    if name in _AT_INTEGERS and (counts or name != "convert_element_type"):
        return [_counting(*read(operands))]
    if name == "round":
        return [_counting(read(operands)[0] + 0.5)]
    if name in _WAVES:
        return [_counting(read(operands)[0] / (2 * jnp.pi))]
    if name == "rem":
        return [_counting(jnp.divide(*read(operands)))]
    if name == "exp" and operands[0].aval.size == 1:
        return [_difference(read(operands)[0], jnp.asarray(-_FOOT), is_sharp=False)]
    if name in ("add", "sub") and _may_centre_a_bump(equation, moving):
        a, b = read(operands)
        return [_difference(a, b if name == "sub" else -b, is_sharp=False)]
    return [*map(_counting, read(counts))] if counts else []  # such as the place in a table


def _may_centre_a_bump(equation: Any, moving: list[bool]) -> bool:
    """As t − a may, or t + a unless a is known to be positive."""
    if any(flag and each.aval.size > 1 for each, flag in zip(equation.invars, moving, strict=True)):
        return False
    fixed = [each for each, flag in zip(equation.invars, moving, strict=True) if not flag]
    return equation.primitive.name == "sub" or any(
        not isinstance(each, Literal) or each.val < 0 for each in fixed
    )


def _search(
    traced: ClosedJaxpr, arguments: Sequence[PyTree], moving: Sequence[bool], passed: Sequence[str]
) -> Iterator[Switch]:
    """An argument that is None is not known, nor is what follows from it. Operations that are `passed` do not count."""
    jaxpr = traced.jaxpr
    unknown = {each for each, value in zip(jaxpr.invars, arguments, strict=True) if value is None}
    timed = {each for each, flag in zip(jaxpr.invars, moving, strict=True) if flag}
    read = functools.partial(_values_of, traced, arguments)
    for equation in jaxpr.eqns:
        is_unknown = [not isinstance(each, Literal) and each in unknown for each in equation.invars]
        is_timed = [not isinstance(each, Literal) and each in timed for each in equation.invars]
        if any(is_unknown):
            unknown.update(equation.outvars)
        elif any(is_timed):
            timed.update(equation.outvars)
        if not any(is_timed):
            continue
        if bodies := _bodies(equation):
            known = iter(
                read([each for each, flag in zip(equation.invars, is_unknown, strict=True) if not flag])
            )
            values = [None if flag else next(known) for flag in is_unknown]
            for body in bodies:  # a branch is not passed the choice between the branches
                skipped = len(values) - len(body.jaxpr.invars)
                yield from _search(body, values[skipped:], is_timed[skipped:], passed)
        elif not any(is_unknown) and equation.primitive.name not in passed:
            yield from _switches_of(equation, is_timed, read)


def _bodies(equation: JaxprEqn) -> Sequence[ClosedJaxpr]:
    if equation.primitive.name in _CALLS:
        return [equation.params.get("jaxpr") or equation.params["call_jaxpr"]]
    return equation.params["branches"] if equation.primitive.name == "cond" else []


def in_time(
    function: Callable[[Array, Array], PyTree], t: Array, state: Array
) -> Callable[[Array], list[Switch]]:
    """Those switches of `function(t, state)` that depend on the time alone, at any time."""
    traced = jax.make_jaxpr(function)(t, state)
    return lambda t: list(_search(traced, [t, None], [True, False], _WAVES))


def turns_in_time(
    function: Callable[[Array, Array], PyTree], t: Array, state: Array
) -> Callable[[Array], Array]:
    """At any time, how many turns its waves, remainders and the like have made."""
    traced = jax.make_jaxpr(function)(t, state)

    def turns(t: Array) -> Array:
        found = _search(traced, [t, None], [True, False], _BETWEEN_TWO + _AT_ZERO + _BUMPS)
        return joined_values(each for each in found if each.is_periodic)

    return turns


def in_state(
    function: Callable[[Array, Array], PyTree], t: Array, state: Array
) -> Callable[[Array, Array], list[Switch]] | None:
    """Those that depend on the state, and at which it may jump. None if it has none."""
    traced = jax.make_jaxpr(function)(t, state)

    def found(t: Array, state: Array) -> list[Switch]:
        return list(_search(traced, [t, state], [False, True], _KINKS + _WAVES))

    def sharp(t: Array, state: Array) -> list[Array]:
        return [each.value for each in _search(traced, [t, state], [False, True], _KINKS + _BUMPS + _WAVES)]

    return found if jax.eval_shape(sharp, t, state) else None


def margin(condition: Callable[..., Array], *arguments: Array) -> Array:
    """How far a condition is from being true, as its comparisons show. It is negative where it is true."""
    found = _margin(jax.make_jaxpr(condition)(*arguments), arguments, 0)
    return jnp.where(jnp.isinf(found), jnp.sign(found), found)


def _margin(traced: ClosedJaxpr, arguments: Sequence[PyTree], place: int) -> Array:
    """Of the result in that place. A part that shows none has an infinite one, and so hides no other part's."""
    origins = {each: equation for equation in traced.jaxpr.eqns for each in equation.outvars}
    read = functools.partial(_values_of, traced, arguments)

    def of(variable: Any) -> Array:
        origin: Any = None if isinstance(variable, Literal) else origins.get(variable)
        name = origin and origin.primitive.name
        if name in ("lt", "le", "gt", "ge") and _is_float(origin.invars[0]):
            a, b = read(origin.invars)
            return a - b if name in ("lt", "le") else b - a
        if name in _COMBINATIONS:
            return _COMBINATIONS[name](*map(of, origin.invars))
        if name in _REDUCTIONS:
            return _REDUCTIONS[name](of(origin.invars[0]), axis=origin.params["axes"])
        if name in _CALLS:
            return _margin(_bodies(origin)[0], read(origin.invars), origin.outvars.index(variable))
        return jnp.where(read([variable])[0], -jnp.inf, jnp.inf)

    return of(traced.jaxpr.outvars[place])
