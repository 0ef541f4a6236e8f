"""The one driver, for flows and schemes alike: it runs a request, concludes, and raises if the run failed."""

import dataclasses
import functools

import jax
import numpy as np

from .._numerics import debugging
from .._numerics.arrays import under_transform
from .._numerics.clock import Clock
from .._outcomes import Interrupted, SolverError, Status
from . import transformed
from .conclusion import conclude, conclude_traced
from .passes import Passes
from .reports import code_of
from .request import Request
from .stretches import Stretches
from .trajectory import Trajectory


def run(request: Request, throw: bool) -> Trajectory:
    if under_transform():
        return _run_traced(request, throw)
    clock = Clock()
    trajectory = conclude(retried_if_shortcut_failed(_finished(Passes(request))))
    trajectory._seconds = clock.spent_since_compiling
    if trajectory.status is Status.INTERRUPTED:
        raise Interrupted(trajectory)
    if throw and not trajectory.ok:
        raise SolverError(
            f"{trajectory.message} The run so far is in this error's `trajectory`.", trajectory=trajectory
        )
    return trajectory


def retried_if_shortcut_failed(passes: Passes) -> Passes:
    """A run whose special inner solver failed is made again with the general one, which is slower and surer."""
    request = passes.request
    assert passes.outcome is not None
    has_failed = passes.outcome.report.summary.code == code_of(Status.INNER_SOLVER_FAILED)
    if not has_failed or passes.status is not None or request.stepper.setting.shortcuts is None:
        return passes
    stepper = request.frozen[0].thaw(passes.first_data)
    stepper = stepper.replace(setting=stepper.setting._replace(shortcuts=None))
    return _finished(Passes(dataclasses.replace(request, stepper=stepper)))


def warm_up(request: Request) -> None:
    """Compile the run without taking a step."""
    _stretches(Passes(request)).warm_up()


def _stretches(passes: Passes) -> Stretches:
    """Those of the next pass."""
    request = passes.request
    each_step_from = request.first if request.times is None and passes.targets is None else None
    targets = request.targets if passes.targets is None else passes.targets
    return Stretches(request.frozen[0], passes.data, targets, request.size, request.stepper, each_step_from)


def _finished(passes: Passes) -> Passes:
    request = passes.request
    with Clock(f"{type(request.prepared.method).__name__} {request.kind}") as clock:
        watch = functools.partial(_show_progress, clock, request)
        first = _stretches(passes)
        passes.take(first.run(watch))
        if debugging.is_wanted():
            first.read_failed_step()
        try:
            while not passes.is_over:
                passes.take(_stretches(passes).run(watch))
        except KeyboardInterrupt:
            passes.interrupt()
    return passes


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
    aim = jax.lax.stop_gradient(request.aim)
    reading = request.stepper.reading
    whole_run = transformed.reversible_run if reading and reading.reads_tracer else transformed.whole_run
    return conclude_traced(request, *whole_run(*request.frozen, request.targets, aim), throw)
