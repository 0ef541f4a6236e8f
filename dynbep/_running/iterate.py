"""Running a scheme."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.arguments import as_count, as_point, as_positive, flattened, require
from .._base.arrays import Array
from .._jax.entry import entry_point
from .._method.method import Scheme
from .._problems.posed import Posed, pose
from .._problems.problems import Problem
from . import driver
from .own_methods import with_reading
from .prepare import Prepared, for_times, prepare
from .run import Request
from .saving import MOST_OF_MEMORY, keeps_for, require_room, times_to_save
from .scheme_stepper import SchemeStepper, Stopping
from .stopping import read_stop
from .trajectory import Trajectory


def _previous(given: Any, scheme: Scheme, start: Array) -> Array:
    """x₀. A discretization of a flow of second order takes it from that flow's velocity."""
    if given is not None:
        return as_point(flattened(given), "previous", len(start))
    origin = scheme._origin
    if origin is None or not hasattr(origin.flow, "velocity"):
        return start
    return start - origin.h * as_point(flattened(origin.flow.velocity), "velocity", len(start))


def _stopping(tol: Any, prepared: Prepared) -> Stopping | None:
    if tol is None:
        return None
    posed = prepared.posed
    return Stopping(
        tol=as_positive(tol, "tol"),
        lower_size=posed.lower_size,
        upper_size=posed.upper_size,
        second_size=posed.second.lower_size if prepared.method.solves == "split" else 1.0,
    )


def _within_memory(request: Request, rows: float) -> Request:
    """The same request without the scheme's memory in its rows, if that is what makes them too large."""
    if rows * request.packing.size <= MOST_OF_MEMORY:
        return request
    stepper = request.stepper.replace(keeps=request.stepper.keeps._replace(state=False))
    smaller = dataclasses.replace(request, stepper=stepper)
    if rows * (request.packing.size - smaller.packing.size) <= MOST_OF_MEMORY:
        return request
    notes = (
        *request.prepared.notes,
        "The memory is too large to keep at so many points, so `state` is None.",
    )
    prepared = dataclasses.replace(request.prepared, notes=notes)
    return dataclasses.replace(smaller, prepared=prepared)


def request_iteration(
    posed: Posed,
    scheme: Scheme,
    previous: Any,
    steps: Any,
    save: Any,
    tol: Any,
    stop: Any = None,
    since: float = 0.0,
) -> Request:
    """Check the arguments, and bind the scheme to the problem.

    `since` is the time, on the clock of the scheme's flow, at which its schedules are first read.
    """
    require(scheme, Scheme, "scheme", "a scheme such as discrete.FBF(); flows go to `simulate`")
    arguments = {"previous": previous, "steps": steps, "save": save, "tol": tol, "stop": stop, "since": since}
    horizon = float(as_count(steps, "steps", least=0))
    times = times_to_save(save, horizon, posed.dim, whole=True)

    h = 1.0 if scheme._origin is None else scheme._origin.h
    skipped = since / h if since else 0.0
    prepared = prepare(posed, scheme)
    prepared, running = for_times(prepared, skipped, skipped + max(horizon - 1, 0.0))

    rows = horizon + 1 if times is None else len(times)
    # What a row holds is compiled, so it follows from the rows asked for, of which a short run has fewer.
    most_rows = save if times is not None and np.ndim(save) == 0 else rows
    stepper = SchemeStepper(
        scheme=running,
        setting=prepared.setting,
        start=posed.start,
        previous=_previous(previous, scheme, posed.start),
        stopping=_stopping(tol, prepared),
        stop=read_stop(stop, posed.shape),
        first=1.0 + skipped if since else None,
        keeps=keeps_for(posed.dim, most_rows),
    )
    stats = {"h": h, "since": since} if since else {"h": h}
    request = Request(
        stepper=with_reading(stepper, scheme),
        prepared=prepared,
        kind="scheme",
        horizon=horizon,
        times=times,
        stats=stats,
        remake=functools.partial(request_iteration, posed=posed, scheme=scheme, **arguments),
    )
    request = _within_memory(request, rows)
    if times is not None or (tol is None and stop is None):  # else the run may end long before `steps`
        require_room(rows, request.packing.size)
    return request


@entry_point
def iterate(
    problem: Problem,
    scheme: Scheme,
    *,
    start: Any = None,
    previous: Any = None,
    steps: int = 10_000,
    save: Any = 200,
    tol: float | None = None,
    throw: bool = True,
    stop: Callable[..., Any] | None = None,
) -> Trajectory:
    """Run a scheme as one compiled loop.

    Parameters
    ----------
    problem : BilevelProblem, EquilibriumProblem or SplitProblem
    scheme : Scheme
    start : array_like, optional
        x₁. By default the problem's own, or else the point of the domain nearest 0.
    previous : array_like, optional
        x₀, for an inertial scheme. By default the start.
    steps : int
        The number of iterations.
    save : int, array_like or "all"
        A count of log-spaced points, or the iteration counts to keep.
    tol : float, optional
        The run stops as "converged" once the residuals of both levels are this small, in the units of x.
    throw : bool
        Whether a failed run raises. Otherwise it is returned with its status.
    stop : callable, optional
        The run ends, with the status "stopped", at the first iterate at which `stop(n, x)` is true or zero, or has
        changed sign. n counts the iterations done, as the trajectory's `t` does.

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
    >>> import discrete, dynbep
    >>> dynbep.iterate(dynbep.catalog.line(), discrete.FBF()).final.round(2).tolist()
    [3.0, 1.0]
    """
    posed = pose(problem, start)
    request = request_iteration(posed, scheme, previous=previous, steps=steps, save=save, tol=tol, stop=stop)
    return driver.run(request, throw)
