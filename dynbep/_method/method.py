"""The base classes of flows and schemes."""

import abc
import copy
import dataclasses
import re
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, cast

import numpy as np
from jax import Array

from .._base.arguments import as_array, as_number, as_positive, refused_if
from .._base.arrays import ArrayLike, PyTree, Scalar
from .._base.records import Record
from .._linalg.measuring import measured
from .._operators.calls import written
from .._problems.structure import Structure
from .._schedules.formula import names_in
from .._schedules.schedule import Schedule, ScheduleLike, as_schedule
from .._schedules.vector import ConstantArray
from .levels import Levels
from .requirements import REQUIREMENTS
from .stability import Load, Slopes
from .theorem import Theorem

if TYPE_CHECKING:
    from .. import Facts

_OPTIONAL_HOOKS = ("reported", "backward", "event", "after_event", "diffusion")
# A share of 1 + t that moves no state by a rounding.
_INSTANT = 1e-24
RANGES = {
    "positive": lambda values: values > 0,
    "nonnegative": lambda values: values >= 0,
    "between 0 and 1": lambda values: (values > 0) & (values < 1),
    "a number": lambda values: values == values,
}


def parameter(default: ArrayLike | str | None, must_be: str = "positive", noisy: str | None = None) -> Any:
    """Declare a method's argument as a schedule: users may then give a number, a formula or a callable.

    Parameters
    ----------
    default : number, str, array_like or None
        A formula may name the problem's constants, such as L and G. An array is a constant, which is read
        like a schedule, as `self.name(t)`, or used as it is.
    must_be : {"positive", "nonnegative", "between 0 and 1", "a number"}
        The values that are allowed.
    noisy : str, optional
        The default of a scheme's run with `noise`, if that is another.

    Returns
    -------
    dataclasses.Field

    Raises
    ------
    ValueError
        If `must_be` is none of these.
    """
    if must_be not in RANGES:
        raise ValueError(f"`must_be` is {must_be!r}, but must be one of {', '.join(map(repr, RANGES))}.")
    return dataclasses.field(default=None, metadata={"default": default, "must_be": must_be, "noisy": noisy})


def parameters_of(method: "Method | type[Method]") -> list[dataclasses.Field[Any]]:
    """Those that are schedules."""
    declared = (field for field in dataclasses.fields(method) if "must_be" in field.metadata)
    return [field for field in declared if not isinstance(getattr(method, field.name, None), ConstantArray)]


def is_ours(cls: type) -> bool:
    return cls.__module__.partition(".")[0] in ("dynbep", "discrete")


def _is_own_array(method: "Method", name: str, value: object) -> bool:
    """The parameters of our methods are numbers in their proofs and checks, so only a user's may be arrays."""
    if not isinstance(value, list | tuple) and getattr(value, "ndim", 0) == 0:
        return False
    return not any(
        is_ours(cls) and name in getattr(cls, "__dataclass_fields__", ()) for cls in type(method).__mro__
    )


def _constant_array(value: ArrayLike, name: str, must_be: str) -> ConstantArray:
    values = as_array(value, name, None)
    is_wrong = ~RANGES[must_be](values)
    fault = f"`{name}` must be {must_be} in every entry"
    return ConstantArray(refused_if(is_wrong, values, fault, lambda: f", but has {values[is_wrong][0]:g}"))


class Method(Record):
    """What flows and schemes share.

    Attributes
    ----------
    solves : {"bilevel", "equilibrium", "split"}
        The kind of problem. An "equilibrium" method solves the lower level alone.
    requires : tuple of str
        Of the lower level: "smooth", "wholly_smooth", "affine", "symmetric", "monotone", "cocoercive" or
        "potential". Of the upper one: "upper_smooth", "upper_potential" or "upper_strong". A run without them warns
        or is refused. "smooth" admits a smooth part plus a term with a known prox, as `Level` explains.
    stability_limit : float or None
        For a method that takes explicit steps on the lower level: the bound on their length times L.
    adapts_step : bool
        Whether the method finds its own step, so that L is only a scale to it.
    """

    solves: ClassVar[str] = "bilevel"
    requires: ClassVar[tuple[str, ...]] = ()
    stability_limit: ClassVar[float | None] = None
    adapts_step: ClassVar[bool] = False
    _clock: ClassVar[str]
    _load_symbol: ClassVar[str] = "cL"

    def __post_init__(self) -> None:
        for field in parameters_of(self):
            name = field.name
            must_be = field.metadata["must_be"]
            value = getattr(self, name)
            value = field.metadata["default"] if value is None else value
            if _is_own_array(self, name, value):
                object.__setattr__(self, name, _constant_array(value, name, must_be))
            elif isinstance(value, int | float) and value == value and not RANGES[must_be](value):
                raise ValueError(f"`{name}` must be {must_be}, but is {value:g}.")
            elif value is not None:
                object.__setattr__(self, name, as_schedule(value, name, self._clock))

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _wrapped(self) -> "Method | None":
        """The method that this one is made from, and that holds its schedules."""
        inner = getattr(self, "flow", None)
        return inner if isinstance(inner, Method) and hasattr(self, "h") else None

    def _wrapped_span(self, first: float, last: float) -> tuple[float, float]:
        """The times at which that one's schedules are read, while this one's time is between these."""
        h = self.h  # type: ignore[attr-defined]
        return (first, last) if isinstance(h, Schedule) else (first * h, last * h)

    def review(self, problem: Structure) -> list[str]:
        """Warnings about `problem`, which are given before the run. Raise ValueError to refuse it."""
        warnings = []
        for key in self.requires:
            if key not in REQUIREMENTS:
                raise ValueError(
                    f"`requires` holds {key!r}, which is unknown. Use {', '.join(REQUIREMENTS)}."
                )
            is_missing, message, fatal = REQUIREMENTS[key]
            if is_missing(problem):
                warnings.append(message.format(name=type(self).__name__))
                if fatal:
                    raise ValueError(warnings[-1])
        return warnings

    def theorems(self, facts: "Facts") -> list[Theorem]:
        """The convergence results, with hypotheses from `facts`. A subclass does not inherit them."""
        return []

    def explicit_step(self) -> Schedule | None:
        """The length of the explicit steps on the lower level, which `stability_limit` bounds."""
        step = getattr(self, "step", None)
        return None if isinstance(step, ConstantArray) else step

    def _explicit_steps(self, values: dict[str, np.ndarray], times: np.ndarray) -> np.ndarray | None:
        """`explicit_step` at these times, at which the parameters have these `values`."""
        step = self.explicit_step()
        return None if step is None else step.values(times)

    def loads(self, at: SimpleNamespace, slopes: Slopes) -> list[Load]:
        """What else must stay below a limit, beside `stability_limit`. A run that exceeds one gets a warning.

        `at` has each parameter's values as an array, such as `at.step`, and `slopes` the problem's constants.
        """
        return []

    def average_weight(self, when: Array) -> Scalar:
        """The weight in `Trajectory.average` of the point at the time or iteration `when`."""
        step = getattr(self, "step", None)
        return step(when) if isinstance(step, Schedule) else 1.0

    def __repr__(self) -> str:
        def typed(value: object) -> str:
            """A formula is typed in quotes, and a number without."""
            if not isinstance(value, Schedule):
                return written(value)
            return str(value) if re.fullmatch(r"[-+.0-9]+(e[-+]?[0-9]+)?", str(value)) else repr(str(value))

        shown = (field.name for field in dataclasses.fields(self) if field.repr)
        return f"{type(self).__name__}({', '.join(f'{name}={typed(getattr(self, name))}' for name in shown)})"


class Wrapper(Method):
    """A method that is made from another, and asks of a problem what that one does."""

    @property
    @abc.abstractmethod
    def _wrapped(self) -> Method: ...

    @property
    def solves(self) -> str:  # type: ignore[override]
        return self._wrapped.solves

    @property
    def requires(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._wrapped.requires

    def review(self, problem: Structure) -> list[str]:
        """That method's warnings about `problem`."""
        return self._wrapped.review(problem)


class Penalized(Method):
    """A base for methods with a step λ and a penalty β, to be listed before `Flow` or `Scheme`.

    Parameters
    ----------
    step, penalty : number, str or callable, optional
        One that is left out follows from the problem's scale and the other.

    Attributes
    ----------
    default_step, default_product : str
        Formulas for λ and for λβ.
    noisy_step, noisy_decay : str
        For a scheme's run with `noise`: the formula for λ, and the factor on that for λβ.
    """

    step: Schedule = parameter(None)
    penalty: Schedule = parameter(None)
    default_step: ClassVar[str] = "1/(G*n^0.75)"
    default_product: ClassVar[str] = "0.9/L"
    noisy_step: ClassVar[str] = "1/(mu*n)"
    noisy_decay: ClassVar[str] = "n^-0.75"
    _load_symbol: ClassVar[str] = "λβL"

    def __post_init__(self) -> None:
        super().__post_init__()
        product = as_schedule(self.default_product, "penalty", self._clock)
        if self.step is None:
            tied = self.stability_limit is not None and self.penalty is not None
            step = product / self.penalty if tied else as_schedule(self.default_step, "step", self._clock)
            object.__setattr__(self, "step", step)
        if self.penalty is None:
            object.__setattr__(self, "penalty", product / self.step)

    def explicit_step(self) -> Schedule:
        """λβ."""
        return self.step * self.penalty

    def _explicit_steps(self, values: dict[str, np.ndarray], times: np.ndarray) -> np.ndarray | None:
        if type(self).explicit_step is Penalized.explicit_step:  # the usual case needs no formula of its own
            return values["step"] * values["penalty"]
        return super()._explicit_steps(values, times)


class Flow(Method):
    """A differential equation for x(t). A subclass declares its parameters and writes `field`.

    With `backward` it is the inclusion ż ∈ field(t, z) − M(t, z). With `event` it has restarts or impacts.

    Attributes
    ----------
    second_order : bool
        Whether the velocity ẋ is saved beside x. Such a flow also gets an integrator that suits oscillations.
    """

    second_order: ClassVar[bool] = False
    _clock: ClassVar[str] = "t"

    @abc.abstractmethod
    def field(self, levels: Levels, t: Array, x: PyTree) -> PyTree:
        """The derivative of the state `x` at time `t`, from the problem's `levels`."""

    def initial(self, x: Array) -> PyTree:
        """The first state, for the start `x`: x followed by any further variables, as a tuple or as one vector.

        Further arguments named `levels` and `t` get the levels and the first time.
        """
        return x

    def reported(self, levels: Levels, t: Array, state: PyTree) -> PyTree:
        """The x to report for this `state` at time `t`, from the `levels`. None takes its first entries."""
        return None

    def auxiliary(self, levels: Levels, t: Array, x: PyTree) -> PyTree:
        """The y to save beside the state `x` at time `t`, from the `levels`: an array of any shape, or a tuple."""
        return None

    def backward(self, levels: Levels, t: Array, state: PyTree, h: Array) -> PyTree:
        """The resolvent of the set-valued part M at time `t`, from the `levels`: the z with z + `h`·M(z) ∋ `state`."""
        return state

    def event(self, levels: Levels, t: Array, state: PyTree) -> Scalar | None:
        """A number, from the `levels` and the `state` at time `t`. Where it falls through zero, `after_event` acts."""
        return None

    def after_event(self, levels: Levels, t: Array, state: PyTree) -> PyTree:
        """The state from which the run goes on, from the `levels` and the `state` at the event's time `t`."""
        return state

    def diffusion(self, levels: Levels, t: Array, state: PyTree) -> PyTree:
        """The factor on dW, in Itô's sense, from the `levels` and the `state` at time `t`.

        It has the state's shape for independent entries, or is a matrix with a row for each entry of the state.
        """
        return None

    def is_inclusion(self, problem: Structure) -> bool:
        """Whether the flow has a set-valued part on `problem`."""
        return "backward" in self._hooks

    def _confined(self, levels: Levels, t: Array, state: Array) -> Array:
        """The nearest state of an inclusion's domain, to which its resolvent tends as the step vanishes."""
        return self.backward(levels, t, state, _INSTANT * (1 + t))

    @property
    def _hooks(self) -> set[str]:
        """The optional ones that it has."""
        return {name for name in _OPTIONAL_HOOKS if getattr(type(self), name) is not getattr(Flow, name)}

    def default_horizon(self, problem: Structure) -> float:
        """The time to which `simulate` runs on `problem` unless it is told otherwise."""
        return 1e8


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
