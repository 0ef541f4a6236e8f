"""Many starts and many schedules, in as few compiled calls as their shapes allow."""

import concurrent.futures
from collections.abc import Hashable, Iterable, Mapping

import numpy as np

from .._base.arguments import as_array, as_count, require
from .._base.arrays import ArrayLike
from .._base.memory import require_memory
from .._base.outcomes import Interrupted, Status
from .._jax.entry import entry_point
from .._method.method import Method
from .._problems.posed import pose
from .._problems.problems import Problem, Statement
from .._running.simulate import ATOL, span_of
from .._running.trajectory import Trajectory
from .._schedules.schedule import ScheduleLike
from .dispatch import Dispatch
from .members import Members
from .running import Settings, named_methods, refused, seeds_of

_MAX_STEPS = 1_000_000


def _as_starts(problem: Problem, starts: ArrayLike | None) -> list[np.ndarray]:
    if starts is None:
        return [np.asarray(pose(problem).start)]
    rows = np.atleast_2d(as_array(starts, "starts", None))
    rows = rows.T if problem.dim == 1 and len(rows) == 1 else rows
    if problem.start is not None and problem.start.ndim > 1 and rows.shape == problem.start.shape:
        rows = rows[None]
    if problem.dim not in (None, rows[0].size):
        raise ValueError(f"`starts` has rows of {rows[0].size} entries, but the dimension is {problem.dim}.")
    return list(rows)


@entry_point
def sweep(
    problem: Problem,
    methods: Method | Iterable[Method] | Mapping[str, Method],
    *,
    starts: ArrayLike | None = None,
    until: float = 1e4,
    executor: concurrent.futures.Executor | None = None,
    save: ArrayLike = 200,
    rtol: float = 1e-6,
    atol: ArrayLike = ATOL,
    batch_size: int | None = None,
    since: float = 0,
    noise: "ScheduleLike | None" = None,
    batch: ScheduleLike = 1,
    seeds: int | Iterable[int] | None = None,
    max_step: float | None = None,
) -> list[Trajectory]:
    """Run every method from every start, with every seed. A run that fails keeps its status, and harms no other.

    Parameters
    ----------
    problem : BilevelProblem, EquilibriumProblem or SplitProblem
    methods : method, list or dict
    starts : array_like, optional
        One start in each row. By default the problem's own.
    until : float
        The last time. An iteration counts as one unit, or as h for a scheme with a time step.
    executor : concurrent.futures.Executor, optional
        It runs the compiled calls. By default a thread on each core does. A process pool must use "spawn".
    save : int or array_like
        A count, or else a flow's times and a scheme's iteration counts.
    rtol, atol : float
        The flows' tolerances, as for `simulate`.
    batch_size : int, optional
        Runs of one shape share compiled calls, at most this many at a time.
    since, noise, batch, max_step : optional
        As for `simulate` and `iterate`. `batch` is for the schemes, and `max_step` for the flows.
    seeds : int or list of int, optional
        A count stands for the seeds from 0 on.

    Returns
    -------
    list of Trajectory
        All starts of the first method, then all of the second, and so on. Each start has all its seeds in a row.

    Raises
    ------
    Interrupted
        On Ctrl-C. Its `trajectories` holds every run, finished or not.
    """
    Statement.of(problem)
    settings = Settings(
        *span_of(since, until),
        save=save,
        rtol=rtol,
        atol=atol,
        max_steps=_MAX_STEPS,
        noise=noise,
        batch=batch,
        max_step=max_step,
    )
    chosen = list(named_methods(methods).values())
    batch_size = None if batch_size is None else as_count(batch_size, "batch_size")
    if isinstance(save, str):
        raise ValueError("`save` must be a count or an array in a sweep, whose runs share one shape.")
    if executor is not None:
        require(
            executor, concurrent.futures.Executor, "executor", "an Executor; for Dask, client.get_executor()"
        )
    return swept(
        problem, chosen, _as_starts(problem, starts), seeds_of(seeds), settings, executor, batch_size
    )


def swept(
    problem: Problem,
    chosen: list[Method],
    starts: list[np.ndarray],
    seeds: list[int],
    settings: Settings,
    executor: concurrent.futures.Executor | None = None,
    batch_size: int | None = None,
) -> list[Trajectory]:
    dispatch = Dispatch(batch_size)
    results = dispatch.results
    groups: dict[Hashable, list[Members]] = {}
    for index, method in enumerate(chosen):
        for k, start in enumerate(starts):
            first = (index * len(starts) + k) * len(seeds)
            try:
                run = settings.bind(pose(problem, start), method, seeds[0])
            except Exception as error:  # a user's own code can fail in any way
                results.update(dict.fromkeys(range(first, first + len(seeds)), error))
                continue
            serves_one_start = k + 1 == len(starts) or run.posed.lengths.depend_on_start
            members = Members.like(
                run, first, [np.asarray(run.posed.start)] if serves_one_start else starts[k:], seeds
            )
            key = run.stepper.frozen, tuple(map(np.shape, run.stepper.data)), run.times.targets.tobytes()
            groups.setdefault(key, []).append(members)
            if not serves_one_start:
                break
    if not groups:
        raise results[0]  # type: ignore[misc]  # nothing would run, so the fault is in the call
    saved = sum(each.number * each.runs[0].saved_numbers for group in groups.values() for each in group)
    require_memory(saved, "The saved points of this sweep", "Lower `save`, or give fewer `starts`.")

    def trajectories() -> list[Trajectory]:
        cases = ((method, start) for method in chosen for start in starts for _ in seeds)
        return [
            found
            if isinstance(found := results.get(position), Trajectory)
            else refused(pose(problem, start), method, found or KeyboardInterrupt())
            for position, (method, start) in enumerate(cases)
        ]

    try:
        dispatch.run(map(Members.joined, groups.values()), executor)
    except KeyboardInterrupt:
        runs = trajectories()
        raise Interrupted(
            next((run for run in runs if run.status is Status.INTERRUPTED), runs[-1]), runs
        ) from None
    return trajectories()
