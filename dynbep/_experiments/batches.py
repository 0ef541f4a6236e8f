"""Runs of one shape in few compiled calls, none so long that Ctrl-C goes unheard."""

import threading
import time
from typing import Any

import numpy as np

from .._numerics import host_factors
from .._running import driver
from .._running import stepper as loops
from .._running.driver import Outcome
from .._running.stepper import RUNNING, Stepper, Summary


class Pace:
    """What a group's workers share: the signal to stop, and how many attempts fit in one call."""

    def __init__(self, n: int, stop: threading.Event) -> None:
        self.n = n
        self.stop = stop
        self.attempts = 2 * driver.first_budget(n)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unshared, (self.n,)  # another process hears Ctrl-C by itself

    def watch(self, _: float = 0.0) -> None:
        if self.stop.is_set():
            raise KeyboardInterrupt


def _unshared(n: int) -> Pace:
    return Pace(n, threading.Event())


@host_factors.kept()
def run_batch(
    stepper: Stepper,
    varying: tuple[bool, ...],
    data: list[Any],
    size: int,
    count: int,
    targets: np.ndarray,
    pace: Pace,
) -> list[Outcome | None]:
    """The first `count` of `size` members. One that does not fit in a call goes through the driver, chunk by chunk."""
    frozen = loops.freeze(stepper)[0]
    outcomes = dict[int, Outcome]()
    pending = list(range(count))
    together = count
    while pending and not pace.stop.is_set():
        active = pending[:together]
        allowed = pace.attempts
        plans = np.tile(
            driver.make_plan(max(allowed // len(active), 1), targets, len(targets) + 1), (size, 1)
        )
        plans[np.setdiff1d(np.arange(size), active), 1] = 0
        began = time.perf_counter()
        rows, reports = map(np.asarray, loops.batch((frozen, varying), data, plans))
        summaries = Summary(*reports[active, 1 : 1 + driver.SUMMARY].T)
        spent = float(np.sum(summaries.steps + summaries.rejected_steps))
        pace.attempts = max(
            allowed, spent * min(100.0, 2 * driver.CHUNK_SECONDS / (time.perf_counter() - began))
        )
        for k, code in zip(active, summaries.code, strict=True):
            if (done := int(reports[k, 0])) == len(targets) or code != RUNNING:
                reached = rows[k, done] if done < len(targets) else None
                outcomes[k] = rows[k, :done].copy(), reached, reports[k, 1:]
        if any(k not in outcomes for k in active) and pace.attempts < 2 * allowed:
            if len(active) == 1:
                own = [leaf[active[0]] if flag else leaf for leaf, flag in zip(data, varying, strict=True)]
                outcomes[active[0]] = driver.in_chunks(frozen, own, targets, pace.n, pace.watch)
            together = max(len(active) // 4, 1)
        pending = [k for k in pending if k not in outcomes]
    return [outcomes.get(k) for k in range(count)]
