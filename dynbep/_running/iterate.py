"""Running a scheme."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import cast

import numpy as np

from .._base.arguments import as_count, as_plain, as_point, as_positive, flattened, require
from .._base.arrays import ROUNDING, Array, ArrayLike
from .._jax.entry import entry_point
from .._method.bound import BoundMethod
from .._method.brownian import Grid
from .._method.draws import Randomness
from .._method.flow import Flow
from .._method.hooks import first_previous, paced
from .._method.packing import Packing
from .._method.scheme import Scheme
from .._problems.posed import Posed
from .._problems.problems import Problem
from .._problems.structure import Structure
from .._schedules.schedule import Schedule, ScheduleLike
from . import driver
from .bind import bind
from .noise import as_seed, doubts_under_noise, operator_noise, seed_of, with_noisy_defaults
from .resuming import posed_from
from .run import Options, Run, Stats, Times
from .saving import MOST_OF_MEMORY, keeps_for, require_room, times_to_save
from .schedules import with_constants
from .scheme_stepper import SchemeStepper, Stopping, rehearse_scheme
from .stopping import read_stop
from .time_steps import clock_of, steps_until
from .trajectory import Trajectory
from .users_methods import is_users, with_reading


@dataclasses.dataclass(frozen=True, kw_only=True)
class SchemeOptions(Options[Scheme]):
    kind = "scheme"
    # One of these two is given. `until` is on the clock of the scheme's flow, as `since` is.
    steps: int | None = None
    until: float | None = None
    save: ArrayLike
    previous: ArrayLike | None = None
    tol: float | None = None
    batch: ScheduleLike = 1
    # The end of the Brownian path, if that is to be another than the run's.
    path_until: float | None = None

    def require_kind(self, method: object) -> None:
        require(method, Scheme, "scheme", "a scheme such as discrete.FBF() (flows go to `simulate`)")

    def filled(self, given: Scheme, posed: Posed) -> tuple[Scheme, list[str]]:
        if self.noise is None:
            if not (isinstance(self.batch, int | float) and self.batch == 1):
                raise ValueError("`batch` counts the samples of a noisy operator, so it needs `noise`.")
            return paced(with_constants(given, posed)), []
        notes = [] if self.tol is None else ["`tol` is turned off, since a noisy run's residuals are noise."]
        if (defaults := with_noisy_defaults(given)) is not None:
            return paced(with_constants(defaults, posed)), notes
        scheme = paced(with_constants(given, posed))
        randomness = operator_noise(self.noise, self.batch, 0.0, posed, (self.since, self.since))
        return scheme, notes + doubts_under_noise(scheme, randomness, posed)

    def times(self, method: Scheme, structure: Structure, n: int, suits: bool) -> Times:
        h = method._h
        since = float(as_positive(as_plain(self.since, "since"), "since", or_zero=True))
        if isinstance(h, Schedule):
            skipped = self.resumed.n - 1 if self.resumed and self.resumed.is_of(method, "scheme") else 0.0
            steps = self.steps if self.until is None else steps_until(h, since, skipped, self.until)
        else:
            skipped = since / float(as_plain(h, "h")) if since else 0.0
            skipped = round(skipped) if math.isclose(skipped, round(skipped), rel_tol=ROUNDING) else skipped
            steps = self.steps if self.until is None else max(1, round((self.until - since) / float(h)))
        horizon = float(as_count(steps, "steps", least=0))
        return Times(
            first=0.0,
            horizon=horizon,
            saved=times_to_save(self.save, horizon, n, whole=True),
            least_horizon=horizon,
            schedules_span=(float(skipped), skipped + max(horizon - 1, 0.0)),
            flow_span=(since, clock_of(h, since, skipped, np.array([horizon]))[0, 0])
            if isinstance(h, Schedule)
            else None,
        )

    def _randomness(self, scheme: Scheme, posed: Posed, times: Times) -> Randomness | None:
        """A user's scheme may read `state.key`."""
        randomness = Randomness(as_seed(self.seed))
        if self.noise is not None:
            randomness = operator_noise(self.noise, self.batch, randomness.seed, posed, times.schedules_span)
        if isinstance(flow := scheme._wrapped, Flow) and "diffusion" in flow._hooks:
            span = times.flow_span or (
                self.since,
                self.since + max(times.horizon, 1) * float(cast(float, as_plain(scheme._h, "h"))),
            )
            return randomness._replace(grid=Grid.between(span[0], self.path_until or self.until or span[1]))
        return randomness if self.noise is not None or is_users(scheme) else None

    def stepper(
        self, bound: BoundMethod[Scheme], posed: Posed, structure: Structure, times: Times
    ) -> SchemeStepper:
        scheme = bound.method
        rows = times.horizon + 1 if times.saved is None else len(times.saved)
        # What a row holds is compiled, so it follows from the rows asked for, of which a short run has fewer.
        is_count = times.saved is not None and np.ndim(self.save) == 0
        randomness = self._randomness(scheme, posed, times)
        # The seed, the noise and the grid are data, so they must not change the reading.
        rehearse = functools.partial(rehearse_scheme, randomness=Randomness(grid=Grid.between(0.0, 1.0)))
        start = bound.start if self.resumed is None else self.resumed.x
        stepper = SchemeStepper(
            scheme=scheme,
            setting=bound.setting,
            start=start,
            reading=with_reading(bound, scheme, rehearse).reading,
            randomness=randomness,
            previous=self._previous(scheme, start),
            stopping=None
            if self.tol is None or self.noise is not None
            else _stopping(self.tol, scheme, posed),
            stop=None,
            first=1.0 + bound.first if bound.first else None,
            since=None if times.flow_span is None else times.flow_span[0],
            keeps=keeps_for(bound, as_count(self.save, "save") if is_count else rows),
        )
        if self.resumed is not None and self.resumed.is_of(scheme, "scheme"):
            memory = stepper.blank_row.state
            if len(self.resumed.state) != Packing.of(memory).size:
                raise self.resumed.misfit(scheme)
            stepper = stepper.replace(resumed=self.resumed.state)
        if self.stop is not None:
            stepper = stepper.replace(stop=read_stop(self.stop, posed.shape, stepper.offered))
        stepper = _within_memory(stepper, rows)
        if times.saved is not None or (self.tol is None and self.stop is None):  # else it may end long before
            require_room(rows, stepper.packing.size)
        return stepper

    def _previous(self, scheme: Scheme, start: Array) -> Array:
        if self.previous is not None:
            return as_point(flattened(self.previous), "previous", len(start))
        if self.resumed is None or self.resumed.kind == "flow":
            return first_previous(scheme, start)
        if np.isnan(self.resumed.previous).any():
            raise ValueError(
                "`start` was saved without the point before its last. Give `previous`, such as its `final`."
            )
        return self.resumed.previous

    def stats(self, run: Run) -> Stats:
        assert isinstance(run.method, Scheme)
        stats: Stats = {} if isinstance(run.method._h, Schedule) else {"h": run.method._h}
        stats |= {"since": float(self.since)} if self.since else {}
        if (randomness := run.stepper.randomness) is not None:
            stats["seed"] = seed_of(randomness)
            if randomness.batch is not None:
                stats |= {"noise": str(randomness.deviation or "samples"), "batch": str(randomness.batch)}
            elif randomness.grid is not None:
                stats["noise"] = "its flow's diffusion"
        return stats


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
    start: ArrayLike | Trajectory | None = None,
    previous: ArrayLike | None = None,
    steps: int = 10_000,
    save: ArrayLike = 200,
    tol: float | None = None,
    throw: bool = True,
    stop: Callable[..., ArrayLike] | None = None,
    since: float = 0,
    noise: "ScheduleLike | None" = None,
    batch: ScheduleLike = 1,
    seed: ArrayLike = 0,
) -> Trajectory:
    """Run a scheme.

    Parameters
    ----------
    problem : BilevelProblem, EquilibriumProblem or SplitProblem
    scheme : Scheme
    start : array_like or Trajectory, optional
        x₁. By default the problem's own, or else the point of the domain nearest 0. From a run, it goes on from
        that run's last time, last two points and memory.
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
        changed sign. n counts the iterations done, as the trajectory's `t` does. A function of more arguments gets
        them by name, from `n`, the time `t`, `x`, `y`, `velocity`, `state` and the scheme's schedules.
    since : float
        The first time. The schedules are read from there on, so that the first n is 1 + since/h.
    noise : number, str or callable, optional
        The schedule s: each call of the lower operator gets s·ξ/√batch added, with ξ standard normal. Or a function
        `sample(key, x)` of the noisy operator, of which each call takes the mean of a batch.
    batch : number, str or callable
        The samples in each call, rounded up. Each counts as `work`.
    seed : int
        Of the noise, of `state.key`, and of the Brownian path that a noisy flow's discretization follows.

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
    posed, resumed, since = posed_from(problem, start, since)
    options = SchemeOptions(
        since=since,
        resumed=resumed,
        noise=noise,
        batch=batch,
        seed=seed,
        steps=steps,
        save=save,
        previous=previous,
        tol=tol,
        stop=stop,
    )
    return driver.trajectory_of(bind(posed, scheme, options), throw)
