"""Whether a flow can reach its horizon within `max_steps`, judged early by its pace."""

import math

from .._base.outcomes import warn
from .flow_stepper import FlowStepper
from .limits import Limits
from .reports import Summary
from .run import Run

# The pace is read after these shares of `max_steps`. Sooner, a transient such as a fading rotation could mislead.
_SHARES = (0.05, 0.1)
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
        self._durations: dict[float, float] = {}

    def note(self, summary: Summary) -> None:
        if summary.attempts not in self.pauses or summary.attempts in self._durations:
            return
        run = self._run
        self._durations[float(summary.attempts)] = float(summary.t) - run.times.first
        if len(self._durations) < len(self.pauses):
            return
        early, late = self._durations.values()
        # The time is taken to grow like a power of the steps, and at least in proportion.
        doublings = math.log2(self._most / self.pauses[-1])
        if early <= 0 or late * max(late / early, 2.0) ** doublings >= run.times.horizon - run.times.first:
            return
        horizon = run.times.first + 10 ** math.floor(math.log10(_AFFORDABLE * early))
        if run.times.least_horizon <= horizon:
            raise TooFar(horizon)
        warn(
            f"At its present pace, the run will use all of `max_steps` before t = {run.times.horizon:g}: a tenth of "
            f"them have reached t = {summary.t:.3g}. Stop earlier, or raise `max_steps`."
        )
