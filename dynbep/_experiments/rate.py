"""The power of t at which a curve falls."""

from typing import Any

import numpy as np

# A curve that goes flat this far below its peak has met rounding. Higher up, it has stalled.
_DEEP = 1e-9
# Values within this factor of a floor are bent by it.
_CLEAR_OF_FLOOR = 30.0
_DECADES = 2.0


def _envelope(values: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(values[::-1])[::-1]


def _curve(t: Any, values: Any) -> tuple[np.ndarray, np.ndarray]:
    t, values = np.asarray(t, dtype=float), np.abs(np.asarray(values, dtype=float))
    if t.ndim != 1 or t.shape != values.shape:
        raise ValueError(
            f"`t` and `values` must be vectors of one length, but have the shapes {t.shape} and {values.shape}."
        )
    kept = np.flatnonzero((t > 0) & np.isfinite(t) & np.isfinite(values))
    kept = kept[np.argsort(t[kept], kind="stable")]
    return t[kept], values[kept]


def floor_of(t: Any, values: Any) -> float:
    """The level of the noise in which the curve ends, or 0."""
    t, values = _curve(t, values)
    if len(t) < 8 or not values.any():
        return 0.0
    # The last stretch must not have fallen much since the one before it.
    share = np.log(t / t[0]) / np.log(t[-1] / t[0])
    for width in (0.15, 0.05):
        last, before = values[share >= 1 - width], values[(share >= 1 - 2 * width) & (share < 1 - width)]
        flat = (
            len(last) > 2
            and len(before) > 2
            and before.max() < (3 if (np.diff(last) > 0).any() else 1.1) * last.max()
        )
        if flat and (level := max(last.max(), before.max())) <= _DEEP * values.max():
            return float(level)
    return 0.0


def _upper_slope(x: np.ndarray, y: np.ndarray) -> float:
    """Of the line above all the points that is lowest in the middle."""
    hull: list[int] = []
    for k in range(len(x)):
        while len(hull) > 1 and (x[hull[-1]] - x[hull[-2]]) * (y[k] - y[hull[-2]]) >= (
            y[hull[-1]] - y[hull[-2]]
        ) * (x[k] - x[hull[-2]]):
            hull.pop()
        hull.append(k)
    quarters = np.linspace(x[0], x[-1], 5)[[1, 3]]
    return float(np.diff(np.interp(quarters, x[hull], y[hull]))[0] / np.diff(quarters)[0])


def rate_above(t: Any, values: Any, floor: float) -> float:
    t, values = _curve(t, values)
    kept = (_envelope(values) > max(floor, _CLEAR_OF_FLOOR * floor_of(t, values))) & (values > 0)
    x, y = np.log10(t[kept]), np.log10(values[kept])
    if len(x) < 3 or x[0] == x[-1]:
        return np.nan
    late = x >= min(max(x[-1] - _DECADES, (x[0] + x[-1]) / 2), x[-3])
    x, y = x[late], y[late]
    oscillates = np.count_nonzero(np.diff(np.sign(np.diff(y)))) > 2
    return 0.0 - (_upper_slope(x, y) if oscillates else float(np.polyfit(x, y, 1)[0]))


def rate(t: Any, values: Any) -> float:
    """The r for which the tail of a curve falls like t^−r.

    It reads the last two decades above any floor of rounding, and follows the envelope of a curve that
    oscillates.

    Parameters
    ----------
    t, values : array_like
        The times and the curve. Signs are ignored.

    Returns
    -------
    float
        Negative for a curve that grows, and NaN if fewer than three points are usable.

    Raises
    ------
    ValueError
        If the two differ in length.

    Examples
    --------
    >>> import dynbep, numpy as np
    >>> t = np.geomspace(1, 1e4, 400)
    >>> round(dynbep.rate(t, np.cos(t) ** 2 / t**3), 1)
    3.0
    """
    return rate_above(t, values, 0.0)
