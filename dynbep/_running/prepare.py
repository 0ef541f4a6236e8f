"""Everything between a user's call and compiled code: checks, the start, and the problem's constants."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._inner.resolvent import decompose
from .._method.levels import Setting
from .._method.method import RANGES, Method, parameters_of
from .._numerics.arrays import Array, as_array, as_point, is_traced, remember, under_transform
from .._numerics.callables import UserFunction
from .._outcomes import warn
from .._problems import scales
from .._problems.problems import Problem, Statement
from .._schedules.schedule import Schedule, bind, values_at
from .._schedules.tail import tail_of


def statement_of(problem: Problem) -> Statement:
    if under_transform() or not isinstance(problem, Problem):
        return Statement.of(problem)
    return remember(problem, "statement", lambda: Statement.of(problem))


def start_of(problem: Problem, start: Any) -> Array:
    """The given start, else the problem's own, else the point of the domain nearest the origin."""
    statement = statement_of(problem)
    start = problem.start if start is None else as_array(start, "start")
    if problem.dim is None and (start is None or start.ndim == 0):
        raise ValueError("The data do not fix the dimension. Give `start` as a vector.")
    if start is not None:
        return as_point(start, "start", problem.dim)
    domain, origin = statement.domain, np.zeros(problem.dim or 0)
    if under_transform():
        return domain.project(origin)
    if domain._bounds is not None:
        return np.clip(origin, *domain._bounds)
    return remember(domain, ("start", problem.dim), lambda: np.asarray(domain.project(origin)))


def check_callables(statement: Statement, n: int) -> None:
    """Trace users' functions once, so that a wrong shape is reported before anything compiles."""
    leaves = jax.tree.leaves(statement, is_leaf=lambda node: isinstance(node, UserFunction))
    if not any(isinstance(leaf, UserFunction) for leaf in leaves):
        return
    for name, bifunction in (("lower", statement.lower), ("upper", statement.upper)):
        if bifunction is not None:
            try:
                _trace_operator.trace(bifunction, statement.domain, jax.ShapeDtypeStruct((n,), float))
            except ValueError as error:
                raise ValueError(f"In `{name}` or its domain: {error}") from error
    if statement.second is not None and statement.matrix is not None:
        check_callables(statement.second, statement.matrix.shape[0])


@jax.jit
def _trace_operator(bifunction: Any, domain: Any, x: Array) -> Array:
    return bifunction._parts()(domain._project(x) if domain._direct else x)


class Constants:
    """The constants that formulas may name, each computed when it is first needed."""

    def __init__(self, statement: Statement, start: Array) -> None:
        self.statement, self.start = statement, start
        self.lower_was_named = False

    @functools.cached_property
    def upper_size(self) -> Array:
        upper = self.statement.upper
        return (
            1.0
            if upper is None
            else scales.size(upper, scales.Region.around(self.statement.domain, self.start))
        )

    @functools.cached_property
    def region(self) -> scales.Region:
        """The neighbourhood of the start, wide enough to hold where the upper level pulls."""
        statement, reach = self.statement, 0.0
        if statement.upper is not None and scales.parts_of(statement.lower).nonlinear:
            reach = _force(statement.upper, self.start) / self.upper_size
            reach = reach if is_traced(reach) else float(np.nan_to_num(reach, posinf=0.0))
        return scales.Region.around(statement.domain, self.start, reach)

    @functools.cached_property
    def lipschitz(self) -> scales.Constant:
        return scales.lipschitz(self.statement.lower, self.region)

    @functools.cached_property
    def lower_size(self) -> Array:
        return scales.size(self.statement.lower, self.region)

    @functools.cached_property
    def lipschitz_type(self) -> scales.Constant:
        return scales.lipschitz_type(self.statement.lower, self.region)

    @functools.cached_property
    def second(self) -> "Constants":
        second, matrix = self.statement.second, self.statement.matrix
        if second is None or matrix is None:
            raise ValueError("A schedule names `C2` or `A`, which only a split problem has.")
        image = matrix.mv(self.start)
        return Constants(second, image if is_traced(image) else np.asarray(image))

    def __call__(self, name: str) -> Array:
        self.lower_was_named |= name in ("L", "C")
        if name in ("L", "G"):
            return self.lower_size if name == "L" else self.upper_size
        if name == "C":
            pair = self.lipschitz_type.value, self.lower_size
            return jax.numpy.maximum(*pair) if is_traced(pair) else max(map(float, pair))
        second = self.second
        return second("C") if name == "C2" else scales.matrix_norm(self.statement.matrix).value  # type: ignore[arg-type]


@jax.jit
def _force(bifunction: Any, x: Array) -> Array:
    return scales.norm(bifunction._parts().single_valued(x))


@dataclass
class Prepared:
    problem: Problem
    method: Any  # with the problem's constants filled in
    setting: Setting
    start: Array
    constants: Constants
    notes: list[str]

    @property
    def uses_lipschitz(self) -> bool:
        """Whether the method or one of its schedules relies on the lower level's constant."""
        return self.method._forward or self.constants.lower_was_named

    @property
    def schedules(self) -> dict[str, Schedule]:
        return {field.name: getattr(self.method, field.name) for field in parameters_of(self.method)}


def bound(method: Any, constants: Constants) -> Any:
    """The method, or any pytree of schedules, with the problem's constants filled in."""

    def is_schedule(node: Any) -> bool:
        return isinstance(node, Schedule)

    return jax.tree.map(
        lambda node: bind(node, constants) if is_schedule(node) else node, method, is_leaf=is_schedule
    )


def match(problem: Problem, method: Method) -> tuple[Statement, list[str]]:
    """What this method will solve of this problem, and what the user should be told about that."""
    statement, name = statement_of(problem), type(method).__name__
    if method.solves == "split" and statement.second is None:
        raise TypeError(f"{name} needs a SplitProblem as `problem`. Choose another method for this one.")
    if method.solves != "split" and statement.second is not None:
        raise TypeError(
            f"`problem` is a SplitProblem, which {name} cannot solve. "
            "Use discrete.SplitExtragradient or discrete.SplitSubgradientExtragradient."
        )
    if method.solves == "equilibrium" and statement.upper is not None:
        note = f"{name} is a single-level method: it solves the lower level and ignores the upper one."
        return Statement(statement.lower, statement.domain), [note]
    return statement, []


def prepare(problem: Problem, method: Method, start: Any, horizon: float) -> Prepared:
    statement, notes = match(problem, method)
    method._check(statement)
    start = start_of(problem, start)
    check_callables(statement, len(start))
    constants = Constants(statement, start)
    method = bound(method, constants)
    decompositions = (
        None if method._forward else decompose(statement.lower, statement.domain),
        None if statement.upper is None else decompose(statement.upper, statement.domain),
    )
    prepared = Prepared(problem, method, Setting(statement, *decompositions), start, constants, notes)
    for part in methods_within(method):
        notes += _check_schedules(part, constants, horizon * (1.0 if part is method else method.h))
    for note in notes:
        warn(note)
    if prepared.uses_lipschitz:
        value, source = constants.lipschitz
        if source == "sampled" and not is_traced(value):
            notes.append(f"The lower level's Lipschitz constant was estimated by sampling: L ≈ {value:.4g}.")
    return prepared


def methods_within(method: Any) -> list[Any]:
    """The method, and the flow inside it if it is a plain discretization of one."""
    inner = getattr(method, "flow", None)
    return [method, inner] if isinstance(inner, Method) and hasattr(method, "h") else [method]


@functools.lru_cache(maxsize=64)
def _check_times(horizon: float, whole: bool) -> np.ndarray:
    times = np.r_[np.linspace(0, min(horizon, 32), 33), np.geomspace(min(horizon, 32) or 1, horizon or 1, 64)]
    return np.unique(np.minimum(np.floor(times) if whole else times, horizon))


def _concrete_values(schedule: Schedule, times: np.ndarray) -> np.ndarray | None:
    try:
        return None if is_traced(schedule) else values_at(schedule, times)
    except jax.errors.TracerArrayConversionError:  # a callable that closes over a traced value
        return None


def check_range(schedule: Schedule, name: str, must_be: str, times: np.ndarray) -> np.ndarray | None:
    """The schedule's values at these times, if they are concrete and allowed."""
    values = _concrete_values(schedule, times)
    if values is None:
        return None
    good = RANGES[must_be](values) & np.isfinite(values)
    if not good.all():
        first, tail = int(np.argmin(good)), tail_of(schedule)
        # An exponential schedule leaves the range of floats without being wrong.
        if not (first > 0 and "exp" in tail.description and values[first] == tail.limsup):
            when = f"n = {times[first] + 1:g}" if schedule.clock == "n" else f"t = {times[first]:g}"
            raise ValueError(
                f"`{name}` must be {must_be} and finite, but {schedule} is {values[first]:g} at {when}. "
                "Change the schedule; in a formula, t starts at 0 and n at 1."
            )
    return values


def _check_schedules(method: Method, constants: Constants, horizon: float) -> list[str]:
    times = _check_times(horizon, method._clock == "n")
    values: dict[str, Any] = {
        field.name: check_range(getattr(method, field.name), field.name, field.metadata["must_be"], times)
        for field in parameters_of(method)
    }
    if not method._forward or values["step"] is None or values["penalty"] is None:
        return []
    lipschitz = constants.lipschitz.value
    if is_traced(lipschitz):
        return []
    with np.errstate(all="ignore"):
        products = values["step"] * values["penalty"] * lipschitz
    if not (products >= 1 - 1e-12).any():
        return []
    return [
        f"step·penalty·L reaches {np.nanmax(products):.4g} (L = {lipschitz:.4g}), and λβL < 1 is what keeps "
        f"{type(method).__name__} stable. The run may diverge."
    ]
