"""The limit of a path x(ε) as ε → 0, with an error that the rest of the path cannot contradict."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# A path is a series in ε where the lower level grows quadratically or faster away from its solutions.
# Where it is flatter, the series is in a root of ε.
_ROOTS = (1, 2, 3, 5, 7)
_ORDERS = 7
# A difference of more than this many estimates of rounding is real.
_MARGIN = 10.0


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
    best = Limit(np.eye(count)[-1], np.inf, count - 1)
    if count < 3:
        return best
    points = points - points[-1]  # so that large weights do not multiply what the points share
    for weights, order in _tables(count, ratio):
        estimates = weights @ points
        spread = np.abs(weights) @ noise
        changes = np.linalg.norm(np.diff(estimates, axis=0), axis=1)
        # A share of the noise counts even where points agree by accident.
        own = np.r_[np.inf, np.maximum(changes[:-1], changes[1:]), np.inf] + spread / 10
        for k in np.argsort(own):
            if own[k] >= best.error:
                break
            disagreement = (
                np.linalg.norm(estimates[k:] - estimates[k], axis=1) - 5 * own[k:] - _MARGIN * spread[k:]
            )
            distances = np.linalg.norm(points[k + order :] - estimates[k], axis=1)
            margins = _MARGIN * noise[k + order :]
            retreat = distances - 2 * np.minimum.accumulate(distances + margins) - margins
            error = max(own[k], disagreement.max(), retreat.max())
            if error < best.error:
                best = Limit(weights[k], float(error), int(k + order), error > _MARGIN * own[k])
    return best
