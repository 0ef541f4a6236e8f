"""A run made again, where it has shown that something assumed for it was wrong."""

import dataclasses
import warnings
from collections.abc import Callable

from .._base.outcomes import DynbepWarning, Status
from .._problems.posed import Posed
from .bind import bind
from .passes import Passes
from .run import Options, Run

RunPasses = Callable[[Run], Passes]
# A slope within this factor of the Lipschitz constant may be rounding.
SLOPE_MARGIN = 1.001
# The next constant is this far above the steepest secant, which is below the steepest slope.
_HEADROOM = 1.1
# A run that is unstable meets slopes that a stable one never would, so the constant grows by at most this factor.
_MOST_GROWTH = 4.0
# A level that outgrows so many has no Lipschitz constant where the run goes, and ever shorter steps would only stall.
_MOST_RAISES = 5


def remade(run: Run, posed: Posed, options: Options) -> Run:
    with warnings.catch_warnings(action="ignore", category=DynbepWarning):  # each has been given
        return bind(posed, run.given, options)


def with_nearer_horizon(run: Run, horizon: float) -> Run:
    again = remade(run, run.posed, dataclasses.replace(run.options, until=horizon))  # type: ignore[call-arg]
    note = f"The default horizon is cut to t = {horizon:g}, since the steps stay short."
    return dataclasses.replace(again, notes=(*again.notes, note))


def with_general_solver(passes: Passes, run_passes: RunPasses) -> Passes:
    """Where a special inner solver failed. The general one is slower and surer."""
    run = passes.run
    if passes.status is not Status.INNER_SOLVER_FAILED or run.stepper.setting.shortcuts is None:
        return passes
    stepper = run.stepper.replace(setting=dataclasses.replace(run.stepper.setting, shortcuts=None))
    return run_passes(dataclasses.replace(run, stepper=stepper))


def _raised_constant(passes: Passes) -> float | None:
    run = passes.run
    slope = float(passes.summary.slope)
    if slope == 0 or not run.names_lipschitz or run.method.adapts_step or passes.status is Status.INTERRUPTED:
        return None
    value, source = run.posed.lipschitz
    if source != "sampled" or slope <= SLOPE_MARGIN * value:
        return None
    return min(_HEADROOM * slope, _MOST_GROWTH * float(value) or slope)


def after_remakes(first: Passes, run_passes: RunPasses) -> Passes:
    """Run again with the general inner solver, and then with a larger L while a sampled one proves too small."""
    passes = with_general_solver(first, run_passes)
    before_raising = passes
    for _ in range(_MOST_RAISES):
        constant = _raised_constant(passes)
        if constant is None:
            break
        posed = passes.run.posed.with_sampled_slope(constant)
        passes = with_general_solver(run_passes(remade(passes.run, posed, passes.run.options)), run_passes)
    return passes if _raised_constant(passes) is None or not before_raising.status.ok else before_raising
