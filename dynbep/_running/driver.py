"""The one driver, for flows and schemes alike: it runs a request, concludes, and raises if the run failed."""

import dataclasses
import functools

import numpy as np

from .._numerics.arrays import under_transform
from .._numerics.clock import Clock
from .._outcomes import Interrupted, SolverError, Status
from . import transformed
from .conclusion import conclude, conclude_traced
from .reports import Report
from .request import Request
from .stretches import Stretches
from .trajectory import Trajectory


def run(request: Request, throw: bool) -> Trajectory:
    if under_transform():
        return _run_traced(request, throw)
    clock = Clock()
    trajectory = retried_if_shortcut_failed(request, _run_in_stretches(request))
    trajectory._seconds = clock.spent_since_compiling
    if trajectory.status is Status.INTERRUPTED:
        raise Interrupted(trajectory)
    if throw and not trajectory.ok:
        raise SolverError(
            f"{trajectory.message} The run so far is in this error's `trajectory`.", trajectory=trajectory
        )
    return trajectory


def retried_if_shortcut_failed(request: Request, trajectory: Trajectory) -> Trajectory:
    """A run whose special inner solver failed is made again with the general one, which is slower and surer."""
    setting = request.stepper.setting
    if trajectory.status is not Status.INNER_SOLVER_FAILED or setting.shortcuts is None:
        return trajectory
    stepper = request.stepper.replace(setting=setting._replace(shortcuts=None))
    return _run_in_stretches(dataclasses.replace(request, stepper=stepper))


def warm_up(request: Request) -> None:
    """Compile the run without taking a step."""
    _stretches(request).warm_up()


def _stretches(request: Request) -> Stretches:
    frozen, data = request.frozen
    each_step_from = request.first if request.times is None else None
    return Stretches(frozen, data, request.targets, request.size, request.stepper, each_step_from)


def _run_in_stretches(request: Request) -> Trajectory:
    with Clock(f"{type(request.prepared.method).__name__} {request.kind}") as clock:
        outcome = _stretches(request).run(functools.partial(_show_progress, clock, request))
    return conclude(request, outcome)


def _show_progress(clock: Clock, request: Request, t: float) -> None:
    if request.kind == "scheme":
        clock.tick(f"n = {t:.3g} of {request.horizon:.3g}", share=max(t, 0.0) / max(request.horizon, 1.0))
    else:  # stiff steps grow with t, so the bar is logarithmic
        clock.tick(f"t = {t:.3g} of {request.horizon:.3g}", share=np.log1p(t) / np.log1p(request.horizon))


def _run_traced(request: Request, throw: bool) -> Trajectory:
    if request.times is None and request.kind == "flow":
        raise ValueError('`save="all"` has no fixed shape under a JAX transformation. Give a count or times.')
    if request.times is None:
        request = dataclasses.replace(request, times=np.arange(request.horizon + 1))
    reading = request.stepper.reading
    whole_run = transformed.reversible_run if reading and reading.reads_tracer else transformed.whole_run
    rows, report = whole_run(*request.frozen, request.targets)
    return conclude_traced(request, rows, Report.unpacked(report), throw)
