"""A scheme beside its flow: its distance from that, and whether it keeps the pace that it claims."""

import warnings

import numpy as np

from .._base.arrays import ArrayLike
from .._base.outcomes import DynbepWarning
from .._method.derived_flow import flow_of
from .._method.flow import Flow
from .._method.hooks import origin_of, paced
from .._method.scheme import Scheme
from .._problems.posed import Posed
from .._problems.structure import Structure
from .._running.iterate import iterate
from .._running.schedules import with_constants
from .._running.simulate import Default, simulate
from .._running.trajectory import Trajectory
from .resolution import Measured

# A flow that oscillates for ever must not hold up a comparison.
_MAX_STEPS = 20_000
_FIRST_STEPS = 20
# Steps that change by less than this share from one to the next are short for the flow, so any sound rule follows it.
_SHORT = 0.15
_LEAST_SHORT = 5
# The factors on the claimed pace that are tried. A sound rule with long first steps can seem off by this much.
_PACES = np.geomspace(1e-3, 30, 400)
_FAIR_PACE = 1.6
# Another pace is the scheme's own if it fits so many times better.
_BETTER = 3.0
# And if the earlier and the later steps agree on it within this factor.
_STEADY = 1.12


def _path(posed: Posed, flow: Flow, times: ArrayLike, rtol: float, max_steps: int) -> Trajectory:
    times = np.asarray(times)
    return simulate(
        posed.problem,
        flow,
        start=posed.start.reshape(posed.shape),
        since=times[0],
        until=times[-1],
        save=times,
        rtol=rtol,
        atol=Default(1e-3 * rtol),
        throw=False,
        max_steps=max_steps,
    )


def distance_from_flow(posed: Posed, scheme: Scheme, run: Trajectory) -> Measured | None:
    """As far as that flow gets. None if the scheme has none, or the run has noise."""
    if len(run.t) < 2 or "noise" in run.stats:
        return None
    origin = origin_of(with_constants(scheme, posed))
    # Resolvent steps have a lower order, and a derived field loses digits. Both would spend long on a tight tolerance.
    rtol = 1e-6 if origin is None or origin.flow.is_inclusion(Structure(posed)) else 1e-8
    with warnings.catch_warnings(action="ignore", category=DynbepWarning):
        try:
            flow = _path(
                posed, flow_of(scheme) if origin is None else origin.flow, run.times, rtol, _MAX_STEPS
            )
        except ValueError:
            if origin is not None:
                raise
            return None
    points = run._flat().x[: np.isin(flow.t, run.times).sum()]
    return Measured.of(flow, lambda each: np.linalg.norm(points - each._flat().x[: len(points)], axis=1))


def require_right_pace(posed: Posed, given: Scheme, since: float) -> None:
    """Refuse a user's `own_flow` that the scheme's first steps contradict."""
    origin = None if given._origin is not None else paced(with_constants(given, posed))._origin
    if origin is None or "diffusion" in origin.flow._hooks:
        return
    start = posed.start.reshape(posed.shape)
    run = iterate(posed.problem, given, start=start, since=since, steps=_FIRST_STEPS, save="all", throw=False)
    points, elapsed = run._flat().x[1:], run.times[1:] - since
    moves = np.diff(points, axis=0)
    is_short = np.linalg.norm(np.diff(moves, axis=0), axis=1) < _SHORT * np.linalg.norm(moves[1:], axis=1)
    if not run.ok or is_short.sum() < _LEAST_SHORT:
        return
    times = np.r_[0, np.geomspace(_PACES[0] * elapsed[0], _PACES[-1] * elapsed[-1], 1000)]
    path = _path(posed, origin.flow, since + times, 1e-5, _MAX_STEPS // 10)._flat()
    paces = np.r_[1.0, _PACES[_PACES * elapsed[-1] <= path.t[-1] - since]]
    if path.t[-1] < run.times[-1]:
        return
    rows = np.searchsorted(path.t, since + np.outer(paces, elapsed)).clip(max=len(path.t) - 1)
    distances = np.array([np.linalg.norm(path.x[each] - points, axis=1)[2:][is_short] for each in rows])
    misses = distances.mean(axis=1)
    early, best = (paces[half.mean(axis=1).argmin()] for half in np.array_split(distances, 2, axis=1))
    # A scheme with momentum is still gathering speed.
    is_steady = 1 / _STEADY < best / early < _STEADY
    h = elapsed[-1] / _FIRST_STEPS
    claim = f"The first steps of {given._name} contradict its `own_flow`"
    if (np.einsum("ij,ij->i", path.x[rows[0]] - path.x[0], points - run._flat().x[0]) < 0).all():
        raise ValueError(f"{claim}: the two move in opposite directions. Mend it, or leave it out.")
    if is_steady and not 1 / _FAIR_PACE < best < _FAIR_PACE and _BETTER * misses.min() < misses[0]:
        raise ValueError(
            f"{claim}: an iteration covers a time of about {best * h:.2g}, "
            f"and not {h:.2g}. Return `(flow, h)` from `own_flow`, with that time as h."
        )
