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

    def packed(self, capacity: int) -> np.ndarray:
        """With room for `capacity` rows. That is part of the compiled shape, and further targets wait."""
        targets = self.targets[:capacity]
        numbers = np.full(4 + capacity, np.inf)
        numbers[:4] = self.attempts, min(self.rows, capacity), self.saves_each_step, self.is_first
        numbers[4 : 4 + len(targets)] = targets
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
    # The largest size that each unknown of a flow has had.
    peak: Array

    def packed(self) -> Array:
        head = jnp.array([self.rows_saved, *self.summary], dtype=float)
        return jnp.concatenate([head, self.average, self.peak])

    @classmethod
    def unpacked(cls, numbers: Array) -> "Report":
        end = 1 + len(Summary._fields)
        head = numbers[:end].tolist() if isinstance(numbers, np.ndarray) else list(numbers[:end])
        average, peak = numbers[end:].reshape(2, -1)
        return cls(rows_saved=head[0], summary=Summary(*head[1:]), average=average, peak=peak)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Outcome:
    """Of one pass: its rows, and the report of its last stretch."""

    rows: np.ndarray
    # The row of the point reached, unless that is the last of `rows`.
    reached: np.ndarray | None
    report: Report

    @functools.cached_property
    def all_rows(self) -> np.ndarray:
        """A run that ended early gets the point reached as its last row."""
        last_time = self.rows[-1, TIME] if len(self.rows) else -np.inf
        if self.reached is None or last_time >= self.report.summary.t:
            return self.rows
        return np.concatenate([self.rows, self.reached[None]])
