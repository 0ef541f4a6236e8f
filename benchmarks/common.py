"""Timing, tables, and the real problems as arrays."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from threadpoolctl import ThreadpoolController

import dynbep
from tests.generators.box_problems import Case


def median_times(
    *calls: Callable[[], Any], seconds: float = 2.0, threads: list[int | None] | None = None
) -> list[float]:
    """Medians of warm calls, taken in turns so that a change in the machine's load hits all alike.

    There are three rounds at least, and more while they fit in `seconds`. `threads` limits those of BLAS for each call.
    """
    pools = ThreadpoolController()
    rounds: list[list[float]] = []
    while len(rounds) < 4 or (sum(map(sum, rounds[1:])) < seconds and len(rounds) < 200):
        rounds.append([])
        for call, limit in zip(calls, threads or [None] * len(calls), strict=True):
            with pools.limit(limits=limit, user_api="blas"):
                rounds[-1].append(timed(call)[0])
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def median_time(call: Callable[[], Any], seconds: float = 1.0) -> float:
    return median_times(call, seconds=seconds)[0]


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes, and its result."""
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def peak_gigabytes() -> float:
    """This process's own peak, on Linux. `getrusage` would report the parent's if that is larger."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 2**20


def show(seconds: float) -> str:
    return (
        f"{seconds:.3g} s"
        if seconds >= 1
        else f"{seconds * 1e3:.3g} ms"
        if seconds >= 1e-3
        else f"{seconds * 1e6:.3g} µs"
    )


def table(title: str, *headings: str) -> None:
    print(f"\n### {title}\n")
    row(*headings)
    row(*["---"] * len(headings))


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def in_fresh_process(module: str, *arguments: Any) -> list[float]:
    """The numbers that `python -m benchmarks.MODULE ARGUMENTS` prints."""
    command = [sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)]
    done = subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parents[1]
    )
    return [float(word) for word in done.stdout.split()]


def netlib_arrays(folder: Path) -> tuple[Any, ...]:
    return scipy.io.mmread(folder / "M.mtx").tocsr(), *(
        np.loadtxt(folder / f"{name}.csv") for name in ("a", "b", "lower", "upper")
    )


def real_cases(cases: Path) -> list[Case]:
    """With the default schedules, written out."""
    found = []
    for name in ("afiro", "sc50a"):
        M, a, b, lower, upper = netlib_arrays(cases / "netlib" / name)
        S = scipy.sparse.block_array([[None, M], [-M.T, None]]).toarray()
        found.append((name, cases / "netlib" / name, S, np.r_[a, -b], lower, upper))
    A, b = (scipy.io.mmread(cases / "maragal" / f"Maragal_1{ending}.mtx") for ending in ("", "_b"))
    found.append(("Maragal_1", cases / "maragal", (A.T @ A).toarray(), -(A.T @ b).ravel(), -np.inf, np.inf))
    return [
        Case(
            name,
            dynbep.read_problem(folder / "problem.toml"),
            S,
            q,
            0 * q,
            lower,
            upper,
            1.0,
            0.9 / np.linalg.norm(S, 2),
        )
        for name, folder, S, q, lower, upper in found
    ]
