"""A sweep's members, handed to the workers in batches until each has its trajectory."""

import collections
import concurrent.futures
import contextlib
import math
import os
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._base.budget import Budget, has_ended
from .._base.clock import Clock
from .._running import driver
from .._running.abreast import can_go_abreast
from .._running.conclusion import conclude
from .._running.passes import Passes
from .._running.trajectory import Trajectory
from .alike import concluded_alike
from .batches import Job, Outcomes, Pace, run_batch
from .members import Members

# A batch whose members go in turn has so many by default.
_IN_TURN = 32
# Its results hold at most this many numbers. Beyond that, writing its padding costs more than a call does.
_BATCH_ENTRIES = 400_000
# Fewer members gain nothing from going abreast. With more unknowns between them, they leave the processor's cache.
_LEAST_ABREAST = 16
_MOST_UNKNOWNS_ABREAST = 16_384
# After Ctrl-C, the runs under way get this long to hand over what they have.
_WAIT_SECONDS = 2.0
# A small problem's compiled loop uses one core, so several run at once.
_OWN_THREADS = min(os.cpu_count() or 1, 8)

_Future = concurrent.futures.Future[list[Outcomes] | None]


class _Batch(NamedTuple):
    members: Members
    # The length of its arrays, with the padding.
    size: int
    pace: Pace
    is_abreast: bool = False
    # False if its members have had their first two passes.
    is_new: bool = True

    def job(self) -> Job:
        members = self.members
        run = members.runs[0]
        return Job(
            stepper=run.stepper,
            data=members.data_of(np.minimum(np.arange(self.size), members.number - 1)),
            varying=members.varying,
            size=self.size,
            runs=members.number,
            targets=run.times.targets,
            pace=self.pace,
            is_abreast=self.is_abreast,
            is_checked=self.is_new and run.aim is not None,
        )


@contextlib.contextmanager
def _own_threads() -> Iterator[concurrent.futures.Executor]:
    """Ctrl-C drops the calls that have not begun."""
    pool = concurrent.futures.ThreadPoolExecutor(_OWN_THREADS)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _width_abreast(members: Members, most: int | None) -> int | None:
    """None if they are to go in turn. It is a power of two, so that another number of runs seldom compiles again."""
    stepper = members.runs[0].stepper
    fitting = 2 ** math.floor(math.log2(_MOST_UNKNOWNS_ABREAST / len(stepper.start)))
    share = 2 ** math.ceil(math.log2(max(members.number / _OWN_THREADS, _LEAST_ABREAST)))
    width = min(fitting, share, most or share)
    if min(width, members.number) >= _LEAST_ABREAST:
        with contextlib.suppress(Exception):  # a user's code may not take `jax.vmap`, or may fail in turn too
            return width if can_go_abreast(stepper, members.varying) else None
    return None


class Dispatch:
    """`results` has each member's trajectory, or the error that it raised, at its position."""

    def __init__(self, batch_size: int | None) -> None:
        self.results: dict[int, Trajectory | BaseException] = {}
        self._batch_size = batch_size
        self._clock = Clock()
        self._waiting = collections.deque[_Batch]()
        self._jobs: dict[_Future, _Batch] = {}
        # Those of the members that have begun, and need a further pass.
        self._passes: dict[int, Passes] = {}

    def run(self, groups: Iterable[Members], executor: concurrent.futures.Executor | None) -> None:
        """Ctrl-C keeps the runs that are done."""
        # With few jobs handed out at once, a run's further passes come before runs that have not begun.
        most_jobs = 4 * _OWN_THREADS if executor is None else np.inf
        with _own_threads() if executor is None else contextlib.nullcontext(executor) as pool:
            try:
                for members in groups:
                    self._enqueue(members, _width_abreast(members, self._batch_size))
                while self._jobs or self._waiting:
                    while self._waiting and len(self._jobs) < most_jobs:
                        batch = self._waiting.popleft()
                        self._jobs[pool.submit(run_batch, batch.job())] = batch
                    future = next((each for each in self._jobs if each.done()), next(iter(self._jobs)))
                    if has_ended(future):
                        self._take(future)
            except KeyboardInterrupt:
                self._keep_what_is_done()
                raise

    def _enqueue(self, members: Members, width: int | None) -> None:
        """Abreast in batches of this `width`, or else in turn."""
        run = members.runs[0]
        n = run.stepper.size
        fitting = _BATCH_ENTRIES // (2 * len(run.times.targets) * n)
        size = width or int(np.clip(fitting, 1, self._batch_size or _IN_TURN))
        pace = Pace(n, self._clock)
        for k in range(0, members.number, size):
            self._waiting.append(_Batch(members.part(slice(k, k + size)), size, pace, width is not None))

    def _take(self, future: _Future) -> None:
        batch = self._jobs[future]
        members = batch.members
        try:
            if (found := future.result()) is None:
                self._enqueue(members, None)
            elif len(left := self._collect(batch, found)):
                self._waiting.appendleft(self._going_on(batch, left))
        except Exception as error:  # a user's code can fail in any way, and one run breaks a whole call
            if batch.is_abreast:
                self._enqueue(members, None)
            elif members.number == 1:
                self.results[members.positions[0]] = error
            else:
                self._waiting.extend(
                    self._going_on(batch, each) for each in self._unfinished(members)[:, None]
                )
        del self._jobs[future]

    def _unfinished(self, members: Members) -> np.ndarray:
        return np.flatnonzero([each not in self.results for each in members.positions.tolist()])

    def _going_on(self, batch: _Batch, which: np.ndarray) -> _Batch:
        """With these members, which have all begun, or none of which has."""
        members = batch.members.part(which)
        if members.positions[0] not in self._passes:
            return batch._replace(members=members)
        each = zip(*(self._passes[position].data for position in members.positions), strict=True)
        data = [np.stack(own) if flag else own[0] for own, flag in zip(each, members.varying, strict=True)]
        return batch._replace(members=members._replace(data=data), is_new=False)

    def _collect(self, batch: _Batch, found: list[Outcomes]) -> np.ndarray:
        """Those that need a further pass."""
        members = batch.members
        if batch.is_new:
            self.results.update(concluded_alike(members, found))
        for k in self._unfinished(members).tolist():
            position = int(members.positions[k])
            passes = self._passes.pop(position, None) or Passes(members.own_run(k))
            for each in found:
                outcome = each.of(k, passes.run.posed.dim, len(passes.run.times.targets))
                if outcome is not None and not passes.is_over:
                    passes.take(outcome)
            if passes.is_over:
                self.results[position] = driver.remake_and_conclude(passes)
            elif passes.outcome is not None:
                self._passes[position] = passes
        return self._unfinished(members)

    def _keep_what_is_done(self) -> None:
        self._clock.interrupt()
        grace = Budget(_WAIT_SECONDS)
        for future in [each for each in self._jobs if not each.cancel()]:
            with contextlib.suppress(Exception, KeyboardInterrupt):
                self._collect(self._jobs[future], future.result(max(grace.left, 0.0)) or [])
        for position, passes in self._passes.items():  # its path is there, but not yet its error
            passes.interrupt()
            self.results.setdefault(position, conclude(passes))
