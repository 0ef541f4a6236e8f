"""The FBF flow on a grid of edges with demands at its nodes, against SciPy's stiff solvers with a sparse Jacobian."""

import functools
import sys
import time

import numpy as np

import dynbep
from dynbep import flows
from tests.generators.box_problems import UNTIL, Case, TooSlow, error_of, grid, with_scipy

from .common import in_fresh_process, peak_gigabytes, row, show, table, timed


def _ours(case: Case, **options: float) -> dynbep.Trajectory:
    return dynbep.simulate(case.problem, flows.FBF(*case.schedules), until=UNTIL, **options)


def _race(case: Case, methods: tuple[str, ...]) -> tuple[float, float, float, str]:
    """Our time and error, and the time of SciPy's fastest run with at most twice that error."""
    reference = _ours(case, rtol=1e-9, atol=1e-12)
    seconds, run = timed(functools.partial(_ours, case))  # warm, since the reference has compiled
    error, best, name = error_of(run.x, reference.x), np.inf, "none"
    for method in methods:
        for rtol in 10 ** -np.arange(5.5, 7.6, 0.5):
            try:
                theirs, x = timed(functools.partial(with_scipy, case, run.t, method, rtol, limit=best))
            except TooSlow:
                break
            if (their_error := error_of(x, reference.x)) <= 2 * error:
                best, name = min((best, name), (theirs, f"{method}, {their_error:.0e}"))
                break
    return seconds, error, best, name


def grid_flows() -> None:
    table("The grid flow to t = 1e8", "unknowns", "first call", "warm (error)", "best SciPy", "ratio")
    for side in (16, 32):
        case = grid(side)
        first, _ = timed(functools.partial(_ours, case))
        seconds, error, theirs, name = _race(case, ("BDF", "Radau"))
        row(
            case.name,
            show(first),
            f"{show(seconds)} ({error:.0e})",
            f"{show(theirs)} ({name})",
            f"{theirs / seconds:.1f}×",
        )


def grid_seeds() -> None:
    table("30 seeds, against BDF at the same tolerances", "unknowns", "least ratio", "median ratio")
    for side in (10, 16):
        _ours(grid(side, 30))  # compiles
        ratios = []
        for seed in range(30):
            rounds = []
            for case in (grid(side, seed) for _ in range(3)):
                seconds, run = timed(functools.partial(_ours, case))
                rounds.append(timed(functools.partial(with_scipy, case, run.t, "BDF", 1e-6))[0] / seconds)
            ratios.append(np.median(rounds))
        row(case.name, f"{min(ratios):.1f}×", f"{np.median(ratios):.1f}×")


def large_grid() -> None:
    table("The grid flow at 19,800 unknowns", "dynbep", "peak", "BDF, stopped after as long")
    seconds, _, memory, reached = in_fresh_process("grid", 100, "and-scipy")
    row(show(seconds), f"{memory:.2f} GB", f"at t = {reached:.2g}")


def huge_grid() -> None:
    table("The grid flow at 100,800 unknowns", "time", "CPU time", "peak")
    seconds, busy, memory = in_fresh_process("grid", 225)
    row(show(seconds), show(busy), f"{memory:.2f} GB")


if __name__ == "__main__":
    large = grid(int(sys.argv[1]))
    spent, trajectory = timed(functools.partial(_ours, large))
    print(spent, time.process_time(), peak_gigabytes())
    if "and-scipy" in sys.argv:
        try:
            with_scipy(large, trajectory.t, "BDF", 1e-6, limit=spent)
            print(UNTIL)
        except TooSlow as stopped:
            print(stopped.args[0])
