"""The looser pass of a flow on a second core, while the flow's own pass runs. It saves time, and changes no result."""

import concurrent.futures
import os
from typing import Self

import numpy as np

from .._base.arrays import Scalar
from .._base.budget import result_of
from .._base.clock import Clock
from .._jax.entry import with_own_settings
from .._jax.tiers import in_worker
from . import accuracy
from .flow_stepper import FlowStepper
from .limits import Limits
from .passes import Passes
from .reports import Outcome, Summary
from .run import Run
from .stretches import Stretches, has_numpy_code

_CORES = os.cpu_count() or 1
# Its threads start at the first need, and stay, since starting one takes as long as a small run's steps.
_WORKERS = concurrent.futures.ThreadPoolExecutor(_CORES, thread_name_prefix="dynbep")


def _may_go_ahead(run: Run) -> bool:
    """Its times must be known beforehand. And a user's NumPy code is not called from two threads at once."""
    return (
        run.aim is not None
        and run.times.saved is not None
        and run.stepper.stop is None
        and _CORES > 1
        and not has_numpy_code(run.stepper.frozen)
    )


class CheckAhead:
    """It guesses that the flow's own pass will get through. Leaving its `with` block ends it."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._outcome: concurrent.futures.Future[Outcome] | None = None
        self._clock = Clock()
        # The attempts that the check is allowed, once the flow's own are known.
        self._budget: Scalar = np.inf

    def begin(self) -> None:
        """Call it once the code is compiled, or both threads would compile it."""
        if self._outcome is None and _may_go_ahead(self._run):
            self._outcome = _WORKERS.submit(self._check)

    @with_own_settings
    @in_worker()
    def _check(self) -> Outcome:
        stepper = self._run.stepper
        assert isinstance(stepper, FlowStepper)
        looser = accuracy.looser(Limits.unpacked(stepper.limits), np.inf)
        data = stepper.with_limits(stepper.data, looser.packed())
        return Stretches(stepper, data, self._run.times.targets).run(self._watch)

    def _watch(self, summary: Summary, _: np.ndarray | None) -> None:
        if summary.attempts >= self._budget:
            self._clock.interrupt()
        self._clock.tick()

    def hand_to(self, passes: Passes) -> None:
        """If it is the very check that they have ordered."""
        if self._outcome is None or not np.array_equal(passes.targets, self._run.times.targets):  # type: ignore[arg-type]
            return
        if self._outcome.cancel():  # it has not begun, as other runs keep the workers busy
            return
        self._budget = passes.limits.max_steps
        outcome = result_of(self._outcome)
        if outcome.report.summary.attempts < self._budget:
            passes.take(outcome)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._clock.interrupt()
        if self._outcome is not None and not self._outcome.cancel():
            self._outcome.exception()  # waits for its stretch to end
