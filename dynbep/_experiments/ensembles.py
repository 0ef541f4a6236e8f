"""Many runs as one curve: their values at common times, and a summary with its band."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import ArrayLike

SUMMARIES = ("mean", "median", "geometric_mean")
# The band's quantiles. Twenty runs can estimate these, and unlike a deviation they suit a logarithmic axis.
BAND = (0.1, 0.9)
# Runs do not drop out at random, so a summary of less than this share would describe the survivors alone.
_QUORUM = 0.5
# A decade to either side, within which the runs have forgotten their noise several times.
_SMOOTHED_OVER = np.log(10)


class Summary(NamedTuple):
    """A row for each time. `center`, `low` and `high` are NaN where too few runs have a value."""

    t: np.ndarray
    center: np.ndarray
    low: np.ndarray
    high: np.ndarray
    # How many runs have a value.
    runs: np.ndarray


def require_summary(summary: object) -> None:
    if not isinstance(summary, str) or summary not in SUMMARIES:
        raise ValueError(
            f"`summary` must be one of {', '.join(map(repr, SUMMARIES))}, but is {summary!r:.60}."
        )


def _common_times(times: list[np.ndarray]) -> np.ndarray:
    """Those of the run that saved most, continued by the others' where they reach further."""
    common, *others = sorted(times, key=len, reverse=True)
    for t in filter(len, others):
        if t[0] < common[0] or t[-1] > common[-1]:
            common = np.r_[t[t < common[0]], common, t[t > common[-1]]]
    return common


def _at(common: np.ndarray, t: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A positive curve is interpolated by its logarithm, since it may fall by decades between two rows."""
    values = np.where(np.isfinite(values), values, np.nan)
    if np.array_equal(t, common[: len(t)]):
        return np.r_[values, np.full(len(common) - len(t), np.nan)]
    if (values <= 0).any():
        return np.interp(common, t, values, left=np.nan, right=np.nan)
    return np.exp(np.interp(common, t, np.log(values), left=np.nan, right=np.nan))


def aligned(times: Sequence[ArrayLike], values: Sequence[ArrayLike]) -> tuple[np.ndarray, np.ndarray]:
    """Common times, and a row of values for each run. It is NaN beyond the run's ends, and where it is not finite."""
    clocks, curves = ([np.asarray(each, dtype=float) for each in given] for given in (times, values))
    if not clocks or len(clocks) != len(curves):
        raise ValueError(
            f"An ensemble needs times and values for one run or more, but has {len(clocks)} and {len(curves)}."
        )
    for number, (t, curve) in enumerate(zip(clocks, curves, strict=True), 1):
        if t.ndim != 1 or t.shape != curve.shape:
            raise ValueError(
                f"Run {number} needs a value for each time, but their shapes are {curve.shape} and {t.shape}."
            )
    common = _common_times(clocks)
    return common, np.array([_at(common, t, curve) for t, curve in zip(clocks, curves, strict=True)])


def summarize(times: Sequence[ArrayLike], values: Sequence[ArrayLike], summary: str) -> Summary:
    """At each time, the summary and the band of the runs that have a value there, if half of them do."""
    require_summary(summary)
    t, table = aligned(times, values)
    if summary == "geometric_mean" and (table < 0).any():
        raise ValueError(
            f'A "geometric_mean" needs values that are not negative, but one is {np.nanmin(table):.3g}. '
            'Take the "mean" or the "median".'
        )
    runs = np.isfinite(table).sum(axis=0)
    known = runs >= _QUORUM * len(table)
    center, low, high = np.full((3, len(t)), np.nan)
    if known.any():
        table = table[:, known]
        with np.errstate(divide="ignore", over="ignore"):
            low[known], high[known] = np.nanquantile(table, BAND, axis=0)
            if summary == "geometric_mean":
                center[known] = np.exp(np.nanmean(np.log(table), axis=0))
            else:
                center[known] = (np.nanmean if summary == "mean" else np.nanmedian)(table, axis=0)
    return Summary(t=t, center=center, low=low, high=high, runs=runs)


def root_mean_square(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the rows, with its standard error: that of the mean square, over twice the root."""
    with np.errstate(all="ignore"):
        squares = table**2
        root = np.sqrt(squares.mean(axis=0))
        return root, np.where(
            root > 0, squares.std(axis=0, ddof=1) / np.sqrt(len(table)) / (2 * root), 0 * root
        )


def smoothed(t: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Without its sampling noise, which `rate` would take for an oscillation. A power of t stays as it is."""
    kept = (t > 0) & (values > 0)
    x, y = np.log(t[kept]), np.log(values[kept])
    result = np.array(values, dtype=float)
    near = np.abs(x[:, None] - x) <= _SMOOTHED_OVER
    result[kept] = [
        np.exp(np.polyval(np.polyfit(x[row] - at, y[row], min(1, row.sum() - 1)), 0))
        for at, row in zip(x, near, strict=True)
    ]
    return result
