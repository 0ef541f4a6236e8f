"""A run that is ready to step, which is all that the driver needs."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, Generic, Literal, NamedTuple, TypeVar

import numpy as np

from .._base.arrays import ArrayLike, Flag, Scalar
from .._method.bound import BoundMethod
from .._method.method import Method
from .._problems.posed import Posed
from .._problems.structure import Structure
from .._schedules.schedule import Schedule
from .accuracy import Aim
from .resuming import End
from .schedules import schedules_by_name, schedules_in, underlying_method, with_constants
from .stepper import Stepper

M = TypeVar("M", bound=Method)
Stats = dict[str, Scalar | str]


class Times(NamedTuple):
    """The times of a run. For a scheme they count iterations."""

    first: float
    horizon: float
    # None saves every step.
    saved: np.ndarray | None
    # The last time that the user has asked for. A default horizon may be cut to that.
    least_horizon: float
    # The first and the last time at which the schedules are read.
    schedules_span: tuple[float, float]
    # For a scheme whose time step changes, the same on its flow's clock.
    flow_span: tuple[float, float] | None = None

    @property
    def targets(self) -> np.ndarray:
        """The times to save, and the horizon."""
        if self.saved is None:
            return np.array([self.horizon])
        return self.saved if self.saved[-1] == self.horizon else np.r_[self.saved, self.horizon]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(abc.ABC, Generic[M]):
    """The arguments of `simulate` or `iterate` as the user gave them, and those parts of `bind` that read them."""

    kind: ClassVar[Literal["flow", "scheme"]]
    since: float = 0.0
    stop: Callable[..., ArrayLike] | None = None
    noise: object = None
    seed: ArrayLike = 0
    # The end of the run that this one goes on from.
    resumed: End | None = None

    def filled(self, given: M, posed: Posed) -> tuple[M, list[str]]:
        """The method with its defaults filled in, and what the user should be told of them."""
        return with_constants(given, posed), []

    @abc.abstractmethod
    def require_kind(self, method: object) -> None: ...

    @abc.abstractmethod
    def times(self, method: M, structure: Structure, n: int, suits: bool) -> Times: ...

    @abc.abstractmethod
    def stepper(self, bound: BoundMethod[M], posed: Posed, structure: Structure, times: Times) -> Stepper: ...

    @abc.abstractmethod
    def stats(self, run: "Run") -> Stats:
        """The run's settings, for its trajectory."""

    def aim(self, posed: Posed) -> Aim | None:
        """How accurate the path is to be."""
        return None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Run:
    # These three make the same run again.
    posed: Posed
    given: Method
    options: Options
    # The given method, with the problem's constants filled in.
    method: Method
    times: Times
    stepper: Stepper
    # What the user has been told, which the trajectory's message repeats.
    notes: tuple[str, ...]
    is_transformed: bool
    # Whether a traced schedule leaves its range. Any other is refused at once.
    is_refused: Flag

    @functools.cached_property
    def aim(self) -> Aim | None:
        return self.options.aim(self.posed) if self.stepper.controls_error else None

    @functools.cached_property
    def stats(self) -> Stats:
        return self.options.stats(self)

    @functools.cached_property
    def schedules(self) -> dict[str, Schedule]:
        return schedules_by_name(self.method)

    @functools.cached_property
    def names_lipschitz(self) -> bool:
        """Whether a schedule was made from the lower level's constant."""
        return any(name in ("L", "C") for each in schedules_in(self.given) for _, name in each.unbound)

    @functools.cached_property
    def uses_lipschitz(self) -> bool:
        return underlying_method(self.method).stability_limit is not None or self.names_lipschitz

    @property
    def saved_numbers(self) -> int:
        """In the rows at the targets. A flow keeps those of its looser run too."""
        return len(self.times.targets) * self.stepper.packing.size * (1 if self.aim is None else 2)
