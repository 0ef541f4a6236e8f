"""The base classes of flows and schemes."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx

from .._numerics.arrays import Array
from .._problems.problems import Statement
from .._problems.scales import parts_of
from .._schedules.schedule import Schedule, as_schedule
from .levels import Levels

RANGES = {
    "positive": lambda values: values > 0,
    "nonnegative": lambda values: values >= 0,
    "between 0 and 1": lambda values: (values > 0) & (values < 1),
    "a number": lambda values: values == values,
}


def parameter(default: Any, must_be: str = "positive") -> Any:
    """Declare a method's argument as a schedule: users may then give a number, a formula or a callable.

    `must_be` is "positive", "nonnegative", "between 0 and 1" or "a number".
    """
    if must_be not in RANGES:
        raise ValueError(f"`must_be` is {must_be!r}, but must be one of {', '.join(map(repr, RANGES))}.")
    return dataclasses.field(default=None, metadata={"default": default, "must_be": must_be})


def parameters_of(method: Any) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(method) if "must_be" in field.metadata]


class Method(eqx.Module):
    # "bilevel", "equilibrium" (the lower level alone) or "split".
    solves: ClassVar[str] = "bilevel"
    _clock: ClassVar[str]
    # Whether the lower level enters only through explicit steps of length step·penalty.
    _forward: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for field in parameters_of(self):
            value = getattr(self, field.name)
            value = field.metadata["default"] if value is None else value
            if value is None:
                continue
            if (
                isinstance(value, int | float)
                and value == value
                and not RANGES[field.metadata["must_be"]](value)
            ):
                raise ValueError(f"`{field.name}` must be {field.metadata['must_be']}, but is {value:g}.")
            object.__setattr__(self, field.name, as_schedule(value, field.name, self._clock))

    def _check(self, statement: Statement) -> None:
        """Refuse a problem that the method cannot run on."""
        if self._forward and not parts_of(statement.lower).smooth:
            raise ValueError(
                f"`lower` is not smooth, but {type(self).__name__} needs a single-valued Lipschitz operator. "
                "Use flows.Penalty, discrete.ProxPenalization or discrete.ProximalSplitting."
            )

    def _weight(self, when: Array) -> Array:
        """The weight of a point in the average."""
        step = getattr(self, "step", None)
        return step(when) if isinstance(step, Schedule) else 1.0

    def __repr__(self) -> str:
        shown = (field.name for field in dataclasses.fields(self) if field.repr)
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"


class Penalized(Method):
    """A step λ and a penalty β. One that is left out follows from the problem's scale and the other."""

    step: Schedule = parameter(None)
    penalty: Schedule = parameter(None)
    _default_step: ClassVar[str] = "1/(G*n^0.75)"
    _product: ClassVar[str] = "0.9/L"

    def __post_init__(self) -> None:
        super().__post_init__()
        product = as_schedule(self._product, "penalty", self._clock)
        if self.step is None:
            tied = self._forward and self.penalty is not None
            step = product / self.penalty if tied else as_schedule(self._default_step, "step", self._clock)
            object.__setattr__(self, "step", step)
        if self.penalty is None:
            object.__setattr__(self, "penalty", product / self.step)


class Flow(Method):
    """A differential equation for x(t). A subclass declares its parameters and writes `field`."""

    _clock: ClassVar[str] = "t"

    @abc.abstractmethod
    def field(self, levels: Levels, t: Array, x: Array) -> Array:
        """ẋ at time t."""

    def initial(self, x: Array) -> Array:
        """The state at t = 0. A flow of higher order appends its own variables to x."""
        return x

    def auxiliary(self, levels: Levels, t: Array, x: Array) -> Array:
        """The point y to save beside x, if the flow has one."""
        return None

    def _is_inclusion(self, statement: Statement) -> bool:
        return False


class State(NamedTuple):
    """What a scheme carries from one iteration to the next."""

    x: Array
    previous: Array
    memory: Any = None


class Step(NamedTuple):
    """The next x, the auxiliary point y that led to it, and the next memory."""

    x: Array
    y: Array = None
    memory: Any = None


class Origin(NamedTuple):
    """The flow that a scheme discretizes, and the time that one iteration covers."""

    flow: Flow
    h: Any = 1.0


class Scheme(Method):
    """A recursion for xₙ. A subclass declares its parameters and writes `update`."""

    _clock: ClassVar[str] = "n"
    _origin: Origin | None = dataclasses.field(default=None, kw_only=True, repr=False)

    @abc.abstractmethod
    def update(self, levels: Levels, state: State, n: Array) -> Array | Step:
        """Iteration n = 1, 2, …: the next x, or a `Step` if there is a y or a memory."""

    def init(self, levels: Levels, x: Array) -> Any:
        """The memory before the first iteration: any pytree of arrays."""
        return None

    def own_flow(self) -> Flow | None:
        """The flow of which this is a discretization, if there is one."""
        return None

    def _pull(self, n: Array, upper_size: Array) -> Array:
        """The share of its distance that the selecting term moves x in iteration n, or None if nothing selects."""
        return self._weight(n) * upper_size if self.solves == "bilevel" else None


def origin_of(scheme: Scheme) -> Origin | None:
    if scheme._origin is not None:
        return scheme._origin
    flow = scheme.own_flow()
    return None if flow is None else Origin(flow)
