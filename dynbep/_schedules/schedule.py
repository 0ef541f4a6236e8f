"""Schedules: numbers, formulas and callables, as one kind of object."""

import copy
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.arguments import as_array
from .._base.arrays import Array, ArrayLike, Scalar, namespace
from .._base.records import Record
from .._jax.callables import NUMBER, UserFunction
from .._jax.tracing import is_traced
from . import formula, series
from .formula import Tree
from .sampling import on_host, sampled

# Constants of the problem that a formula may name. `Posed` fills them in.
PROBLEM_CONSTANTS = ("L", "G", "C", "C2", "A", "D", "mu", "S")

# What a user may give for a schedule.
ScheduleLike: TypeAlias = "Schedule | str | ArrayLike | Callable[..., ArrayLike]"


def _operator(symbol: str, reflected: bool = False) -> Callable[["Schedule", ScheduleLike], "Schedule"]:
    def method(self: "Schedule", other: ScheduleLike) -> "Schedule":
        if getattr(other, "ndim", 0):
            raise TypeError(
                "A schedule does not combine with an array. Take its value first, as in `self.step(t) * x`."
            )
        operands = tree_of(self), _to_tree(other, "operand", self.clock)
        return from_tree((symbol, *(operands[::-1] if reflected else operands)), self.clock)

    return method


class Schedule(Record):
    """A value that changes with time t, or with the iteration n = t + 1.

    A formula's numbers are data, so changing them compiles nothing. Schedules combine with + − * / and **.

    Parameters
    ----------
    value : number, str or callable
        A formula may name t, n, and the problem's constants L, G, mu, S, D, C, C2 and A.
    **coefficients
        Values for further names in the formula. They may be traced.

    Raises
    ------
    ValueError
        If the text is not a formula.

    Examples
    --------
    >>> import dynbep
    >>> float(dynbep.Schedule("a/n^b", a=0.5, b=2)(2))
    0.125
    """

    numbers: Array
    callables: tuple[UserFunction, ...]
    shape: Tree = eqx.field(static=True)
    unbound: tuple[tuple[int, str], ...] = eqx.field(static=True)
    clock: str = eqx.field(static=True)
    # The first and last time of a run. A callable, which may be a table, is not read beyond them.
    window: Array

    def __init__(self, value: ScheduleLike, /, **coefficients: ArrayLike) -> None:
        self._store(_to_tree(value, "value", "n", coefficients), "n")

    def _store(self, tree: Tree, clock: str) -> None:
        numbers: list[Scalar] = []
        callables: list[UserFunction] = []
        unbound = []

        def slot(leaf: Tree) -> Tree:
            if leaf[0] == "call":
                callables.append(leaf[1])
                return ("call", len(callables) - 1, leaf[2])
            if leaf[0] == "name" and leaf[1] in ("n", "t"):
                return leaf
            if leaf[0] == "name":
                unbound.append((len(numbers), leaf[1]))
            numbers.append(leaf[1] if leaf[0] == "number" else np.nan)
            return ("slot", len(numbers) - 1)

        object.__setattr__(self, "shape", formula.rewrite(tree, slot))
        object.__setattr__(self, "numbers", namespace(*numbers).array(numbers, dtype=float))
        object.__setattr__(self, "callables", tuple(callables))
        object.__setattr__(self, "unbound", tuple(unbound))
        object.__setattr__(self, "clock", clock)
        object.__setattr__(self, "window", None)

    def __call__(self, when: Scalar) -> jax.Array:
        """The value at `when`: the iteration n for a scheme's schedule, and the time t for a flow's."""
        if self.unbound:
            raise ValueError(f"The schedule {self} needs a problem. Read it from a trajectory's `schedules`.")
        when = jnp.asarray(when, dtype=float)
        # A formula is traced once, however often a step reads it. A callable may compute something else by now.
        return (_value_at if self.callables else _traced_once)(self, when)

    def at_time(self, t: Scalar) -> jax.Array:
        """The value at the time `t` = n − 1, whichever of the two it is called with."""
        return self(t + (self.clock == "n"))

    def values(self, times: ArrayLike) -> np.ndarray:
        """The values at an array of `times` t = n − 1, as a NumPy array."""
        return values_at(self, times)

    def retimed(self, h: Scalar) -> "Schedule":
        """The schedule that has at time t this one's value at `h`·t."""
        t = ("*", ("number", h), ("name", "t"))
        return from_tree(_substitute(tree_of(self), {"t": t, "n": ("+", t, ("number", 1.0))}), self.clock)

    __add__ = _operator("+")
    __radd__ = _operator("+", reflected=True)
    __sub__ = _operator("-")
    __rsub__ = _operator("-", reflected=True)
    __mul__ = _operator("*")
    __rmul__ = _operator("*", reflected=True)
    __truediv__ = _operator("/")
    __rtruediv__ = _operator("/", reflected=True)
    __pow__ = _operator("^")

    def __neg__(self) -> "Schedule":
        return -1.0 * self

    def __repr__(self) -> str:
        if not is_traced(self) and (power_law := series.as_power_law(tree_of(self))):
            return power_law
        return formula.to_text(tree_of(self), lambda value: "?" if is_traced(value) else f"{value:.6g}")


def _value_at(schedule: Schedule, when: Array) -> jax.Array:
    return jnp.asarray(_evaluate(schedule, when - 1 if schedule.clock == "n" else when, jnp))


_traced_once = jax.jit(_value_at, inline=True)


def from_tree(tree: Tree, clock: str) -> Schedule:
    schedule = object.__new__(Schedule)
    schedule._store(tree, clock)
    return schedule


def with_logarithm(schedule: Schedule) -> Schedule:
    """With its powers of n taken through one logarithm."""
    changed = copy.copy(schedule)
    object.__setattr__(changed, "shape", formula.with_logarithm(schedule.shape))
    return changed


def tree_of(schedule: Schedule) -> Tree:
    """The formula with its numbers and callables back in place."""
    unbound = dict(schedule.unbound)
    numbers = schedule.numbers if is_traced(schedule.numbers) else np.asarray(schedule.numbers).tolist()

    def fill(leaf: Tree) -> Tree:
        if leaf[0] == "call":
            return ("call", schedule.callables[leaf[1]], leaf[2])
        if leaf[0] == "slot":
            return ("name", unbound[leaf[1]]) if leaf[1] in unbound else ("number", numbers[leaf[1]])
        return leaf

    return formula.rewrite(schedule.shape, fill)


def _to_tree(
    value: ScheduleLike, name: str, clock: str, coefficients: Mapping[str, ArrayLike] | None = None
) -> Tree:
    if isinstance(value, Schedule):
        return tree_of(value)
    if isinstance(value, str):
        try:
            tree = formula.parse(value, ("n", "t", "m", *PROBLEM_CONSTANTS, *(coefficients or ())))
        except ValueError as error:
            raise ValueError(f"`{name}` = {value!r:.80} is not a formula: {error}.") from None
        if "m" in value and "m" in (names := formula.names_in(tree)) and "m" not in (coefficients or ()):
            if names == {"m"}:  # one key from n, and a constant schedule is seldom meant
                raise ValueError(
                    f"`{name}` = {value!r:.80} is not a formula: the name 'm' is unknown on its own. "
                    "Write n, or mu for the modulus."
                )
            tree = _substitute(tree, {"m": ("name", "mu")})
        if not coefficients:
            return tree
        return _substitute(
            tree, {key: ("number", as_array(each, key, (0,))) for key, each in coefficients.items()}
        )
    if callable(value):
        return ("call", UserFunction(value, name, (NUMBER,), NUMBER), ("name", clock))
    if isinstance(value, bool | list | tuple | dict) or value is None:
        raise TypeError(
            f'`{name}` must be a number, a formula such as "1/n^0.75", or a function; got {value!r:.60}.'
        )
    return ("number", as_array(value, name, (0,)))


def _substitute(tree: Tree, meanings: Mapping[str, Tree]) -> Tree:
    return formula.rewrite(tree, lambda leaf: meanings.get(leaf[1], leaf) if leaf[0] == "name" else leaf)


def as_schedule(value: ScheduleLike, name: str, clock: str) -> Schedule:
    """`clock` is "n" or "t": what a callable receives, and what the schedule is called with."""
    if isinstance(value, Schedule) and value.clock == clock:
        return value
    return from_tree(_to_tree(value, name, clock), clock)


def apply(function: str, schedule: Schedule) -> Schedule:
    return from_tree((function, tree_of(schedule)), schedule.clock)


def bind(schedule: Schedule, constant: Callable[[str], Scalar]) -> Schedule:
    """The schedule with the problem's constants filled in."""
    if not schedule.unbound:
        return schedule
    return from_tree(
        _substitute(tree_of(schedule), {name: ("number", constant(name)) for _, name in schedule.unbound}),
        schedule.clock,
    )


def exact_text(schedule: Schedule) -> str:
    """The formula to full precision."""
    return formula.to_text(tree_of(schedule))


def within(schedule: Schedule, first: float, last: float) -> Schedule:
    """The schedule for a run between these times."""
    if not any(each.runs_on_host for each in schedule.callables):
        return schedule
    limited = copy.copy(schedule)
    object.__setattr__(limited, "window", np.array([first, last], dtype=float))
    return limited


def values_at(schedule: Schedule, t: ArrayLike, node: Tree | None = None) -> np.ndarray:
    """The values at an array of times, on the host. `node` picks a part of the schedule's shape."""
    t = np.asarray(t, dtype=float)
    with np.errstate(all="ignore"):
        return np.zeros(t.shape) + _evaluate(schedule, t, np, node)


def _evaluate(schedule: Schedule, t: Array, xp: ModuleType, root: Tree | None = None) -> Array:
    numbers = xp.asarray(schedule.numbers)

    def leaf(node: Tree) -> Array:
        if node[0] == "slot":
            return numbers[node[1]]
        if node[0] == "name":
            return t if node[1] == "t" else t + 1
        function = schedule.callables[node[1]].read(())
        argument = formula.evaluate(node[2], xp, leaf)
        if xp is np:
            return sampled(function, np.asarray(argument))
        if not function.runs_on_host:
            return jnp.vectorize(lambda s: function(s))(argument)
        ends: Array = jnp.array([-np.inf, np.inf])
        if schedule.window is not None:
            ends = _evaluate(schedule, jnp.asarray(schedule.window), jnp, node[2])
        return jnp.vectorize(lambda s: on_host(function, s, jax.lax.stop_gradient(ends)))(argument)

    return formula.evaluate(root or schedule.shape, xp, leaf)
