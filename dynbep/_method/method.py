"""What flows and schemes share: their parameters, and what they ask of a problem."""

import abc
import dataclasses
import re
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jax import Array

from .._base.arguments import as_array, refused_if
from .._base.arrays import ArrayLike, Scalar
from .._base.records import Record
from .._operators.calls import written
from .._problems.structure import Structure
from .._schedules.schedule import Schedule, as_schedule
from .._schedules.vector import ConstantArray
from .requirements import REQUIREMENTS
from .stability import Load, Slopes
from .theorem import Theorem

if TYPE_CHECKING:
    from .. import Facts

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
