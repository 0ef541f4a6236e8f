"""Which points of a run to keep, and how much of each."""

import functools

import numpy as np

from .._base.arguments import as_array, as_count, as_plain
from .._base.arrays import ArrayLike
from .._base.memory import require_memory
from .._method.bound import BoundMethod
from .layout import FIRST_SAVED, Keeps

# The velocities of a method of first order serve `measure` alone, and may take this many numbers.
_MOST_VELOCITIES = 1_000_000
# A scheme's memory may be a matrix. Beyond this many numbers, which are 800 MB, it is left out.
MOST_OF_MEMORY = 100_000_000


def keeps_for(bound: BoundMethod, rows: float) -> Keeps:
    return Keeps(velocity=len(bound.start) * rows <= _MOST_VELOCITIES and not bound.is_transformed)


def require_room(rows: float, numbers: int) -> None:
    """For that many rows, each of which saves that many numbers of the method's."""
    what = f"The {rows:,.0f} points that `save` asks for, of {numbers:,} numbers each,"
    require_memory(rows * (FIRST_SAVED + numbers), what, "Lower `save`.")


def times_to_save(
    save: ArrayLike, horizon: float, n: int, whole: bool, first: float = 0.0
) -> np.ndarray | None:
    """The times, or None for every step, for n unknowns. `whole` says that they count iterations."""
    if isinstance(save, str):
        if save != "all":
            raise ValueError(f'`save` must be a count, an array or "all", but is {save!r}.')
        return None
    if np.ndim(as_plain(save, "save")) == 0:
        count = as_count(save, "save")
        require_room(min(count, horizon + 1) if whole else count, n)
        times = _log_spaced(count, horizon - first, whole)
        return np.unique(np.r_[first + times[:-1], horizon]) if first else times
    times = np.asarray(as_array(save, "save", (1,)))
    last = (
        f"`steps` = {horizon:g}, since it counts a scheme's iterations" if whole else f"`until` = {horizon:g}"
    )
    if times[0] < first or times[-1] > horizon * (1 + 1e-12) or (np.diff(times) <= 0).any():
        raise ValueError(f"`save` must increase, and stay between {first:g} and {last}.")
    if whole and (times != np.round(times)).any():
        raise ValueError("`save` counts iterations, so it must hold whole numbers.")
    return np.minimum(times, horizon)


@functools.lru_cache(maxsize=32)
def _log_spaced(count: int, horizon: float, whole: bool) -> np.ndarray:
    if count == 1:
        return np.array([horizon])
    if whole and count > horizon:
        return np.arange(horizon + 1)
    first = 1.0 if whole else min(1e-2, horizon / 1e3)
    times = np.r_[0.0, np.geomspace(horizon, first, count - 1)[::-1]]
    if whole:  # early points would round to the same iteration
        times = np.maximum.accumulate(np.round(times) - np.arange(count)) + np.arange(count)
    return times
