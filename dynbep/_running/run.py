"""A checked request for a run, which is all that the driver needs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from .accuracy import Aim
from .layout import Packing
from .limits import Limits
from .loops import Frozen, freeze, packing_of, types_of
from .prepare import Prepared
from .stepper import Stepper

# A usual row holds up to about this many vectors of the size of x.
_POINTS_IN_A_ROW = 4


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    prepared: Prepared
    stepper: Stepper
    kind: Literal["flow", "scheme"]
    # The first and the last time. A scheme's count its iterations.
    first: float = 0.0
    horizon: float
    # The times to save, or None for every step.
    times: np.ndarray | None
    # The run's settings, for the trajectory.
    stats: dict[str, Any]
    # How accurate a flow's path is to be.
    aim: Aim | None = None
    # The same request with another `posed` or `until`.
    remake: Callable[..., "Request"]
    # The last time that the user has asked for. A default horizon may be cut to that.
    least_horizon: float = np.inf

    def __post_init__(self) -> None:
        _ = self.packing  # a method whose rows have the wrong shape is refused at once

    @functools.cached_property
    def frozen(self) -> tuple[Frozen, list[Any]]:
        """The stepper, as compiled code takes it."""
        return freeze(self.stepper)

    @functools.cached_property
    def place_of_limits(self) -> int:
        """Among the data of a flow. Its passes differ in that array alone."""
        return next(place for place, leaf in enumerate(self.frozen[1]) if leaf is self.stepper.limits)  # type: ignore[attr-defined]

    def with_limits(self, data: list[Any], limits: Limits) -> list[Any]:
        return [*data[: self.place_of_limits], limits.packed(), *data[self.place_of_limits + 1 :]]

    @property
    def limits(self) -> Limits:
        return Limits.unpacked(self.frozen[1][self.place_of_limits])

    @functools.cached_property
    def packing(self) -> Packing:
        """The layout of a saved row."""
        frozen, data = self.frozen
        return packing_of(frozen, types_of(data))

    @property
    def size(self) -> int:
        """The number of unknowns, or what stands for it in sizing the stretches of a run with a large state."""
        return max(self.prepared.posed.dim, self.packing.size // _POINTS_IN_A_ROW)

    @functools.cached_property
    def saved_numbers(self) -> int:
        """In the rows at the targets. A flow keeps those of its looser run too."""
        return len(self.targets) * self.packing.size * (1 if self.aim is None else 2)

    @property
    def targets(self) -> np.ndarray:
        """The times to save, and the horizon."""
        if self.times is None:
            return np.array([self.horizon])
        return self.times if self.times[-1] == self.horizon else np.r_[self.times, self.horizon]
