"""The looser pass of a flow on a second core, while the flow's own pass runs. It saves time, and changes no result."""

import concurrent.futures
import os
import threading
from typing import Self

import numpy as np

from .._numerics.arrays import Scalar
from .._numerics.clock import Clock
from .._numerics.entry import with_own_settings
from .._numerics.user_code.callables import callables_in
from . import accuracy
from .passes import Passes
from .reports import Outcome, Summary
from .request import Request
from .stretches import Stretches

_POLL_SECONDS = 0.1


def _may_go_ahead(request: Request) -> bool:
    """Its times must be known beforehand. And a user's NumPy code is not called from two threads at once."""
    stepper = request.stepper
    return (
        request.aim is not None
        and request.times is not None
        and stepper.stop is None
        and (os.cpu_count() or 1) > 1
        and not any(each.runs_on_host for each in callables_in(stepper))
    )


class CheckAhead:
    """It guesses that the flow's own pass will get through. Leaving its `with` block ends it."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._thread: threading.Thread | None = None
        self._outcome: concurrent.futures.Future[Outcome] = concurrent.futures.Future()
        self._clock = Clock()
        # The attempts that the check is allowed, once the flow's own are known.
        self._budget: Scalar = np.inf

    def begin(self) -> None:
        """Call it once the code is compiled, or both threads would compile it."""
        if self._thread is None and _may_go_ahead(self._request):
            self._thread = threading.Thread(target=self._run)
            self._thread.start()

    @with_own_settings
    def _run(self) -> None:
        request = self._request
        data = request.with_limits(request.frozen[1], accuracy.looser(request.limits, np.inf))
        try:
            stretches = Stretches(request.frozen[0], data, request.targets, request.size, request.stepper)
            self._outcome.set_result(stretches.run(self._watch))
        except BaseException as error:
            self._outcome.set_exception(error)

    def _watch(self, summary: Summary) -> None:
        if summary.attempts >= self._budget:
            self._clock.interrupt()
        self._clock.tick()

    def hand_to(self, passes: Passes) -> None:
        """If it is the very check that they have ordered."""
        if self._thread is None or not np.array_equal(passes.targets, self._request.targets):  # type: ignore[arg-type]
            return
        self._budget = accuracy.looser(self._request.limits, passes.summary.attempts).max_steps
        while not concurrent.futures.wait([self._outcome], _POLL_SECONDS).done:  # Ctrl-C is heard between
            pass
        if self._outcome.result().report.summary.attempts < self._budget:
            passes.take(self._outcome.result())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._clock.interrupt()
        if self._thread is not None:
            self._thread.join()
