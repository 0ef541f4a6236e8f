"""Running a flow."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from .._base.arguments import as_array, as_count, as_positive, flattened, require
from .._base.arrays import Array
from .._integrators.choice import with_integrator
from .._integrators.resolvent_steps import ResolventSteps
from .._integrators.rosenbrock import Rosenbrock
from .._jax.callables import UserFunction
from .._jax.entry import entry_point
from .._jax.tracing import is_traced
from .._method.method import Flow
from .._problems.posed import Posed, pose
from .._problems.problems import Problem
from .._schedules.landmarks import landmarks, on_host, step_ends
from ..flows import FBF
from . import driver
from .accuracy import Aim
from .flat_flow import flat
from .flow_stepper import FlowStepper
from .limits import Limits
from .own_methods import explaining, is_own, with_reading
from .prepare import Prepared, for_times, prepare, schedules_in
from .run import Request
from .saving import keeps_for, require_room, times_to_save
from .stopping import read_stop
from .trajectory import Trajectory

if TYPE_CHECKING:
    import diffrax


class Default(float):
    """A default that the flow or the problem's units may change. The same number from a caller is used as it is."""


UNTIL = Default(1e8)
ATOL = Default(1e-9)
# A flow that does not suit its problem may oscillate for ever, at a cost in proportion to the time.
_UNSUITED_HORIZON = 1e2
# About how many rows a flow saves if it saves each step.
_USUAL_STEPS = 2000
# An x below this share of the size that the data suggest is 0 but for rounding.
_ROUNDED_ZERO = 1e-14


class _Times(NamedTuple):
    since: float
    until: float
    # None saves every step.
    saved: np.ndarray | None


def _checked_times(since: Any, until: Any, save: Any, n: int) -> _Times:
    since = float(as_positive(since, "since", or_zero=True))
    until = float(as_positive(until, "until"))
    if not until > since:
        raise ValueError(f"`until` must be above `since` = {since:g}, but is {until:g}.")
    return _Times(since=since, until=until, saved=times_to_save(save, until, n, whole=False, first=since))


def _checked_max_step(max_step: Any) -> float:
    longest = np.inf if max_step is None else float(as_array(max_step, "max_step", (0,), infinite=True))
    if not longest > 0:
        raise ValueError(f"`max_step` must be positive, but is {longest:g}.")
    return longest


def _checked_atol(atol: Any, n: int) -> Array:
    if np.ndim(atol) == 0:
        return as_positive(atol, "atol")
    each = as_array(flattened(atol), "atol", (1,))
    if len(each) != n or not (each > 0).all():
        raise ValueError(f"`atol` must be a positive number, or hold one for each of the {n} unknowns.")
    return each


def _require_steps(limits: Limits) -> None:
    needed = (limits.until - limits.since) / limits.max_step
    if needed > limits.max_steps:
        raise ValueError(
            f"With `max_step` = {limits.max_step:g}, it takes {needed:.3g} steps to reach t = {limits.until:g}, and "
            f"`max_steps` is {limits.max_steps:.3g}. Give a smaller `until`, or raise one of the two."
        )


def _with_default_horizon(times: _Times, save: Any, prepared: Prepared) -> _Times:
    """As far as this flow gets in good time, or to the last time that the user has listed."""
    until = max(float(times.since + _default_duration(prepared)), _least_horizon(times, save))
    if until >= times.until:
        return times
    return _checked_times(times.since, until, save, prepared.posed.dim)


def _least_horizon(times: _Times, save: Any) -> float:
    """The last time that the user has listed."""
    return float(times.saved[-1]) if times.saved is not None and np.ndim(save) else times.since


def _default_duration(prepared: Prepared) -> float:
    if prepared.unsuited:
        return _UNSUITED_HORIZON
    if prepared.structure._left_open:
        raise TypeError(
            f"The default horizon of {type(prepared.method).__name__} depends on whether it suits the problem, which "
            "cannot be told from traced data. Give `until`."
        )
    return type(prepared.method).default_horizon(prepared.method, prepared.structure)


def _jumps(method: Flow, given: Any, since: float, until: float) -> Array | None:
    """The times at which steps must end although no trace shows them, or None."""
    if is_traced(given):
        raise TypeError("`jumps` cannot be traced. Give plain numbers.")
    pieces = [landmarks(part, since, until) for each in schedules_in(method) for part in on_host(each)]
    if np.size(given):
        pieces.append(np.ravel(as_array(given, "jumps")))
    return step_ends(pieces, since, until) if pieces else None


def _stepper(
    prepared: Prepared,
    running: Flow,
    limits: Limits,
    jumps: Array | None,
    stop: UserFunction | None,
    rows: int,
) -> FlowStepper:
    """With the integrator of a small problem. `with_integrator` may put another in its place."""
    posed = prepared.posed
    flow = prepared.method
    if is_own(flow):
        with explaining(flow):
            running = flat(running, prepared.setting, posed.start)
    return FlowStepper(
        flow=running,
        setting=prepared.setting,
        start=posed.start,
        limits=limits.packed(),
        jumps=jumps,
        stop=stop,
        integrator=ResolventSteps() if type(flow).is_inclusion(flow, prepared.structure) else Rosenbrock(),
        keeps=keeps_for(posed.dim, rows),
    )


def request_simulation(
    posed: Posed,
    flow: Flow,
    until: Any,
    save: Any,
    rtol: Any,
    atol: Any,
    solver: Any = None,
    max_steps: Any = 10_000_000,
    *,
    since: Any = 0.0,
    max_step: Any = None,
    jumps: Any = (),
    stop: Any = None,
) -> Request:
    """Check the arguments, bind the flow to the problem, fill in the defaults, and choose the integrator."""
    require(flow, Flow, "flow", "a flow such as flows.FBF(); schemes go to `iterate`")
    if is_traced(until, rtol, atol, since, max_step):
        raise TypeError(
            "`until`, `since`, `max_step`, `rtol` and `atol` cannot be traced. Give plain numbers."
        )
    remake = functools.partial(
        request_simulation,
        posed=posed,
        flow=flow,
        until=until,
        save=save,
        rtol=rtol,
        atol=atol,
        solver=solver,
        max_steps=max_steps,
        since=since,
        max_step=max_step,
        jumps=jumps,
        stop=stop,
    )
    rtol = float(as_positive(rtol, "rtol"))
    times = _checked_times(since, until, save, posed.dim)
    max_step = _checked_max_step(max_step)
    stop = read_stop(stop, posed.shape)

    prepared = prepare(posed, flow)
    if until is UNTIL:
        times = _with_default_horizon(times, save, prepared)
    if hasattr(flow, "velocity") and not is_own(flow):
        jax.eval_shape(
            lambda: flow.initial(jax.numpy.asarray(posed.start))
        )  # refuses a velocity of another size
    prepared, running = for_times(prepared, times.since, times.until)

    is_default = isinstance(atol, Default)
    unit = prepared.posed.lengths.unit if is_default else 0.0
    atol = atol * unit if is_default else _checked_atol(atol, posed.dim)
    limits = Limits(
        since=times.since,
        until=times.until,
        rtol=rtol,
        max_steps=as_count(max_steps, "max_steps"),
        max_evaluations=np.inf,
        max_step=max_step,
        reach=1.0,
        heeds_stop=1.0,
        atol=atol * np.ones(posed.dim),
    )
    if stop is None:
        _require_steps(limits)
    jumps = _jumps(running, jumps, times.since, times.until)
    rows = _USUAL_STEPS if times.saved is None else len(times.saved)
    stepper = with_reading(_stepper(prepared, running, limits, jumps, stop, rows), flow)
    stepper = with_integrator(stepper, solver)

    stats = {
        "solver": stepper.integrator.name,
        "rtol": rtol,
        "atol": atol if is_traced(atol) or np.ndim(atol) else float(atol),
    }
    request = Request(
        stepper=stepper,
        prepared=prepared,
        kind="flow",
        first=times.since,
        horizon=times.until,
        times=times.saved,
        stats=stats,
        remake=remake,
        least_horizon=_least_horizon(times, save) if until is UNTIL else times.until,
        aim=Aim(rtol=rtol, atol=0.0 if is_default else atol, zero=_ROUNDED_ZERO * unit),
    )
    require_room(len(request.targets), request.saved_numbers // len(request.targets))
    return request


@entry_point
def simulate(
    problem: Problem,
    flow: Flow = FBF(),  # noqa: B008 (immutable)
    *,
    start: Any = None,
    until: float = UNTIL,
    save: Any = 200,
    rtol: float = 1e-6,
    atol: Any = ATOL,
    solver: "diffrax.AbstractSolver | None" = None,
    throw: bool = True,
    max_steps: int = 10_000_000,
    max_step: float | None = None,
    jumps: Any = (),
    since: float = 0,
    stop: Callable[..., Any] | None = None,
) -> Trajectory:
    """Integrate a flow.

    Parameters
    ----------
    problem : BilevelProblem or EquilibriumProblem
    flow : Flow
    start : array_like, optional
        By default the problem's own, or else the point of the domain nearest 0.
    until : float
        The last time. Left out, it is shorter for a flow that oscillates or does not suit the problem.
    save : int, array_like or "all"
        A count of log-spaced points, the times to keep, or every step.
    rtol : float
        The relative tolerance of a step. The path is held to 100 times that, each unknown on its own scale, and
        the run is made again with tighter steps if it is further off.
    atol : float or array_like
        The absolute tolerance, or one for each unknown. An error of 100 times it is allowed besides. Left out, it
        follows from the problem's data and from each unknown's motion.
    solver : diffrax.AbstractSolver, optional
        Any Diffrax solver for ODEs. By default one is chosen from the problem's size and sparsity.
    throw : bool
        Whether a failed run raises. Otherwise it is returned with its status.
    max_steps : int
        The most steps to attempt.
    max_step : float, optional
        The longest step.
    jumps : array_like
        Times at which NumPy code is discontinuous. Those of formulas and of JAX code are found.
    since : float
        The first time.
    stop : callable, optional
        The run ends at the first zero of `stop(t, x)`, with the status "stopped".

    Returns
    -------
    Trajectory

    Raises
    ------
    SolverError
        If the run fails and `throw` is set. Its `trajectory` holds the run so far.
    Interrupted
        On Ctrl-C, also with the `trajectory`.

    Examples
    --------
    >>> import dynbep
    >>> dynbep.simulate(dynbep.catalog.line()).final.round(4).tolist()
    [3.0, 1.0]
    """
    posed = pose(problem, start)
    request = request_simulation(
        posed,
        flow,
        until=until,
        save=save,
        rtol=rtol,
        atol=atol,
        solver=solver,
        max_steps=max_steps,
        since=since,
        max_step=max_step,
        jumps=jumps,
        stop=stop,
    )
    return driver.run(request, throw)
