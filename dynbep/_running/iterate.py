"""Running a scheme."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._base.arguments import as_count, as_point, as_positive, flattened, require
from .._base.arrays import Array, ArrayLike
from .._jax.entry import entry_point
from .._method.bound import BoundMethod
from .._method.method import Scheme
from .._problems.posed import Posed, pose
from .._problems.problems import Problem
from .._problems.structure import Structure
from . import driver
from .bind import bind
from .run import Options, Run, Stats, Times
from .saving import MOST_OF_MEMORY, keeps_for, require_room, times_to_save
from .scheme_stepper import SchemeStepper, Stopping, rehearse_scheme
from .stopping import read_stop
from .trajectory import Trajectory
from .users_methods import with_reading


@dataclasses.dataclass(frozen=True, kw_only=True)
class SchemeOptions(Options[Scheme]):
    kind = "scheme"
    steps: int
    save: ArrayLike
    previous: ArrayLike | None = None
    tol: float | None = None
    stop: Callable[..., ArrayLike] | None = None
    # The time, on the clock of the scheme's flow, at which its schedules are first read.
    since: float = 0.0

    def require_kind(self, method: object) -> None:
        require(method, Scheme, "scheme", "a scheme such as discrete.FBF() (flows go to `simulate`)")

    def times(self, method: Scheme, structure: Structure, n: int, suits: bool) -> Times:
        horizon = float(as_count(self.steps, "steps", least=0))
        skipped = self.since / float(method._h) if self.since else 0.0
        return Times(
            first=0.0,
            horizon=horizon,
            saved=times_to_save(self.save, horizon, n, whole=True),
            least_horizon=horizon,
            schedules_span=(skipped, skipped + max(horizon - 1, 0.0)),
        )

    def stepper(
        self, bound: BoundMethod[Scheme], posed: Posed, structure: Structure, times: Times
    ) -> SchemeStepper:
        scheme = bound.method
        rows = times.horizon + 1 if times.saved is None else len(times.saved)
        # What a row holds is compiled, so it follows from the rows asked for, of which a short run has fewer.
        is_count = times.saved is not None and np.ndim(self.save) == 0
        stepper = SchemeStepper(
            scheme=scheme,
            setting=bound.setting,
            start=bound.start,
            reading=with_reading(bound, scheme, rehearse_scheme).reading,
            previous=_previous(self.previous, scheme, bound.start),
            stopping=None if self.tol is None else _stopping(self.tol, scheme, posed),
            stop=read_stop(self.stop, posed.shape),
            first=1.0 + bound.first if self.since else None,
            keeps=keeps_for(bound, as_count(self.save, "save") if is_count else rows),
        )
        stepper = _within_memory(stepper, rows)
        if times.saved is not None or (self.tol is None and self.stop is None):  # else it may end long before
            require_room(rows, stepper.packing.size)
        return stepper

    def stats(self, run: Run) -> Stats:
        assert isinstance(run.method, Scheme)
        return {"h": run.method._h, "since": self.since} if self.since else {"h": run.method._h}


def _previous(given: ArrayLike | None, scheme: Scheme, start: Array) -> Array:
    """x₀. A discretization of a flow of second order takes it from that flow's velocity."""
    if given is not None:
        return as_point(flattened(given), "previous", len(start))
    origin = scheme._origin
    if origin is None or not hasattr(origin.flow, "velocity"):
        return start
    return start - origin.h * as_point(flattened(origin.flow.velocity), "velocity", len(start))


def _stopping(tol: float, scheme: Scheme, posed: Posed) -> Stopping:
    return Stopping(
        tol=as_positive(tol, "tol"),
        lower_size=posed.lower_size,
        upper_size=posed.upper_size,
        second_size=posed.second.lower_size if scheme.solves == "split" else 1.0,
    )


def _within_memory(stepper: SchemeStepper, rows: float) -> SchemeStepper:
    """The same without the scheme's memory in its rows, if that is what makes them too large."""
    if rows * stepper.packing.size <= MOST_OF_MEMORY:
        return stepper
    smaller = stepper.replace(keeps=stepper.keeps._replace(state=False))
    return smaller if rows * (stepper.packing.size - smaller.packing.size) > MOST_OF_MEMORY else stepper


@entry_point
def iterate(
    problem: Problem,
    scheme: Scheme,
    *,
    start: ArrayLike | None = None,
    previous: ArrayLike | None = None,
    steps: int = 10_000,
    save: ArrayLike = 200,
    tol: float | None = None,
    throw: bool = True,
    stop: Callable[..., ArrayLike] | None = None,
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
    options = SchemeOptions(steps=steps, save=save, previous=previous, tol=tol, stop=stop)
    return driver.trajectory_of(bind(pose(problem, start), scheme, options), throw)
