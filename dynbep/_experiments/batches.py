"""Runs of one shape in few compiled calls, none so long that Ctrl-C goes unheard."""

import numpy as np

from .._base.clock import Clock
from .._jax.entry import with_own_settings
from .._jax.frozen import Data
from .._jax.tiers import in_worker
from .._linalg import host_factors
from .._running import loops, stretches
from .._running.reports import RUNNING, Outcome, Plan, Report
from .._running.stepper import Stepper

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


def _plans(active: list[int], size: int, attempts: float, targets: np.ndarray) -> np.ndarray:
    """The active members share the attempts, and the others do nothing."""
    capacity = len(targets) + 1  # the last row is for the point reached
    plan = Plan(
        attempts=max(attempts // len(active), 1), rows=len(targets), saves_each_step=False, targets=targets
    )
    plans = np.tile(plan._replace(rows=0).packed(capacity), (size, 1))
    plans[active] = plan.packed(capacity)
    return plans


def _outcome(rows: np.ndarray, report: Report, wanted: int) -> Outcome | None:
    """None if the run has only used up its attempts, or has had more events than one call keeps."""
    done = int(report.rows_saved)
    if (done < wanted and report.summary.code == RUNNING) or report.summary.events > len(report.event_times):
        return None
    reached = rows[done] if done < wanted else None
    return Outcome(rows=rows[:done].copy(), reached=reached, report=report, events=report.events_from(0))


@with_own_settings
@in_worker()
@host_factors.kept()
def run_batch(
    stepper: Stepper,
    varying: tuple[bool, ...],
    data: Data,
    size: int,
    count: int,
    targets: np.ndarray,
    pace: Pace,
) -> list[Outcome | None]:
    """The first `count` of `size` members. One that does not fit in a call is run in stretches."""
    frozen = stepper.frozen
    outcomes: list[Outcome | None] = [None] * count
    pending = list(range(count))
    together = count
    while pending and not pace.clock.is_interrupted:
        active = pending[:together]
        allowed = pace.attempts
        clock = Clock()
        plans = _plans(active, size, allowed, targets)
        with stretches.threads_for(stepper):
            rows, packed = map(np.asarray, loops.batch((frozen, varying), data, plans))
        reports = {k: Report.unpacked(packed[k], len(stepper.start)) for k in active}
        used = sum(each.summary.attempts for each in reports.values())
        pace.learn(float(used), clock.spent)
        for k, report in reports.items():
            outcomes[k] = _outcome(rows[k], report, len(targets))

        # If the next call cannot be much longer, it must have fewer members.
        if any(outcomes[k] is None for k in active) and pace.attempts < 2 * allowed:
            if len(active) == 1:
                own = [leaf[active[0]] if flag else leaf for leaf, flag in zip(data, varying, strict=True)]
                alone = stretches.Stretches(stepper, own, targets)
                outcomes[active[0]] = alone.run(lambda *_: pace.clock.tick())
            together = max(len(active) // 4, 1)
        pending = [k for k in pending if outcomes[k] is None]
    return outcomes
