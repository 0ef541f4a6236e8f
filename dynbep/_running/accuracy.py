"""The error of a flow's path, from a second run with looser steps, and tighter steps where that error is too large.

A step's own estimate says nothing of how errors add up or fade, nor of an unknown that is small beside the others.
The looser run shows all three, whatever the integrator.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import EPS, TINY, Array, Flag, Scalar, namespace
from .limits import Limits
from .reports import Report, Summary

# The factor between the tolerances of the two runs, and between those of one try and the next.
RATIO = 32.0
# The looser run is at least about this many times further off: 8 to 32 for the orders 3 to 5 that are in use.
GAIN = 10.0
# A path may be off by this many tolerances, and in any case by this share, which is rounding after many steps.
ALLOWED = 100.0
_ALWAYS_ALLOWED = 1e-10
# An estimate can be somewhat low, so the steps are tightened once it is within this factor of what is allowed.
_MARGIN = 1.5
# No step is held to less.
_FINEST_RTOL = 1e-13
# Below this share of the largest, an unknown cannot be told from the rounding of the others.
_LOST_SHARE = 500 * EPS
# Below this share, its error may be what the others' steps leave in it. That is worth shorter steps, but is no failure.
SMALL_SHARE = 1e-4
# Three tries whose errors are within this factor show that tighter steps gain nothing, as on a chaotic path.
_NO_GAIN = 4.0
# Attempts times unknowns that take about a second. So much is spent on a try even where it may gain nothing.
_CHEAP = 2e6


class Aim(NamedTuple):
    """What the user has asked for."""

    rtol: Scalar
    # It is 0 where each unknown is to be judged on its own scale.
    atol: Scalar
    # A path that stays within this is 0 but for rounding.
    zero: Scalar


class Judgement(NamedTuple):
    is_accurate: Flag
    # For each unknown, the difference between the two runs up to which it is.
    tolerated: Array
    # How far the time of a stop may be off, if that is more than is allowed, and else 0.
    stop_doubt: Scalar
    tries_again: Flag
    # For each unknown, whether it is safely within what is allowed.
    is_right: Array
    # The worst error over what is allowed, in this try and in the one before.
    excesses: tuple[Scalar, Scalar]


# Those before the first try.
NO_EXCESSES = (np.inf, np.inf)


def looser(limits: Limits, attempts: Scalar) -> Limits:
    """For the run that checks one of so many attempts. It goes on to the times of that run, whatever `stop` says."""
    # It usually takes half as many, but where rounding or a kink sets the steps it can take far more.
    budget = namespace(attempts).minimum(8 * attempts + 10_000, 2 * limits.max_steps)
    return limits.scaled(RATIO)._replace(max_steps=budget, max_evaluations=np.inf, heeds_stop=0.0)


def _lengths(rows: Array) -> Array:
    xp = namespace(rows)
    return xp.sqrt(xp.einsum("...j,...j->...", rows, rows))


def error_estimates(path: Array, looser_path: Array) -> Array:
    """For each row."""
    return _lengths(looser_path - path) / GAIN + EPS * _lengths(path)


def differences_of(path: Array, looser_path: Array) -> np.ndarray:
    """Each unknown's largest. NumPy is slow along an axis of a few entries, so the times come last."""
    return np.abs(np.subtract(looser_path.mT, path.mT, order="C")).max(axis=-1)


def _is_near(excess: Scalar, earlier: Scalar) -> Flag:
    return (excess < _NO_GAIN * earlier) & (earlier < _NO_GAIN * excess)


def judge(
    aim: Aim,
    limits: Limits,
    report: Report,
    looser_run: Summary,
    differences: Array,
    earlier: tuple[Scalar, Scalar],
) -> Judgement:
    """`differences` are each unknown's largest between the two runs, or NaN. `earlier` are the last `excesses`.

    It judges many runs at once if their reports and differences have a leading axis.
    """
    peak = report.peak
    run = report.summary
    xp = namespace(peak, differences)
    largest = peak.max(axis=-1, keepdims=True)
    errors = xp.where(largest > aim.zero, differences / GAIN, 0.0)
    share = xp.maximum(ALLOWED * aim.rtol, _ALWAYS_ALLOWED)
    least = ALLOWED * aim.atol + EPS * largest
    rounding = _LOST_SHARE * largest
    allowed = xp.where(peak > rounding, share * peak, rounding) + least
    is_right = _MARGIN * errors <= allowed
    tolerated = share * xp.maximum(peak, SMALL_SHARE * largest) + least
    # Where the path is slow, as it is near its limit, an error that is small in x moves a stop far.
    delay = xp.abs(looser_run.stop_time - run.stop_time) / GAIN
    is_on_time = _MARGIN * delay <= share * (run.stop_time - limits.since)
    excess = (errors / (allowed + TINY)).max(axis=-1)
    is_futile = (
        (run.attempts * peak.shape[-1] > _CHEAP)
        & (excess > 1 / _MARGIN)
        & _is_near(excess, earlier[0])
        & _is_near(excess, earlier[1])
    )
    return Judgement(
        is_accurate=(errors <= tolerated).all(axis=-1),
        tolerated=GAIN * tolerated,
        stop_doubt=xp.where(is_on_time, 0.0, delay),
        tries_again=~(is_right.all(axis=-1) & is_on_time)
        & ~is_futile
        & (limits.rtol / RATIO >= _FINEST_RTOL),
        is_right=is_right,
        excesses=(excess, earlier[0]),
    )


def tighter(limits: Limits, report: Report, judgement: Judgement, max_steps: Scalar) -> Limits:
    """For the next try."""
    peak = report.peak
    run = report.summary
    xp = namespace(peak)
    scaled = limits.scaled(1 / RATIO)
    own_atol = scaled.rtol * xp.maximum(peak, _LOST_SHARE * peak.max())
    # An unknown that the steps have ignored so far can need any number of them, so a small problem gets many.
    budget = 8 * run.attempts + _CHEAP // len(peak)
    return scaled._replace(
        atol=xp.where(judgement.is_right, scaled.atol, xp.minimum(scaled.atol, own_atol)),
        max_steps=xp.minimum(budget, max_steps),
        # Below the rounding of a stiff field, each step also costs many new Jacobians, and gains nothing.
        max_evaluations=budget * run.evaluations / xp.maximum(run.attempts, 1),
    )
