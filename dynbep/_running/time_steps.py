"""A scheme's times, where its time step is a schedule. `skipped` counts the iterations before the run."""

from collections.abc import Iterator

import numpy as np

from .._schedules.schedule import Schedule
from .schedules import check_range

_BLOCK = 100_000
_MOST_STEPS = 1e8


def _blocks(
    h: Schedule, since: float, skipped: float, most: float
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """The iterations before each block, the times after its iterations, and their lengths."""
    done = 0
    while done < most:
        count = min(max(done, 100), _BLOCK, most - done)
        lengths = check_range(h, "h", "positive", skipped + done + np.arange(count))
        if lengths is None:
            raise TypeError(
                "A time step that is a schedule cannot be traced. Give it plain numbers, or a constant h."
            )
        times = since + np.cumsum(lengths)
        yield done, times, lengths
        done, since = done + len(times), times[-1]


def clock_of(h: Schedule, since: float, skipped: float, counts: np.ndarray) -> np.ndarray:
    """For each count of iterations, the time and the length of the last."""
    clock = np.tile([since, 1.0], (len(counts), 1))
    for done, times, lengths in _blocks(h, since, skipped, counts.max()):
        within = (counts > done) & (counts <= done + len(times))
        clock[within] = np.c_[times, lengths][counts[within].astype(int) - done - 1]
    return clock


def steps_until(h: Schedule, since: float, skipped: float, until: float) -> int:
    for done, times, lengths in _blocks(h, since, skipped, _MOST_STEPS):
        if times[-1] >= until:
            return max(1, done + int(np.searchsorted(times - lengths / 2, until)))
    raise ValueError(
        f"The steps h = {h} do not add up to `until` = {until:g} in {_MOST_STEPS:.0e} iterations."
    )
