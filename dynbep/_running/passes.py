"""The passes that one run takes: a flow's own, the looser one that checks it, and any tighter ones after those."""

from typing import NamedTuple, cast

import numpy as np

from .._base.arrays import Array, Scalar
from .._base.outcomes import Status
from . import accuracy
from .flow_stepper import FlowStepper
from .hidden_growth import with_hidden_growth
from .layout import TIME, points_of
from .limits import Limits
from .reports import RUNNING, STATUSES, Outcome, Summary, code_of
from .run import Run


class Check(NamedTuple):
    """What is known of a path's error."""

    # The looser run at the same times. A row that it did not reach is NaN.
    looser_rows: Array
    # The factor by which the tolerances of the steps were lowered.
    tightening: Scalar


def _at_times(rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    if len(rows) == len(times) and (rows[:, TIME] == times).all():
        return rows
    places = np.minimum(np.searchsorted(rows[:, TIME], times), len(rows) - 1)
    return np.where((rows[places, TIME] == times)[:, None], rows[places], np.nan)


class Passes:
    """Until `is_over`, step `data` to the `targets`, and give the result to `take`. `outcome` is the best so far.

    A scheme has one pass. A flow's first is followed by a looser one, and judged by their difference. If it is not
    accurate, a tighter pass follows, which the one before it checks if their times agree, and else a new looser one.
    """

    def __init__(self, run: Run) -> None:
        self.run = run
        self.data = run.stepper.data
        # None stands for those of the run.
        self.targets: np.ndarray | None = None
        self.is_over = False
        self.outcome: Outcome | None = None
        self.check: Check | None = None
        self.stop_doubt = 0.0
        # Of an inaccurate path, the last saved time up to which it is accurate.
        self.accurate_until = run.times.first
        # False if they began as Python.
        self.is_compiled = True
        # A status that overrules the outcome's own.
        self._verdict: Status | None = None
        self._is_checking = False
        self._excesses: tuple[Scalar, Scalar] = accuracy.NO_EXCESSES
        if isinstance(run.stepper, FlowStepper):
            # The limits that the user gave, those of `outcome`, and those of the next pass.
            self._asked = self._best = self.limits = Limits.unpacked(run.stepper.limits)

    @property
    def summary(self) -> Summary:
        assert self.outcome is not None
        return self.outcome.report.summary

    @property
    def status(self) -> Status:
        summary = self.summary
        status = Status.COMPLETED if summary.code == RUNNING else STATUSES[int(summary.code)]
        # A scheme looks one step ahead, and that step was not asked for.
        has_arrived = summary.t >= self.run.times.horizon and not status.ok
        return self._verdict or (Status.COMPLETED if has_arrived else status)

    def _plan_pass(self, limits: Limits, targets: np.ndarray | None = None) -> None:
        self.limits = limits
        self._is_checking = targets is not None
        self.targets = targets
        assert isinstance(self.run.stepper, FlowStepper)
        self.data = self.run.stepper.with_limits(self.data, limits.packed())

    def interrupt(self) -> None:
        self._verdict = Status.INTERRUPTED
        self.is_over = True

    def take(self, outcome: Outcome) -> None:
        if self.outcome is None:
            self.outcome = outcome
            summary = outcome.report.summary
            has_path = self.run.aim is not None and summary.steps > 0
            self.is_over = bool(not has_path or summary.code == code_of(Status.INTERRUPTED))
            if not self.is_over:
                self._plan_check()
        elif outcome.report.summary.code == code_of(Status.INTERRUPTED):
            self.interrupt()
        elif self._is_checking:
            self._judge(outcome)
        else:
            self._take_tighter(outcome)

    def _has_succeeded(self, outcome: Outcome) -> bool:
        summary = outcome.report.summary
        return bool(summary.t >= self.run.times.horizon) or summary.code in (RUNNING, code_of(Status.STOPPED))

    def _plan_check(self) -> None:
        assert self.outcome is not None
        limits = accuracy.looser(self._best, self.summary.attempts)
        self._plan_pass(limits, self.outcome.all_rows[:, TIME])

    def _take_tighter(self, outcome: Outcome) -> None:
        if not self._has_succeeded(outcome):
            self.is_over = True
            return
        before = self.outcome
        assert before is not None
        self.outcome = outcome
        self._best = self.limits
        self.check = None
        if np.array_equal(before.all_rows[:, TIME], outcome.all_rows[:, TIME]):
            self._judge(before)
        else:
            self._plan_check()

    def _judge(self, looser: Outcome) -> None:
        aim = self.run.aim
        assert self.outcome is not None and aim is not None
        rows = self.outcome.all_rows
        looser_rows = _at_times(looser.all_rows, rows[:, TIME])
        has_succeeded = self._has_succeeded(self.outcome)
        if has_succeeded:
            looser_rows = with_hidden_growth(
                cast(FlowStepper, self.run.stepper), self._best, rows, looser_rows
            )
        self.check = Check(
            looser_rows=looser_rows, tightening=round(float(self._asked.rtol / self._best.rtol))
        )
        self.is_over = True
        if not has_succeeded:
            return
        n = len(self.outcome.report.peak)
        differences = accuracy.differences_of(points_of(rows, n), points_of(looser_rows, n))
        judgement = accuracy.judge(
            aim, self._best, self.outcome.report, looser.report.summary, differences, self._excesses
        )
        self._excesses = judgement.excesses
        self.stop_doubt = float(judgement.stop_doubt)
        self._verdict = None if judgement.is_accurate else Status.INACCURATE
        if not judgement.is_accurate:
            is_near = np.abs(points_of(looser_rows - rows, n)) <= judgement.tolerated
            first_off = is_near.all(axis=1).argmin()
            self.accurate_until = rows[first_off - 1, TIME] if first_off else self.run.times.first
        if judgement.tries_again:
            self.is_over = False
            self._plan_pass(
                accuracy.tighter(self._best, self.outcome.report, judgement, self._asked.max_steps)
            )
