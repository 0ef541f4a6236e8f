"""The error of a flow's path, from a second run with looser steps, and tighter steps where that error is too large.

A step's own estimate says nothing of how errors add up or fade, nor of an unknown that is small beside the others.
The looser run shows all three, whatever the integrator.
"""

from typing import NamedTuple

import numpy as np

from .._numerics.arrays import EPS, Array, Flag, Scalar, namespace
from .limits import Limits
from .reports import Report, Summary

# The factor between the tolerances of the two runs, and between those of one try and the next.
RATIO = 32.0
# The looser run is at least about this many times further off: 8 to 32 for the orders 3 to 5 that are in use.
_GAIN = 10.0
# A path may be off by this many tolerances, and in any case by this share, which is rounding after many steps.
ALLOWED = 100.0
_ALWAYS_ALLOWED = 1e-10
# An estimate can be somewhat low, so the steps are tightened once it is within this factor of what is allowed.
_MARGIN = 1.5
# No step is held to less.
_FINEST_RTOL = 1e-13
# Below this share of the largest, an unknown cannot be told from the rounding of the others.
_ROUNDING = 500 * EPS
# Below this share, its error may be what the others' steps leave in it. That is worth shorter steps, but is no failure.
SMALL_SHARE = 1e-4


class Aim(NamedTuple):
    """What the user has asked for."""

    rtol: Scalar
    # It is 0 where each unknown is to be judged on its own scale.
    atol: Scalar
    # A path that stays within this is 0 but for rounding.
    zero: Scalar


class Judgement(NamedTuple):
    is_accurate: Flag
    # How far the time of a stop may be off, if that is more than is allowed, and else 0.
    stop_doubt: Scalar
    # Whether to run again, and with which limits.
    tries_again: Flag
    tighter: Limits


def looser(limits: Limits, attempts: Scalar) -> Limits:
    """For the run that checks one of so many attempts. It goes on to the times of that run, whatever `stop` says."""
    # It usually takes half as many, but where rounding or a kink sets the steps it can take far more.
    budget = namespace(attempts).minimum(8 * attempts + 10_000, 2 * limits.max_steps)
    return limits.scaled(RATIO)._replace(max_steps=budget, max_evaluations=np.inf, heeds_stop=0.0)


def error_estimates(path: Array, looser_path: Array) -> Array:
    """For each row."""
    xp = namespace(path)
    return xp.linalg.norm(looser_path - path, axis=1) / _GAIN + EPS * xp.linalg.norm(path, axis=1)


def judge(aim: Aim, limits: Limits, report: Report, looser_run: Summary, differences: Array) -> Judgement:
    """`differences` are each unknown's largest between the two runs, or NaN."""
    peak = report.peak
    run = report.summary
    xp = namespace(peak, differences)
    errors = xp.where(peak.max() > aim.zero, differences / _GAIN, 0.0)
    share = xp.maximum(ALLOWED * aim.rtol, _ALWAYS_ALLOWED)
    least = ALLOWED * aim.atol + EPS * peak.max()
    rounding = _ROUNDING * peak.max()
    is_right = _MARGIN * errors <= xp.where(peak > rounding, share * peak, rounding) + least
    is_tolerable = errors <= share * xp.maximum(peak, SMALL_SHARE * peak.max()) + least
    # Where the path is slow, as it is near its limit, an error that is small in x moves a stop far.
    delay = xp.abs(looser_run.stop_time - run.stop_time) / _GAIN
    is_on_time = _MARGIN * delay <= share * (run.stop_time - limits.since)

    tighter = limits.scaled(1 / RATIO)
    own_atol = tighter.rtol * xp.maximum(peak, rounding)
    # An unknown that the steps have ignored so far can need any number of them, so a small problem gets many.
    budget = 8 * run.attempts + 2e6 // len(peak)
    tighter = tighter._replace(
        atol=xp.where(is_right, tighter.atol, xp.minimum(tighter.atol, own_atol)),
        max_steps=budget,
        # Below the rounding of a stiff field, each step also costs many new Jacobians, and gains nothing.
        max_evaluations=budget * run.evaluations / xp.maximum(run.attempts, 1),
    )
    return Judgement(
        is_accurate=is_tolerable.all(),
        stop_doubt=xp.where(is_on_time, 0.0, delay),
        tries_again=~(is_right.all() & is_on_time) & (tighter.rtol >= _FINEST_RTOL),
        tighter=tighter,
    )
