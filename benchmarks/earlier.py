"""The rows of `flows` and `grid`, against another checkout or Python. Their calls take turns, in two processes."""

import contextlib
import functools
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from tests.generators.box_problems import family, grid

from .common import median_times, real_cases, row, show, table

_SIZES = (4, 50, 200)
_SIDES = (16, 32)
# The tolerances are given, since the default `atol` need not be the same in both.
_WORKER = f"""
import pathlib, sys, dynbep
sys.path.insert(0, {str(Path(__file__).parents[1])!r})  # the problems are this checkout's in both
from benchmarks.common import real_cases
from tests.generators.box_problems import family, grid
cases = [*map(family, {_SIZES}), *real_cases(pathlib.Path(sys.argv[1])), *map(grid, {_SIDES})]
for line in sys.stdin:
    case = cases[int(line)]
    run = dynbep.simulate(case.problem, dynbep.flows.FBF(*case.schedules), rtol=1e-6, atol=1e-9)
    print(run.status, flush=True)
"""


def _worker(checkout: Path, python: str, cases: Path) -> Any:
    command, settings = (
        [python, "-c", _WORKER, str(cases)],
        {**os.environ, "PYTHONPATH": str(checkout)},
    )
    return subprocess.Popen(
        command, cwd=checkout, env=settings, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def _run(worker: Any, index: int) -> None:
    print(index, file=worker.stdin, flush=True)
    if (status := worker.stdout.readline().strip()) != "completed":
        raise RuntimeError(f"A flow ended with {status or 'an error'}.")


def flows_against(other: Path, cases: Path, python: str) -> None:
    table("The flow to t = 1e8", "problem", "this checkout", "the other", "time ratio")
    with contextlib.ExitStack() as stack:
        sides = (Path(__file__).parents[1], sys.executable), (other, python)
        workers = [stack.enter_context(_worker(*side, cases)) for side in sides]
        for index, case in enumerate([*map(family, _SIZES), *real_cases(cases), *map(grid, _SIDES)]):
            ours, theirs = median_times(
                *(functools.partial(_run, worker, index) for worker in workers), seconds=4
            )
            row(case.name, show(ours), show(theirs), f"{ours / theirs:.2f}")
