"""The base class of schemes, and what an iteration takes and gives."""

import abc
import copy
import dataclasses
from typing import ClassVar, NamedTuple, Self, cast

from jax import Array

from .._base.arguments import as_number, as_positive
from .._base.arrays import ArrayLike, PyTree, Scalar
from .._linalg.measuring import measured
from .._schedules.formula import names_in
from .._schedules.schedule import Schedule, ScheduleLike, as_schedule
from .flow import Flow
from .levels import Levels
from .method import Method


class State(NamedTuple):
    """What a scheme carries from one iteration to the next.

    Attributes
    ----------
    x, previous : array
        xₙ and xₙ₋₁.
    memory : pytree
        What `init` or the last `Step` gave.
    key : array
        A fresh key of `jax.random` for this iteration, from the run's seed.
    """

    x: Array
    previous: Array
    memory: PyTree = None
    key: PyTree = None


class Step(NamedTuple):
    """The result of one iteration.

    Attributes
    ----------
    x : array
        The next point.
    y : array, optional
        The auxiliary point that led to it, which is saved. It may have any shape, or be a tuple.
    memory : pytree
        The next memory.
    """

    x: Array
    y: PyTree = None
    memory: PyTree = None


class Origin(NamedTuple):
    """The flow that a scheme discretizes, and the time that one iteration covers."""

    flow: Flow
    h: Scalar | Schedule = 1.0


class Scheme(Method):
    """A recursion for xₙ. A subclass declares its parameters and writes `update`."""

    _clock: ClassVar[str] = "n"
    _origin: Origin | None = dataclasses.field(default=None, kw_only=True, repr=False)

    @abc.abstractmethod
    def update(self, levels: Levels, state: State, n: Array) -> Array | Step:
        """Iteration `n` = 1, 2, … from `state`, on the `levels`: the next x, or a `Step` with a y or a memory."""

    def init(self, levels: Levels, x: Array) -> PyTree:
        """The memory before the first iteration from `x` on these `levels`: any pytree of arrays.

        A further argument named `n` gets the number of that iteration.
        """
        return None

    @property
    def _h(self) -> Scalar | Schedule:
        """The time that one iteration covers."""
        return 1.0 if self._origin is None else self._origin.h

    def own_flow(self) -> Flow | tuple[Flow, ArrayLike | Schedule] | None:
        """The flow of which this is a discretization, or `(flow, h)` if an iteration covers the time h and not 1."""
        return None

    def discretizing(self, flow: Flow, h: ScheduleLike) -> Self:
        """The same scheme, marked as taking steps along `flow`. Their length `h` is a number or a schedule of n."""
        marked = copy.copy(self)
        object.__setattr__(marked, "_origin", Origin(flow, as_time_step(h)))
        return marked

    def selection_rate(self, n: Array, upper_size: Array) -> Scalar | None:
        """The share of its distance that the selecting term moves x in iteration `n`, or None if nothing selects.

        `upper_size` is the constant G. `iterate` divides the motion by this rate to test its `tol`.
        """
        return self.average_weight(n) * upper_size if self.solves == "bilevel" else None


def as_time_step(h: ScheduleLike) -> Scalar | Schedule:
    """The time step `h` as a number, or as a schedule if it changes with n or names a constant of the problem."""
    if isinstance(h, Schedule | str) or callable(h):
        h = as_schedule(h, "h", "n")
        if h.unbound or h.callables or names_in(h.shape):
            return h
        constant = h
        h = measured(h, on_host=lambda: cast(Scalar, constant.values(0.0)), traced=lambda: constant(1))
    return as_number(as_positive(h, "h"))
