"""The one driver, for flows and schemes alike: it steps a run, concludes, and raises if it failed."""

import dataclasses

import jax
import numpy as np

from .._base.clock import Clock
from .._base.outcomes import Interrupted, SolverError, Status
from .._jax import debugging
from . import remakes, transformed
from .ahead import CheckAhead
from .conclusion import conclude, conclude_traced
from .outlook import Outlook, TooFar
from .passes import Passes
from .reports import Summary
from .run import Run
from .stretches import Stretches
from .trajectory import Trajectory


def trajectory_of(run: Run, throw: bool) -> Trajectory:
    if run.is_transformed:
        return _run_traced(run, throw)
    clock = Clock()
    passes = _run_passes(run)
    trajectory = remake_and_conclude(passes)
    trajectory._seconds = clock.spent_since_compiling
    trajectory._is_compiled = passes.is_compiled
    if trajectory.status is Status.INTERRUPTED:
        raise Interrupted(trajectory)
    if throw and not trajectory.ok:
        raise SolverError(
            f"{trajectory.message} The run so far is in this error's `trajectory`.", trajectory=trajectory
        )
    return trajectory


def remake_and_conclude(passes: Passes) -> Trajectory:
    """After any further runs that these passes have shown to be needed."""
    return conclude(remakes.after_remakes(passes, _run_passes))


def warm_up(run: Run) -> None:
    """Trace the run, and compile it if that is due, without taking a step."""
    _stretches(Passes(run)).warm_up()


def _stretches(passes: Passes) -> Stretches:
    """Those of the next pass."""
    run = passes.run
    each_step_from = run.times.first if run.times.saved is None and passes.targets is None else None
    targets = run.times.targets if passes.targets is None else passes.targets
    return Stretches(run.stepper, passes.data, targets, each_step_from)


def _run_passes(run: Run) -> Passes:
    try:
        return _run_to_horizon(run)
    except TooFar as found:
        return _run_to_horizon(remakes.with_nearer_horizon(run, found.horizon))


def _run_to_horizon(run: Run) -> Passes:
    passes = Passes(run)
    outlook = Outlook(run)
    name = f"{run.method._name} {run.options.kind}"
    with Clock(name) as clock, CheckAhead(run) as ahead:

        def watch(summary: Summary, row: np.ndarray | None) -> Status | None:
            _show_progress(clock, run, float(summary.t))
            return outlook.note(summary, row) if passes.outcome is None else None

        first = _stretches(passes)
        passes.is_compiled = first.will_compile
        # A stretch that calls the host returns only once it is done. Any other is best under way before a second
        # thread contends for Python.
        if first.is_compiled and run.stepper.may_call_host:
            ahead.begin()
        passes.take(first.run(watch, outlook.pauses, meanwhile=ahead.begin))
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


def _show_progress(clock: Clock, run: Run, t: float) -> None:
    if run.options.kind == "scheme":
        clock.tick(f"n = {t:.3g} of {run.times.horizon:.3g}", share=max(t, 0.0) / max(run.times.horizon, 1.0))
    else:  # stiff steps grow with t, so the bar is logarithmic
        clock.tick(f"t = {t:.3g} of {run.times.horizon:.3g}", share=np.log1p(t) / np.log1p(run.times.horizon))


def _run_traced(run: Run, throw: bool) -> Trajectory:
    if run.times.saved is None and run.options.kind == "flow":
        raise ValueError('`save="all"` has no fixed shape under a JAX transformation. Give a count or times.')
    if run.times.saved is None:
        run = dataclasses.replace(run, times=run.times._replace(saved=np.arange(run.times.horizon + 1)))
    aim = jax.lax.stop_gradient(run.aim)
    reading = run.stepper.reading
    whole_run = transformed.reversible_run if reading and reading.reads_tracer else transformed.whole_run
    return conclude_traced(
        run, *whole_run(run.stepper.frozen, run.stepper.data, run.times.targets, aim), throw
    )
