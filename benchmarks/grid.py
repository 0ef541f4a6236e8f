"""The FBF flow on a grid of edges with demands at its nodes, against SciPy's stiff solvers with a sparse Jacobian."""

import functools
import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits

import dynbep
from dynbep import flows
from tests.generators.box_problems import UNTIL, Case, TooSlow, grid, with_scipy

from .common import in_fresh_process, peak_gigabytes, row, show, table, timed
from .peers import race
from .races import HEADINGS, race_flows


def _ours(case: Case, **options: float) -> dynbep.Trajectory:
    return dynbep.simulate(case.problem, flows.FBF(*case.schedules), until=UNTIL, **options)


def grid_flows() -> None:
    table("The grid flow to t = 1e8", *HEADINGS)
    for case in map(grid, (16, 32)):
        race_flows(case.name, functools.partial(_ours, case), case.field, "BDF", jacobian=case.jacobian)


def grid_seeds() -> None:
    table("30 seeds, against BDF at the same tolerances", "unknowns", "least ratio", "median ratio")
    for side in (10, 16):
        _ours(grid(side, 30))  # compiles
        ratios = []
        for seed in range(30):
            case = grid(side, seed)
            ours = functools.partial(_ours, case)
            seconds, theirs = race(
                ours, functools.partial(with_scipy, case, ours().t, "BDF", 1e-6), seconds=0.0
            )
            ratios.append(theirs / seconds)
        row(case.name, f"{min(ratios):.1f}×", f"{np.median(ratios):.1f}×")


def large_grid() -> None:
    table("The grid flow at 19,800 unknowns", "dynbep", "peak", "BDF, stopped after as long")
    seconds, _, memory, reached = in_fresh_process("grid", 100, "and-scipy")
    row(show(seconds), f"{memory:.2f} GB", f"at t = {reached:.2g}")


def huge_grid() -> None:
    table("The grid flow at 100,800 unknowns", "time", "CPU time", "peak")
    seconds, busy, memory = in_fresh_process("grid", 225)
    row(show(seconds), show(busy), f"{memory:.2f} GB")


def _reached(case: Case, times: np.ndarray, seconds: float, threads: int | None) -> float:
    """By SciPy's BDF in that time."""
    try:
        with threadpool_limits(threads, "blas"):
            with_scipy(case, times, "BDF", 1e-6, limit=seconds)
    except TooSlow as stopped:
        return stopped.args[0]
    return UNTIL


if __name__ == "__main__":
    large = grid(int(sys.argv[1]))
    spent, trajectory = timed(functools.partial(_ours, large))
    print(spent, time.process_time(), peak_gigabytes())
    if "and-scipy" in sys.argv:
        print(max(_reached(large, trajectory.t, spent, threads) for threads in (1, None)))
