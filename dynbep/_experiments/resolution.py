"""Which values of a quantity a flow's run has resolved: those that its looser run shows too."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._running.trajectory import Trajectory

# A value is resolved if the two runs differ by less than this share of it. A looser run that has damped it to
# nothing differs by all of it, so the share must be well below 1.
_AGREEMENT = 0.5
_FIRST_ROWS = 10


class AtMost(float):
    """An upper bound, in the place of a value that is not resolved."""

    def __format__(self, style: str) -> str:
        return f"<{float(self):.1e}" if style else str(self)


class Measured(NamedTuple):
    values: np.ndarray
    # For each row, the level below which the run cannot see the quantity, or 0 where it does see it.
    levels: np.ndarray

    @classmethod
    def of(cls, run: Trajectory, quantity: Callable[[Trajectory], np.ndarray]) -> "Measured":
        values = quantity(run)
        if run._looser is None:
            return cls(values=values, levels=np.zeros(len(values)))
        return cls(values=values, levels=_levels(values, quantity(dataclasses.replace(run, **run._looser))))

    @classmethod
    def of_points(cls, run: Trajectory, quantity: Callable[[np.ndarray], np.ndarray]) -> "Measured":
        """For a quantity of x alone. It gets each point beside the looser run's, so that the two can share work."""
        x = np.asarray(run._flat().x)
        if run._looser is None:
            return cls(values=quantity(x), levels=np.zeros(len(x)))
        pairs = np.stack([np.reshape(run._looser["x"], x.shape), x], axis=1)
        looser_values, values = quantity(pairs.reshape(-1, x.shape[1])).reshape(-1, 2).T
        return cls(values=values.copy(), levels=_levels(values, looser_values))

    @classmethod
    def of_function(cls, run: Trajectory, quantity: Callable[[Trajectory], np.ndarray]) -> "Measured":
        """A user's that is lost from the start, as the defect of an identity is, is meant to show the error."""
        values, levels = cls.of(run, quantity)
        first = np.flatnonzero((values != 0) | (levels > 0))[:_FIRST_ROWS]
        is_error = len(first) and levels[first].max() >= np.abs(values[first]).max()
        return cls(values=values, levels=0 * levels if is_error else levels)

    @property
    def resolved(self) -> np.ndarray:
        return np.where(self.levels > 0, np.nan, self.values)

    @property
    def last(self) -> float:
        return AtMost(self.levels[-1]) if self.levels[-1] else float(self.values[-1])


def _levels(values: np.ndarray, looser_values: np.ndarray) -> np.ndarray:
    """Runs that have lost a quantity can agree on it by chance, so a doubt lasts until the quantity exceeds it."""
    with np.errstate(all="ignore"):
        doubts = np.nan_to_num(np.abs(looser_values - values) / _AGREEMENT, posinf=0.0)
    sizes = np.abs(values)
    levels = np.zeros(len(values))
    lost = np.flatnonzero(sizes < doubts)
    for row in range(lost[0], len(values)) if len(lost) else ():
        doubt = max(doubts[row], levels[row - 1] if row else 0.0)
        levels[row] = doubt if sizes[row] < doubt else 0.0
    return levels
