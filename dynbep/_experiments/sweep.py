"""Many starts and many schedules, in as few compiled calls as their shapes allow."""

import collections
import concurrent.futures
import contextlib
import itertools
import os
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.arguments import as_array, as_count, require
from .._base.arrays import Array, ArrayLike
from .._base.budget import Budget, has_ended
from .._base.clock import Clock
from .._base.memory import require_memory
from .._base.outcomes import Interrupted, Status
from .._jax.entry import entry_point
from .._method.method import Method
from .._problems.posed import pose
from .._problems.problems import Problem, Statement
from .._running import driver
from .._running.conclusion import conclude
from .._running.flow_stepper import FlowStepper
from .._running.passes import Passes
from .._running.reports import Outcome
from .._running.simulate import ATOL, span_of
from .._running.trajectory import Trajectory
from .._schedules.schedule import ScheduleLike
from .batches import Pace, run_batch
from .running import Settings, named_methods, refused, seeds_of

_MAX_STEPS = 1_000_000
# A batch's results hold at most this many numbers. Beyond that, writing its padding costs more than a call does.
_BATCH_ENTRIES = 400_000
# After Ctrl-C, the runs under way get this long to hand over what they have.
_WAIT_SECONDS = 2.0
# A small problem's compiled loop uses one core, so several run at once.
_OWN_THREADS = min(os.cpu_count() or 1, 8)


_Job = concurrent.futures.Future[list[Outcome | None]]


class _Member(NamedTuple):
    position: int
    passes: Passes


class _Batch(NamedTuple):
    """The members of one compiled call."""

    members: list[_Member]
    # For each array of their data, whether it has a batch axis.
    varying: tuple[bool, ...]
    # The length of that axis.
    size: int
    pace: Pace


def _restarted(first: _Member, position: int, start: np.ndarray | None, seed: int) -> _Member:
    """The same run with another seed, and from another start unless that is None, without checking all again."""
    run = first.passes.run
    old = run.posed.start
    previous = getattr(run.stepper, "previous", None)

    old_seed = None if run.stepper.randomness is None else run.stepper.randomness.seed

    def moved(leaf: Array) -> Any:
        if leaf is old_seed:
            return np.float64(seed)
        if start is None:
            return leaf
        if leaf is old:
            return start
        # An inertial scheme keeps its first velocity.
        return start + (leaf - old) if previous is not None and leaf is previous else leaf

    return _Member(position, Passes(run, [moved(leaf) for leaf in first.passes.first_data], start, seed))


def _arguments(batch: _Batch) -> tuple[Any, ...]:
    """A short batch is padded with members that have nothing to do, so that it needs no new compilation."""
    members, varying, size, pace = batch
    padded = members + members[:1] * (size - len(members))
    first = members[0].passes
    data = [
        np.stack([member.passes.data[k] for member in padded]) if flag else first.data[k]
        for k, flag in enumerate(varying)
    ]
    return first.run.stepper, varying, data, size, len(members), first.run.times.targets, pace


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


@contextlib.contextmanager
def _own_threads() -> Iterator[concurrent.futures.Executor]:
    """Ctrl-C drops the calls that have not begun."""
    pool = concurrent.futures.ThreadPoolExecutor(_OWN_THREADS)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _varying(group: list[_Member]) -> tuple[bool, ...]:
    """For each array of the members' data, whether it differs between them, and so needs a batch axis."""

    run = group[0].passes.run

    def differs(position: int, first: Array) -> bool:
        if (
            isinstance(run.stepper, FlowStepper) and position == run.stepper.place_of_limits
        ):  # they will, after the first pass
            return True
        arrays = (member.passes.data[position] for member in group)
        return any(each is not first and not np.array_equal(each, first) for each in arrays)

    return tuple(differs(position, first) for position, first in enumerate(group[0].passes.data))


def _finished(
    groups: Collection[list[_Member]],
    executor: concurrent.futures.Executor,
    batch_size: int,
    most_jobs: float,
    results: dict[int, Trajectory | BaseException],
) -> None:
    """Put each member's trajectory, or the error that it raised, at its position. Ctrl-C keeps those that are done.

    At most `most_jobs` calls are with the executor at once. So a run's check comes before runs that have not begun.
    """
    clock = Clock()
    waiting = collections.deque[_Batch]()
    jobs: dict[_Job, _Batch] = {}

    def collect(members: list[_Member], future: _Job) -> list[_Member]:
        """Those that need a further pass."""
        for (position, passes), outcome in zip(members, future.result(), strict=True):
            if outcome is not None and position not in results:
                passes.take(outcome)
                if passes.is_over:
                    results[position] = driver.remake_and_conclude(passes)
        return [member for member in members if member.position not in results]

    try:
        for group in groups:
            first = group[0].passes.run
            n = first.stepper.size
            varying = _varying(group)
            size = int(np.clip(_BATCH_ENTRIES // (2 * len(first.times.targets) * n), 1, batch_size))
            pace = Pace(n, clock)
            waiting.extend(
                _Batch(group[k : k + size], varying, size, pace) for k in range(0, len(group), size)
            )
        while jobs or waiting:
            while waiting and len(jobs) < most_jobs:
                batch = waiting.popleft()
                jobs[executor.submit(run_batch, *_arguments(batch))] = batch
            future = next((each for each in jobs if each.done()), next(iter(jobs)))
            if not has_ended(future):
                continue
            batch = jobs[future]
            try:
                if unfinished := collect(batch.members, future):
                    waiting.appendleft(batch._replace(members=unfinished))
            except Exception as error:
                if len(batch.members) == 1:
                    results[batch.members[0].position] = error
                else:  # one can break a whole call
                    left = (each for each in batch.members if each.position not in results)
                    waiting.extend(batch._replace(members=[each]) for each in left)
            del jobs[future]
    except KeyboardInterrupt:
        clock.interrupt()
        grace = Budget(_WAIT_SECONDS)
        for future in [each for each in jobs if not each.cancel()]:
            with contextlib.suppress(Exception, KeyboardInterrupt):
                future.result(max(grace.left, 0.0))
                collect(jobs[future].members, future)
        for position, passes in (member for group in groups for member in group):
            if (
                position not in results and passes.outcome is not None
            ):  # its path is there, but not yet its error
                passes.interrupt()
                results[position] = conclude(passes)
        raise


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
    batch_size: int = 32,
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
        As for `simulate`.
    rtol, atol : float
        The flows' tolerances, as for `simulate`.
    batch_size : int
        Runs of one shape share compiled calls, this many at a time.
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
    batch_size = as_count(batch_size, "batch_size")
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
    batch_size: int = 32,
) -> list[Trajectory]:
    cases = list(itertools.product(starts, seeds))
    results: dict[int, Trajectory | BaseException] = {}
    groups: dict[Hashable, list[_Member]] = {}
    group: list[_Member] = []
    errors = []
    for index, method in enumerate(chosen):
        member = bound_start = None
        for position, (start, seed) in enumerate(cases, index * len(cases)):
            if member is not None and (
                start is bound_start or not member.passes.run.posed.lengths.depend_on_start
            ):
                group.append(
                    _restarted(member, position, None if start is bound_start else start.ravel(), seed)
                )
                continue
            try:
                run = settings.bind(pose(problem, start), method, seed)
            except Exception as error:  # a user's own code can fail in any way
                errors.append(error)
                results[position] = error
                continue
            member, bound_start = _Member(position, Passes(run)), start
            frozen, data = run.stepper.frozen, run.stepper.data
            group = groups.setdefault((frozen, tuple(map(np.shape, data)), run.times.targets.tobytes()), [])
            group.append(member)
    if not groups:
        raise errors[0]  # nothing would run, so the fault is in the call
    bound = (member.passes.run for each in groups.values() for member in each)
    saved = sum(each.saved_numbers for each in bound)
    require_memory(saved, "The saved points of this sweep", "Lower `save`, or give fewer `starts`.")

    interrupt = None
    with _own_threads() if executor is None else contextlib.nullcontext(executor) as pool:
        try:
            _finished(
                groups.values(), pool, batch_size, 4 * _OWN_THREADS if executor is None else np.inf, results
            )
        except KeyboardInterrupt as caught:
            interrupt = caught
    runs = [
        outcome
        if isinstance(outcome := results.get(index * len(cases) + k, KeyboardInterrupt()), Trajectory)
        else refused(pose(problem, start), method, outcome)
        for index, method in enumerate(chosen)
        for k, (start, _) in enumerate(cases)
    ]
    if interrupt is not None:
        raise Interrupted(
            next((run for run in runs if run.status is Status.INTERRUPTED), runs[-1]), runs
        ) from None
    return runs
