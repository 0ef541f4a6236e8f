"""Many starts and many schedules, in as few compiled calls as their shapes allow."""

import concurrent.futures
import contextlib
import os
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._numerics.arrays import as_array, as_count, as_positive, require
from .._problems.posed import pose
from .._problems.problems import Problem, Statement
from .._running import driver
from .._running import stepper as loops
from .._running.driver import Run
from .._running.stepper import Frozen, Stepper
from .._running.trajectory import Trajectory
from .running import named_methods, refused, request

# A batch's results hold at most this many numbers.
_BATCH_ENTRIES = 4_000_000


class _Member(NamedTuple):
    position: int
    run: Run
    frozen: Frozen
    data: list[Any]


def _restarted(first: _Member, position: int, start: np.ndarray) -> _Member:
    """The same run from another start, without checking everything again."""
    old, previous = first.run.prepared.start, getattr(first.run.stepper, "previous", None)
    data = [
        start if leaf is old else start + (leaf - old) if leaf is previous else leaf for leaf in first.data
    ]
    return _Member(position, first.run, first.frozen, data)


def _run_batch(
    stepper: Stepper, varying: tuple[bool, ...], data: list[Any], plans: np.ndarray
) -> tuple[Any, Any]:
    """What an executor's worker runs."""
    rows, reports = loops.batch((loops.freeze(stepper)[0], varying), data, plans)
    return np.asarray(rows), np.asarray(reports)


def _arguments(members: list[_Member], varying: tuple[bool, ...], size: int) -> tuple[Any, ...]:
    """A short batch is padded with members that have nothing to do, so that it needs no new compilation."""
    padded = members + members[:1] * (size - len(members))
    data = [
        np.stack([member.data[k] for member in padded]) if flag else members[0].data[k]
        for k, flag in enumerate(varying)
    ]
    targets = members[0].run.targets
    plans = np.tile(driver.make_plan(np.inf, targets, len(targets) + 1), (size, 1))
    plans[len(members) :, 1] = 0
    return members[0].run.stepper, varying, data, plans


def _as_starts(problem: Problem, starts: Any) -> list[np.ndarray]:
    if starts is None:
        return [pose(problem).start]
    rows = np.atleast_2d(as_array(starts, "starts", (1, 2)))
    rows = rows.T if problem.dim == 1 and len(rows) == 1 else rows
    if problem.dim not in (None, rows.shape[1]):
        raise ValueError(f"`starts` has rows of {rows.shape[1]} entries, but the dimension is {problem.dim}.")
    return list(rows)


@contextlib.contextmanager
def _own_threads() -> Iterator[concurrent.futures.Executor]:
    """A small problem's compiled loop uses one core, so several run at once. Ctrl-C drops those not begun."""
    pool = concurrent.futures.ThreadPoolExecutor(min(os.cpu_count() or 1, 8))
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _finished(
    groups: Iterable[list[_Member]], executor: concurrent.futures.Executor, batch_size: int
) -> Iterator[tuple[int, Trajectory | Exception]]:
    """Each member's position, with its trajectory or the error that it raised."""

    def submit(members: list[_Member], varying: tuple[bool, ...], size: int) -> tuple[Any, ...]:
        return members, varying, size, executor.submit(_run_batch, *_arguments(members, varying, size))

    jobs = []
    for group in groups:
        first = group[0]
        varying = tuple(
            any(member.data[k] is not leaf and not np.array_equal(member.data[k], leaf) for member in group)
            for k, leaf in enumerate(first.data)
        )
        entries = 2 * len(first.run.targets) * len(first.run.prepared.start)
        size = int(np.clip(_BATCH_ENTRIES // entries, 1, batch_size))
        jobs += [submit(group[k : k + size], varying, size) for k in range(0, len(group), size)]
    for members, varying, size, future in jobs:
        try:
            rows, reports = future.result()
        except Exception as error:
            if len(members) == 1:
                yield members[0].position, error
            else:  # one member can break a whole call, so each gets a call of its own
                jobs += [submit([member], varying, size) for member in members]
            continue
        for member, own, report in zip(members, rows, reports, strict=False):
            done = int(report[0])
            yield member.position, driver.conclude(member.run, own[:done].copy(), own[done], report[1:])


def sweep(
    problem: Problem,
    methods: Any,
    *,
    starts: Any = None,
    until: float = 1e4,
    executor: concurrent.futures.Executor | None = None,
    save: Any = 200,
    rtol: float = 1e-6,
    atol: float = 1e-9,
    batch_size: int = 32,
) -> list[Trajectory]:
    """One trajectory for each method and each row of `starts`: all starts of the first method, and so on.

    Runs whose shapes agree share compiled calls, `batch_size` at a time, and `executor` runs those calls;
    by default, a thread on each core does. A run that fails keeps its status, and harms no other.
    """
    Statement.of(problem)
    chosen, starts = list(named_methods(methods).values()), _as_starts(problem, starts)
    until, batch_size = float(as_positive(until, "until")), as_count(batch_size, "batch_size")
    if isinstance(save, str):
        raise ValueError("`save` must be a count or an array in a sweep, whose runs share one shape.")
    if executor is not None:
        require(
            executor, concurrent.futures.Executor, "executor", "an Executor; for Dask, client.get_executor()"
        )
    results: dict[int, Trajectory] = {}

    def give_up(position: int, error: BaseException) -> None:
        results[position] = refused(
            problem, chosen[position // len(starts)], starts[position % len(starts)], error
        )

    groups: dict[Any, list[_Member]] = {}
    group: list[_Member] = []
    errors = []
    for index, method in enumerate(chosen):
        reusable = None
        for position, start in enumerate(starts, index * len(starts)):
            if reusable is not None:
                group.append(_restarted(reusable, position, start))
                continue
            try:
                run = request(pose(problem, start), method, until, save, rtol, atol, 1_000_000)
            except (ValueError, TypeError) as error:
                errors.append(error)
                give_up(position, error)
                continue
            member = _Member(position, run, *loops.freeze(run.stepper))
            group = groups.setdefault(
                (member.frozen, tuple(map(np.shape, member.data)), run.targets.tobytes()), []
            )
            group.append(member)
            reusable = None if run.prepared.constants.scales_depend_on_start else member
    if not groups:
        raise errors[0]  # nothing would run, so the fault is in the call

    with _own_threads() if executor is None else contextlib.nullcontext(executor) as pool:
        for position, outcome in _finished(groups.values(), pool, batch_size):
            if isinstance(outcome, Exception):
                give_up(position, outcome)
            else:
                results[position] = outcome
    return [results[position] for position in range(len(chosen) * len(starts))]
