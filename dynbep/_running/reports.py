"""What the host and a compiled loop tell each other.

Each array that crosses between the two costs as much as several steps of a small problem. So a record crosses as
one vector, and this file alone knows its layout.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, Flag, Scalar
from .._base.outcomes import Status
from .layout import TIME

# A compiled loop keeps its status as a code: the status's place in this tuple, or RUNNING.
STATUSES = tuple(Status)
RUNNING = -1
# Stands for a residual or a speed that was not measured.
NOT_MEASURED = -1.0


def code_of(status: Status) -> int:
    return STATUSES.index(status)


class Plan(NamedTuple):
    """What one stretch of a run is to do."""

    # The most steps to attempt, and the most rows to save.
    attempts: Scalar
    rows: Scalar
    # Whether to save each step on the way to the first target, and not one row at each target.
    saves_each_step: Flag
    targets: Array
    # Whether it starts the run, and so ignores the carry that it is given.
    is_first: Flag = False

    @staticmethod
    def blank(capacity: int) -> np.ndarray:
        return np.empty(4 + capacity)

    def packed(self, capacity: int) -> np.ndarray:
        """With room for `capacity` rows. That is part of the compiled shape, and further targets wait."""
        targets = self.targets[:capacity]
        numbers = self.blank(capacity)
        numbers[:4] = self.attempts, min(self.rows, capacity), self.saves_each_step, self.is_first
        numbers[4 : 4 + len(targets)] = targets
        numbers[4 + len(targets) :] = np.inf
        return numbers

    @classmethod
    def unpacked(cls, numbers: Array) -> "Plan":
        return cls(
            attempts=numbers[0],
            rows=numbers[1],
            saves_each_step=numbers[2] > 0,
            is_first=numbers[3] > 0,
            targets=numbers[4:],
        )


class Summary(NamedTuple):
    """Where a run stands."""

    t: Scalar
    code: Scalar
    steps: Scalar
    rejected_steps: Scalar
    operator_calls: Scalar
    resolvent_calls: Scalar
    # The steepest slope of a nonlinear lower operator so far.
    slope: Scalar
    residual: Scalar = NOT_MEASURED
    # The speed at the start, where only the first step shows it.
    first_speed: Scalar = NOT_MEASURED
    stop_was_nan: Flag = False
    # The time at which a flow's `stop` fired, or else the time reached.
    stop_time: Scalar = 0.0
    # Of a flow's field.
    evaluations: Scalar = 0.0
    events: Scalar = 0.0
    events_accumulated: Flag = False

    @classmethod
    def of(cls, report: Array) -> "Summary":
        """From a packed `Report`. From a row of them for each of many runs, each field is an array."""
        numbers = report[..., 1 : 1 + len(cls._fields)]
        return cls(
            *(numbers.tolist() if isinstance(numbers, np.ndarray) and numbers.ndim == 1 else numbers.T)
        )

    @property
    def attempts(self) -> Scalar:
        return self.steps + self.rejected_steps

    @property
    def counts(self) -> dict[str, Scalar]:
        return {
            "steps": self.steps,
            "rejected_steps": self.rejected_steps,
            "operator_calls": self.operator_calls,
            "resolvent_calls": self.resolvent_calls,
        }


class Report(NamedTuple):
    """What a stretch has done."""

    rows_saved: Scalar
    summary: Summary
    average: Array
    # The largest size that each unknown of a flow has had, and a scheme's point before the last. The other's is 0.
    peak: Array
    previous: Array
    # The times of a flow's latest events, each at its number modulo their count. For runs abreast, their reports.
    further: Array = np.zeros(0)

    def packed(self) -> Array:
        head = jnp.array([self.rows_saved, *self.summary], dtype=float)
        return jnp.concatenate([head, self.average, self.peak, self.previous, self.further])

    @classmethod
    def unpacked(cls, numbers: Array, n: int) -> "Report":
        """For n unknowns."""
        tail = numbers[..., 1 + len(Summary._fields) :]
        return cls(
            rows_saved=numbers[..., 0],
            summary=Summary.of(numbers),
            average=tail[..., :n],
            peak=tail[..., n : 2 * n],
            previous=tail[..., 2 * n : 3 * n],
            further=tail[..., 3 * n :],
        )

    def events_from(self, number: Scalar) -> np.ndarray:
        """The times of the events since there were so many, which must still be kept."""
        return np.take(self.further, np.arange(int(number), int(self.summary.events)), mode="wrap")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Outcome:
    """Of one pass: its rows, and the report of its last stretch. Of many that ended alike, each has a leading axis."""

    rows: np.ndarray
    # The row of the point reached, unless that is the last of `rows`.
    reached: np.ndarray | None
    report: Report
    events: np.ndarray

    @functools.cached_property
    def all_rows(self) -> np.ndarray:
        """A run that ended early gets the point reached as its last row."""
        if self.reached is None or (len(self.rows) and self.rows[-1, TIME] >= self.report.summary.t):
            return self.rows
        return np.concatenate([self.rows, self.reached[None]])
