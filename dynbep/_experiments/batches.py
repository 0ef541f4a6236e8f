"""A worker's job: runs of one shape in few compiled calls, none so long that Ctrl-C goes unheard."""

from typing import NamedTuple

import numpy as np

from .._base.clock import Clock
from .._base.outcomes import Status
from .._jax.entry import with_own_settings
from .._jax.frozen import Data
from .._jax.tiers import in_worker
from .._linalg import host_factors
from .._running import accuracy, loops, stretches
from .._running.abreast import abreast
from .._running.flow_stepper import FlowStepper
from .._running.layout import points_of
from .._running.limits import Limits
from .._running.reports import RUNNING, Outcome, Plan, Report, code_of
from .._running.stepper import Stepper
from .members import chosen_data

# The attempts of one call are at most this many times those that the last one used.
_MOST_GROWTH = 100.0


class Pace:
    """What a group's workers share: the sweep's clock, and how many attempts fit in one call."""

    def __init__(self, n: int, clock: Clock | None = None) -> None:
        self.n = n
        self.clock = clock or Clock()
        self.attempts = 2 * stretches.first_attempts(n)

    def __reduce__(self) -> tuple[object, ...]:
        return Pace, (self.n,)  # another process hears Ctrl-C by itself

    def learn(self, attempts: float, seconds: float) -> None:
        growth = min(_MOST_GROWTH, 2 * stretches.STRETCH_SECONDS / seconds)
        self.attempts = max(self.attempts, attempts * growth)


class Job(NamedTuple):
    """The first `runs` of `size` runs like the `stepper`. The others pad it, so that it needs no new compilation."""

    stepper: Stepper
    # The `varying` arrays have an entry for each.
    data: Data
    varying: tuple[bool, ...]
    size: int
    runs: int
    targets: np.ndarray
    pace: Pace
    is_abreast: bool
    # Whether the looser pass is to follow.
    is_checked: bool

    def hear_ctrl_c(self, *_: object) -> None:
        self.pace.clock.tick()


class Outcomes(NamedTuple):
    """Those of one pass, with a leading axis for the runs."""

    rows: np.ndarray
    reports: np.ndarray
    # The runs that these two say nothing of, with an outcome of their own. None stands for one that Ctrl-C cut off.
    apart: dict[int, Outcome | None]

    def of(self, k: int, n: int, wanted: int) -> Outcome | None:
        """For n unknowns, and so many targets."""
        if k in self.apart:
            return self.apart[k]
        report = Report.unpacked(self.reports[k], n)
        done = int(report.rows_saved)
        reached = self.rows[k, done] if done < wanted else None
        return Outcome(rows=self.rows[k, :done], reached=reached, report=report, events=report.events_from(0))


def _plans(active: np.ndarray, size: int, attempts: float, targets: np.ndarray) -> np.ndarray:
    """The active members share the attempts, and the others do nothing."""
    capacity = len(targets) + 1  # the last row is for the point reached
    plan = Plan(
        attempts=max(attempts // len(active), 1), rows=len(targets), saves_each_step=False, targets=targets
    )
    plans = np.tile(plan._replace(rows=0).packed(capacity), (size, 1))
    plans[active] = plan.packed(capacity)
    return plans


def _in_turn(job: Job) -> Outcomes:
    """One after another within a call. One that does not fit in a call is run in stretches."""
    stepper, pace = job.stepper, job.pace
    found = Outcomes(rows=np.zeros(0), reports=np.zeros(0), apart=dict.fromkeys(range(job.runs)))
    pending = np.arange(job.runs)
    together = job.runs
    while len(pending) and not pace.clock.is_interrupted:
        active = pending[:together]
        allowed = pace.attempts
        clock = Clock()
        plans = _plans(active, job.size, allowed, job.targets)
        with stretches.threads_for(stepper):
            rows, packed = map(np.asarray, loops.batch((stepper.frozen, job.varying), job.data, plans))
        report = Report.unpacked(packed[active], len(stepper.start))
        pace.learn(float(np.sum(report.summary.attempts)), clock.spent)
        if len(found.rows):
            found.rows[active], found.reports[active] = rows[active], packed[active]
        else:
            found = found._replace(rows=rows[: job.runs].copy(), reports=packed[: job.runs].copy())
        # It has only used up its attempts, or has had more events than one call keeps.
        is_open = (report.rows_saved < len(job.targets)) & (report.summary.code == RUNNING)
        is_open |= report.summary.events > report.further.shape[1]
        for k in active[~is_open]:
            del found.apart[k]

        # If the next call cannot be much longer, it must have fewer members.
        if np.any(is_open) and pace.attempts < 2 * allowed:
            if len(active) == 1:
                k = active[0]
                own = chosen_data(job.data, job.varying, k)
                found.apart[k] = stretches.Stretches(stepper, own, job.targets).run(job.hear_ctrl_c)
            together = max(len(active) // 4, 1)
        pending = np.array([k for k, outcome in found.apart.items() if outcome is None], int)
    return found


def _at_once(job: Job) -> Outcomes | None:
    """None if one of them fails."""
    whole = abreast(job.stepper, job.varying, job.data, job.size)
    outcome = stretches.Stretches(whole, whole.data, job.targets).run(job.hear_ctrl_c)
    code = outcome.report.summary.code
    if code not in (RUNNING, code_of(Status.INTERRUPTED)):
        return None
    rows = outcome.rows if outcome.reached is None else np.vstack([outcome.rows, outcome.reached])
    rows = np.reshape(points_of(rows, whole.packing.size), (len(rows), job.size, -1))
    reports = np.array(outcome.report.further).reshape(job.size, -1)[: job.runs]
    report = Report.unpacked(reports, len(whole.start))
    report.rows_saved[:], report.summary.code[:] = len(outcome.rows), code  # type: ignore[index]
    return Outcomes(rows=rows.swapaxes(0, 1)[: job.runs], reports=reports, apart={})


def _looser(job: Job, first: Outcomes) -> Job:
    stepper = job.stepper
    assert isinstance(stepper, FlowStepper)
    limits = np.array(job.data[stepper.place_of_limits])
    attempts = np.array(Report.unpacked(first.reports, len(stepper.start)).summary.attempts)
    for k, outcome in first.apart.items():
        attempts[k] = 0 if outcome is None else outcome.report.summary.attempts
    for k, each in enumerate(attempts):
        limits[k] = accuracy.looser(Limits.unpacked(limits[k]), each).packed()
    return job._replace(data=stepper.with_limits(job.data, limits))


@with_own_settings
@in_worker()
@host_factors.kept()
def run_batch(job: Job) -> list[Outcomes] | None:
    """Those of each pass. None says that the runs must go in turn, and not abreast."""
    if job.is_abreast:
        return None if (found := _at_once(job)) is None else [found]
    first = _in_turn(job)
    if not job.is_checked or job.pace.clock.is_interrupted:
        return [first]
    return [first, _in_turn(_looser(job, first))]
