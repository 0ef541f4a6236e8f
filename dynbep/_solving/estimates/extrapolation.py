"""The limit of a path x(ε) as ε → 0, with an error that the rest of the path cannot contradict.

This is Richardson extrapolation (Sidi, Practical Extrapolation Methods, chapter 1).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# A path is a series in ε where the lower level grows quadratically or faster away from its solutions.
# Where it is flatter, the series is in a root of ε.
_ROOTS = (1, 2, 3, 5, 7)
# Higher orders magnify rounding more than they gain.
_ORDERS = 7
# A difference of more than this many estimates of rounding is real.
_MARGIN = 10.0
# The same for two estimates, in multiples of the later one's own changes.
_CHANGE_MARGIN = 5.0


class Limit(NamedTuple):
    weights: np.ndarray  # the limit is weights @ points
    error: float
    last: int  # the deepest point that it uses
    # Deeper points move away from it, so that it is no limit and `error` is no bound.
    contradicted: bool = False


def _tables(count: int, ratio: float) -> Iterator[tuple[np.ndarray, int]]:
    """Richardson's weights: row k estimates the limit from the points k to k + order."""
    yield np.eye(count), 0
    for root in _ROOTS:
        weights = np.eye(count)
        for order in range(1, min(_ORDERS, count - 3) + 1):
            shrink = ratio ** (order / root)
            weights = (weights[1:] - shrink * weights[:-1]) / (1 - shrink)
            yield weights, order


def limit_of(points: np.ndarray, noise: np.ndarray, ratio: float) -> Limit:
    """`points[k]` is x(ε₀·ratioᵏ), and rounding has moved it by about `noise[k]`.

    A path can rest for many decades and then move on. So each estimate is charged with its own changes,
    and also with any way in which the deeper points disagree with it beyond their noise.
    """
    count = len(points)
    best = Limit(weights=np.eye(count)[-1], error=np.inf, last=count - 1)
    if count < 3:
        return best
    points = points - points[-1]  # so that large weights do not multiply what the points share
    for weights, order in _tables(count, ratio):
        estimates = weights @ points
        rounding = np.abs(weights) @ noise
        # An estimate's own error is its distance to the farther of its neighbours. The two at the ends lack one.
        changes = np.linalg.norm(np.diff(estimates, axis=0), axis=1)
        # A share of the noise counts even where points agree by accident.
        own = np.r_[np.inf, np.maximum(changes[:-1], changes[1:]), np.inf] + rounding / _MARGIN
        for k in np.argsort(own):
            if own[k] >= best.error:
                break
            last = int(k + order)
            gaps = np.linalg.norm(estimates[k:] - estimates[k], axis=1)
            disagreement = (gaps - _CHANGE_MARGIN * own[k:] - _MARGIN * rounding[k:]).max()
            error = max(own[k], disagreement, _retreat(points[last:], noise[last:], estimates[k]))
            if error < best.error:
                contradicted = error > _MARGIN * own[k]
                best = Limit(weights=weights[k], error=float(error), last=last, contradicted=contradicted)
    return best


def _retreat(points: np.ndarray, noise: np.ndarray, limit: np.ndarray) -> float:
    """By how much a point is more than twice as far from the limit as an earlier one was, beyond their noise."""
    distances = np.linalg.norm(points - limit, axis=1)
    margins = _MARGIN * noise
    nearest_so_far = np.minimum.accumulate(distances + margins)
    return float((distances - 2 * nearest_so_far - margins).max())
