"""Warm calls against another checkout or Python. They take turns, in two processes."""

import contextlib
import functools
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

from .common import median_times, row, show, table

_HERE = Path(__file__).parents[1]
# The package is imported first, so that it is the worker's own and only the problems are this checkout's.
_WORKER = f"""
import pathlib, sys, discrete, dynbep
sys.path.insert(0, {str(_HERE)!r})
from benchmarks.earlier_rows import serve
serve(sys.argv[1], pathlib.Path(sys.argv[2]))
"""
_SECONDS_A_ROW = 4


def _worker(checkout: Path, python: str, group: str, cases: Path) -> Any:
    return subprocess.Popen(
        [python, "-c", _WORKER, group, str(cases)],
        cwd=checkout,
        env={**os.environ, "PYTHONPATH": str(checkout)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _answer(worker: Any) -> Any:
    if not (line := worker.stdout.readline()):
        raise RuntimeError("A worker ended with the error above.")
    return json.loads(line)


def _run(worker: Any, name: str) -> None:
    print(json.dumps(name), file=worker.stdin, flush=True)
    if not _answer(worker):
        raise RuntimeError(f"The row {name} did not end well.")


def against(group: str, other: Path, cases: Path, python: str) -> None:
    table(f"Warm calls of the group {group}", "row", "this checkout", "the other", "time ratio")
    ratios = []
    with contextlib.ExitStack() as stack:
        sides = (_HERE, sys.executable), (other, python)
        workers = [stack.enter_context(_worker(*side, group, cases)) for side in sides]
        names, _ = map(_answer, workers)
        for name in names:
            calls = (functools.partial(_run, worker, name) for worker in workers)
            ours, theirs = median_times(*calls, seconds=_SECONDS_A_ROW)
            ratios.append(ours / theirs)
            row(name, show(ours), show(theirs), f"{ratios[-1]:.2f}")
    print(f"\nThe median time ratio is {statistics.median(ratios):.2f}, and the largest {max(ratios):.2f}.")
