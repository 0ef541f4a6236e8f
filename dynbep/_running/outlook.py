"""Whether a flow can reach its horizon within `max_steps`, judged early by its pace and by whether it chatters."""

import math

import numpy as np

from .._base.outcomes import Status, warn
from .chatter import field_jumps
from .flow_stepper import FlowStepper
from .limits import Limits
from .reports import Summary
from .run import Run

# The pace is read after these shares of `max_steps`. Sooner, a transient such as a fading rotation could mislead.
_SHARES = (0.05, 0.1)
# After so many attempts, a run is asked whether it chatters.
_PROBES = (5e3, 1e4, 5e4, 1e5)
# A run with fewer steps than this to spend ends soon in any case.
_LONG_FROM = 1e6
# A default horizon is cut to what this share of the steps before the first reading reaches. Tighter passes need room.
_AFFORDABLE = 0.2


class TooFar(Exception):
    """The default horizon is out of reach, and `horizon` is not."""

    def __init__(self, horizon: float) -> None:
        self.horizon = horizon


class Outlook:
    """Give `note` the summary after each stretch, and let one end at each of the `pauses`, which count attempts."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._most = (
            float(Limits.unpacked(run.stepper.limits).max_steps)
            if isinstance(run.stepper, FlowStepper)
            else 0.0
        )
        is_watched = self._most >= _LONG_FROM and run.stepper.stop is None  # which may end it at any time
        self.pauses = [share * self._most // 1 for share in _SHARES] if is_watched else []
        self._readings = self.pauses[:]
        if run.stepper.controls_error:
            self.pauses += [each for each in _PROBES if each < self._most]
        # The summary at the last pause, if the field jumped there.
        self._at_jump: Summary | None = None
        self._has_warned = False
        self._durations: dict[float, float] = {}

    def note(self, summary: Summary, row: np.ndarray | None) -> Status | None:
        """The status with which to end the run, if it is to end."""
        if summary.attempts not in self.pauses or row is None:
            return None
        if self._chatters_for_ever(summary, row):
            return Status.STEP_SIZE_COLLAPSED
        self._read_pace(summary)
        return None

    def _chatters_for_ever(self, summary: Summary, row: np.ndarray) -> bool:
        """A path may be passing a jump by chance, so it must be at one at two pauses in a row."""
        run = self._run
        earlier = self._at_jump
        self._at_jump = summary if field_jumps(run.stepper, run.stepper.data, row) else None
        if earlier is None or self._at_jump is None or earlier.attempts == summary.attempts:
            return False
        pace = (summary.t - earlier.t) / (summary.attempts - earlier.attempts)
        if (
            summary.t + pace * (self._most - summary.attempts) < run.times.horizon
            and run.stepper.stop is None
        ):
            return True
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"The field jumps at t = {summary.t:.3g}, and the path chatters across it. Move the jump to `backward`."
            )
        return False

    def _read_pace(self, summary: Summary) -> None:
        if summary.attempts not in self._readings or summary.attempts in self._durations:
            return
        run = self._run
        self._durations[float(summary.attempts)] = float(summary.t) - run.times.first
        if len(self._durations) < len(self._readings):
            return
        early, late = self._durations.values()
        # The time is taken to grow like a power of the steps, and at least in proportion.
        doublings = math.log2(self._most / self._readings[-1])
        if early <= 0 or late * max(late / early, 2.0) ** doublings >= run.times.horizon - run.times.first:
            return
        horizon = run.times.first + 10 ** math.floor(math.log10(_AFFORDABLE * early))
        if run.times.least_horizon <= horizon:
            raise TooFar(horizon)
        warn(
            f"At its present pace, the run will use all of `max_steps` before t = {run.times.horizon:g}: a tenth of "
            f"them have reached t = {summary.t:.3g}. Stop earlier, or raise `max_steps`."
        )
