"""The trajectories of those runs of a batch that have simply completed, made all at once."""

import itertools
from typing import cast

import numpy as np

from .._running import accuracy
from .._running.conclusion import conclude_alike, has_nothing_to_tell
from .._running.flow_stepper import FlowStepper
from .._running.hidden_growth import grows_unseen
from .._running.layout import points_of
from .._running.passes import Check, Passes
from .._running.reports import RUNNING, Outcome, Report
from .._running.run import Run
from .._running.trajectory import Trajectory
from .batches import Outcomes
from .members import Members


def _stacked(outcomes: Outcomes, which: slice | np.ndarray, run: Run) -> Outcome:
    report = Report.unpacked(outcomes.reports[which], run.posed.dim)
    rows = outcomes.rows[which, : len(run.times.targets)]
    return Outcome(rows=rows, reached=None, report=report, events=np.zeros((len(rows), 0)))


def _are_plain(run: Run, passes: list[Outcomes], span: slice, starts: np.ndarray) -> np.ndarray:
    """For each, whether its passes reached the horizon with no event, and call for nothing further."""
    stacks = [_stacked(each, span, run) for each in passes]
    summary = stacks[0].report.summary
    is_plain = np.equal(summary.events, 0) & ((summary.slope > 0) == np.any(summary.slope))
    for outcomes, stack in zip(passes, stacks, strict=True):
        is_plain &= stack.report.rows_saved == len(run.times.targets)
        is_plain &= stack.report.summary.code == RUNNING
        is_plain[[k - span.start for k in outcomes.apart if span.start <= k < span.stop]] = False
    if run.aim is not None and is_plain.any():
        own, looser = stacks
        limits = Passes(run).limits
        # A run that has failed may hold any numbers, so another stands in for it.
        sound = (
            slice(None) if is_plain.all() else np.where(is_plain, np.arange(len(starts)), is_plain.argmax())
        )
        stepper = cast(FlowStepper, run.stepper)
        is_plain &= ~grows_unseen(stepper, limits, starts[sound], own.rows[sound])
        with np.errstate(all="ignore"):
            differences = accuracy.differences_of(*(points_of(each.rows, run.posed.dim) for each in stacks))
            judgement = accuracy.judge(
                run.aim, limits, own.report, looser.report.summary, differences, accuracy.NO_EXCESSES
            )
        is_plain &= judgement.is_accurate & ~judgement.tries_again & (judgement.stop_doubt == 0)
    return is_plain & has_nothing_to_tell(run, np.max(summary.slope, where=is_plain, initial=0.0))


def concluded_alike(members: Members, passes: list[Outcomes]) -> dict[int, Trajectory]:
    """By their positions, from the first pass and the looser one. The others are left to `Passes`, one by one."""
    found: dict[int, Trajectory] = {}
    if any(len(each.apart) == members.number for each in passes):
        return found
    end = 0
    for _, same in itertools.groupby(members.runs, id):
        run, *others = same
        span = slice(end, end := end + 1 + len(others))
        if not others or len(passes) < 1 + (run.aim is not None):
            continue
        chosen = span.start + np.flatnonzero(_are_plain(run, passes, span, members.starts[span]))
        if not len(chosen):
            continue
        first = Passes(run)
        for each in passes:
            first.take(each.of(chosen[0], run.posed.dim, len(run.times.targets)))  # type: ignore[arg-type]
        which = span if len(chosen) > len(others) else chosen  # a slice copies nothing
        own, *looser = (_stacked(each, which, run) for each in passes)
        check = Check(looser_rows=looser[0].rows, tightening=1) if looser else None
        runs = conclude_alike(first, own, check, members.starts[which], members.seeds[which])
        found.update(zip(members.positions[which].tolist(), runs, strict=True))
    return found
