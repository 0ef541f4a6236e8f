"""The one driver, for flows and schemes alike: it runs a request, concludes, and raises if the run failed."""

import dataclasses

import jax
import numpy as np

from .._base.clock import Clock
from .._base.outcomes import Interrupted, SolverError, Status
from .._jax import debugging
from .._jax.tracing import under_transform
from . import remakes, transformed
from .ahead import CheckAhead
from .conclusion import conclude, conclude_traced
from .outlook import Outlook, TooFar
from .passes import Passes
from .reports import Summary
from .run import Request
from .stretches import Stretches
from .trajectory import Trajectory


def run(request: Request, throw: bool) -> Trajectory:
    if under_transform():
        return _run_traced(request, throw)
    clock = Clock()
    trajectory = concluded(_finished(request))
    trajectory._seconds = clock.spent_since_compiling
    if trajectory.status is Status.INTERRUPTED:
        raise Interrupted(trajectory)
    if throw and not trajectory.ok:
        raise SolverError(
            f"{trajectory.message} The run so far is in this error's `trajectory`.", trajectory=trajectory
        )
    return trajectory


def concluded(passes: Passes) -> Trajectory:
    """After any further runs that these passes have shown to be needed."""
    return conclude(remakes.with_true_constant(passes, _finished))


def warm_up(request: Request) -> None:
    """Compile the run without taking a step."""
    _stretches(Passes(request)).warm_up()


def _stretches(passes: Passes) -> Stretches:
    """Those of the next pass."""
    request = passes.request
    each_step_from = request.first if request.times is None and passes.targets is None else None
    targets = request.targets if passes.targets is None else passes.targets
    return Stretches(request.frozen[0], passes.data, targets, request.size, request.stepper, each_step_from)


def _finished(request: Request) -> Passes:
    try:
        return _passes_of(request)
    except TooFar as found:
        note = f"The default horizon is cut to t = {found.horizon:g}, since the steps stay short."
        return _passes_of(remakes.remade(request, note, until=found.horizon))


def _passes_of(request: Request) -> Passes:
    passes = Passes(request)
    outlook = Outlook(request)
    name = f"{type(request.prepared.method).__name__} {request.kind}"
    with Clock(name) as clock, CheckAhead(request) as ahead:

        def watch(summary: Summary) -> None:
            _show_progress(clock, request, float(summary.t))
            if passes.outcome is None:
                outlook.note(summary)
                ahead.begin()

        first = _stretches(passes)
        if first.has_run_before:
            ahead.begin()
        passes.take(first.run(watch, outlook.pauses))
        if debugging.is_wanted():
            first.read_failed_step()
        try:
            if not passes.is_over:
                ahead.hand_to(passes)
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
