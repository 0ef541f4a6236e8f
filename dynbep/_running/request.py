"""A checked request for a run, which is all that the driver needs."""

import dataclasses
from typing import Any, Literal

import numpy as np

from .layout import Packing
from .loops import packing_of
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
    # A flow's `atol`, if it was guessed from the problem.
    default_atol: Any = None
    # The layout of a saved row.
    packing: Packing

    @classmethod
    def of(cls, stepper: Stepper, **fields: Any) -> "Request":
        return cls(stepper=stepper, packing=packing_of(stepper), **fields)

    @property
    def size(self) -> int:
        """The number of unknowns, or what stands for it in sizing the stretches of a run with a large state."""
        return max(self.prepared.posed.dim, self.packing.size // _POINTS_IN_A_ROW)

    @property
    def targets(self) -> np.ndarray:
        """The times to save, and the horizon."""
        if self.times is None:
            return np.array([self.horizon])
        return self.times if self.times[-1] == self.horizon else np.r_[self.times, self.horizon]
