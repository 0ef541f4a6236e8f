"""Binding a method to a problem: its review, its constants, and the checks of its schedules."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._inner import dual_ascent
from .._inner.active_set import factored
from .._inner.resolvent import Shortcuts, decompose, diagonal_form, sparse_decomposition
from .._method.levels import Setting
from .._method.method import RANGES, Method, Scheme, parameters_of
from .._method.stability import Slopes, step_warnings
from .._method.two_parts import is_split
from .._numerics.arrays import (
    DENSE_LIMIT,
    Array,
    is_traced,
    largest,
    outside_transform,
    plain_values,
    remember,
    under_transform,
)
from .._numerics.linear import packed_where_sparse
from .._numerics.user_code.callables import refreshed
from .._outcomes import warn
from .._problems.posed import Posed
from .._problems.problems import Statement
from .._problems.scales import parts_of
from .._problems.structure import Structure
from .._schedules.formula import names_in
from .._schedules.schedule import Schedule, bind, values_at, within
from .._schedules.tail import tail_of
from .idle_arguments import idle_arguments
from .joining import split_for

# Below this many unknowns, two dense products are quicker than a sparse solve on the host.
_SPARSE_FROM = 300


@dataclass
class Prepared:
    posed: Posed
    method: Any  # with the problem's constants filled in
    structure: Structure
    setting: Setting
    notes: list[str]
    # Whether the method warned that it does not suit the problem.
    unsuited: bool
    # Whether the method or one of its schedules relies on the lower level's constant.
    uses_lipschitz: bool

    @property
    def schedules(self) -> dict[str, Schedule]:
        return {field.name: getattr(self.method, field.name) for field in parameters_of(self.method)}


def _is_schedule(node: Any) -> bool:
    return isinstance(node, Schedule)


def schedules_in(method: Any) -> list[Schedule]:
    return [leaf for leaf in jax.tree.leaves(method, is_leaf=_is_schedule) if _is_schedule(leaf)]


def _changed(method: Any, change: Callable[[Schedule], Schedule]) -> Any:
    return jax.tree.map(
        lambda node: change(node) if _is_schedule(node) else node, method, is_leaf=_is_schedule
    )


def bound(method: Any, posed: Posed) -> Any:
    """The method, or any pytree of schedules, with its callables read and the problem's constants filled in."""
    constant = posed.of_smooth_part if is_split(method, posed.statement.lower) else posed
    return _changed(
        method, lambda schedule: bind(refreshed(schedule, ()) if schedule.callables else schedule, constant)
    )


def match(posed: Posed, method: Method) -> tuple[Posed, list[str]]:
    """What this method will solve of this problem, and what the user should be told about that."""
    statement = posed.statement
    name = type(method).__name__
    if method.solves == "split" and statement.second is None:
        raise TypeError(f"{name} needs a SplitProblem as `problem`. Choose another method for this one.")
    if method.solves != "split" and statement.second is not None:
        raise TypeError(
            f"`problem` is a SplitProblem, which {name} cannot solve. "
            "Use discrete.SplitExtragradient or discrete.SplitSubgradientExtragradient."
        )
    if method.solves == "equilibrium" and statement.upper is not None:
        note = f"{name} is a single-level method: it solves the lower level and ignores the upper one."
        return posed.lower_alone, [note]
    return posed, []


def prepare(posed: Posed, method: Method) -> Prepared:
    """Bind the method to the problem. `begin` must follow, once the times are known."""
    posed, notes = match(posed, method)
    statement = posed.statement
    structure = Structure(posed.plain)
    # Through the class, since Equinox binds a method as slowly as it makes a module.
    warnings = type(method).review(method, structure)
    explicit = inner_of(method).stability_limit is not None
    named = any(name in ("L", "C") for each in schedules_in(method) for _, name in each.unbound)
    lower_edges, upper_edges = (_edges(level, posed) for level in (statement.lower, statement.upper))
    setting = Setting(
        statement=_for_products(posed),
        lower_decomposition=None if explicit else _decomposition(statement.lower, posed, method),
        upper_decomposition=None
        if statement.upper is None
        else _decomposition(statement.upper, posed, method),
        lower_edges=lower_edges,
        upper_edges=upper_edges,
        shortcuts=_shortcuts(posed, method),
    )
    return Prepared(
        posed=posed,
        method=bound(method, posed),
        structure=structure,
        setting=setting,
        notes=notes + warnings + idle_arguments(inner_of(method), posed),
        unsuited=bool(warnings),
        uses_lipschitz=explicit or named,
    )


def _for_products(posed: Posed) -> Statement:
    """The statement in the form that is quickest to multiply by."""
    statement = posed.statement

    def pack() -> Statement | None:
        levels = packed_where_sparse((statement.lower, statement.upper))
        return levels and dataclasses.replace(statement, lower=levels[0], upper=levels[1])

    return statement if under_transform() else remember(statement, "packed", pack) or statement


def _decomposition(level: Any, posed: Posed, method: Method) -> Any:
    """A dense one serves every step. Sparse factors serve one, so they are for large problems or a constant step."""
    domain = posed.statement.domain
    if (diagonal := diagonal_form(level, posed.dim)) is not None:
        return diagonal
    if posed.dim >= _SPARSE_FROM and not under_transform():
        is_constant = not any(names_in(each.shape) for each in schedules_in(method))
        if (posed.dim > DENSE_LIMIT or is_constant) and (
            found := sparse_decomposition(level, domain)
        ) is not None:
            return found
    return decompose(level, domain)


def _shortcuts(posed: Posed, method: Method) -> Shortcuts | None:
    """A run under a transformation cannot be made again, so it takes none."""
    if under_transform():
        return None
    domain = posed.statement.domain
    n = posed.dim
    polyhedron = None
    if not domain._direct and domain._bounds is None:
        polyhedron = remember(domain, ("factored", n), lambda: factored(domain._constraints(n), n))
    terms = [term for level in posed.levels for _, term in parts_of(level).terms]
    ascends = isinstance(method, Scheme) and any(map(dual_ascent.suits, terms))
    return Shortcuts(polyhedron=polyhedron, dual_ascent=ascends) if polyhedron or ascends else None


def begin(prepared: Prepared, first: float, last: float) -> Any:
    """Check the schedules between these times and give the warnings. The result is the method to run."""
    method = prepared.method
    inner = inner_of(prepared.method)
    if inner is not method:
        first = first * float(method.h)
        last = last * float(method.h)
    prepared.notes += _check_schedules(inner, prepared, _check_times(first, last, inner._clock == "n"))
    if is_split(method, prepared.posed.statement.lower):
        prepared.setting = prepared.setting._replace(
            split=split_for(inner_of(method, traced=True), prepared.posed, first)
        )
    for note in prepared.notes:
        warn(note)
    if prepared.uses_lipschitz:
        value, source = prepared.posed.lipschitz
        if source == "sampled" and not is_traced(value):
            prepared.notes.append(
                f"The lower level's Lipschitz constant was estimated by sampling: L ≈ {value:.4g}."
            )
    if not any(each.callables for each in schedules_in(method)):
        return method
    return _changed(method, lambda schedule: within(schedule, first, last))


def inner_of(method: Any, traced: bool = False) -> Any:
    """The flow inside a plain discretization, which holds its schedules; else the method itself.

    One whose h is traced counts only with `traced`.
    """
    flow = getattr(method, "flow", None)
    return (
        flow
        if isinstance(flow, Method) and hasattr(method, "h") and (traced or not is_traced(method.h))
        else method
    )


@jax.jit
def _finite_outside(bifunction: Any, lower: Array, upper: Array, start: Array) -> Array:
    """Whether the operator is finite just below the lower bounds, and just above the upper ones."""
    points = [
        jnp.where(
            jnp.isfinite(bound), bound + side * (1e-300 + 1e-12 * (jnp.abs(bound) + largest(start))), start
        )
        for bound, side in ((lower, -1), (upper, 1))
    ]
    return ~jnp.isnan(jax.lax.map(bifunction._parts().forward, jnp.stack(points))).any()


def _edges(level: Any, posed: Posed) -> Any:
    """The domain's bounds, if the level is not defined beyond them."""
    if level is None or not parts_of(level).nonlinear:
        return None
    constraints = posed.statement.domain._constraints(posed.dim)
    lower, upper = (np.float64(0) + each for each in (constraints.lower, constraints.upper))
    if not is_traced(lower, upper) and np.isinf(lower).all() and np.isinf(upper).all():
        return None
    defined = _finite_outside(level, lower, upper, posed.start)
    if is_traced(defined):
        return jnp.where(defined, -np.inf, lower), jnp.where(defined, np.inf, upper)
    return None if defined else (lower, upper)


@functools.lru_cache(maxsize=64)
def _check_times(first: float, last: float, whole: bool) -> np.ndarray:
    span = last - first
    times = first + np.r_[np.linspace(0, min(span, 32), 33), np.geomspace(min(span, 32) or 1, span or 1, 64)]
    return np.unique(np.minimum(np.floor(times) if whole else times, last))


def check_range(schedule: Schedule, name: str, must_be: str, times: np.ndarray) -> np.ndarray | None:
    """The schedule's values at these times, if they are concrete and allowed."""
    if (plain := plain_values(schedule)) is None:
        return None
    schedule = plain
    values = values_at(plain, times)
    good = RANGES[must_be](values) & np.isfinite(values)
    if not good.all():
        first = int(np.argmin(good))
        tail = tail_of(schedule)
        # An exponential schedule leaves the range of floats without being wrong.
        if not (first > 0 and "exp" in tail.description and values[first] == tail.limsup):
            when = f"n = {times[first] + 1:g}" if schedule.clock == "n" else f"t = {times[first]:g}"
            raise ValueError(
                f"`{name}` must be {must_be} and finite, but {schedule} is {values[first]:g} at {when}. "
                "Change the schedule; in a formula, t starts at 0 and n at 1."
            )
    return values


def _check_schedules(method: Method, prepared: Prepared, times: np.ndarray) -> list[str]:
    values = {
        field.name: check_range(getattr(method, field.name), field.name, field.metadata["must_be"], times)
        for field in parameters_of(method)
    }
    plain = plain_values(method)
    posed = prepared.posed.plain
    if plain is None or is_traced(posed.statement):
        return []
    with outside_transform():
        return step_warnings(plain, values, times, Slopes(posed, prepared.structure))
