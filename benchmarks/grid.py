"""The FBF flow on a grid of edges with demands at its nodes, against SciPy's stiff solvers with a sparse Jacobian."""

import functools
import sys
import time

import numpy as np

import dynbep
from dynbep import flows
from tests.generators.box_problems import UNTIL, Case, TooSlow, error_of, grid, with_scipy

from .common import in_fresh_process, peak_gigabytes, row, show, table


def _timed(call: functools.partial) -> tuple[float, np.ndarray]:
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def _ours(case: Case, **options: float) -> dynbep.Trajectory:
    return dynbep.simulate(case.problem, flows.FBF(*case.schedules), until=UNTIL, **options)


def _race(case: Case, methods: tuple[str, ...]) -> tuple[float, float, float, str]:
    """Our time and error, and the time of SciPy's fastest run with at most twice that error."""
    reference = _ours(case, rtol=1e-9, atol=1e-12)
    seconds, run = _timed(functools.partial(_ours, case))  # warm, since the reference has compiled
    error, best, name = error_of(run.x, reference.x), np.inf, "none"
    for method in methods:
        for rtol in 10 ** -np.arange(5.5, 7.6, 0.5):
            try:
                theirs, x = _timed(functools.partial(with_scipy, case, run.t, method, rtol, limit=best))
            except TooSlow:
                break
            if (their_error := error_of(x, reference.x)) <= 2 * error:
                best, name = min((best, name), (theirs, f"{method}, {their_error:.0e}"))
                break
    return seconds, error, best, name


def grid_flows() -> None:
    table("The grid flow to t = 1e8", "unknowns", "dynbep (error)", "best SciPy", "ratio")
    for side in (16, 32):
        case = grid(side)
        seconds, error, theirs, name = _race(case, ("BDF", "Radau"))
        row(
            case.name,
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
                seconds, run = _timed(functools.partial(_ours, case))
                rounds.append(_timed(functools.partial(with_scipy, case, run.t, "BDF", 1e-6))[0] / seconds)
            ratios.append(np.median(rounds))
        row(case.name, f"{min(ratios):.1f}×", f"{np.median(ratios):.1f}×")


def large_grid() -> None:
    table("The grid flow at 19,800 unknowns", "dynbep", "peak", "BDF, stopped after as long")
    seconds, memory, reached = in_fresh_process("grid", 100)
    row(show(seconds), f"{memory:.2f} GB", f"at t = {reached:.2g}")


if __name__ == "__main__":
    large = grid(int(sys.argv[1]))
    spent, trajectory = _timed(functools.partial(_ours, large))
    peak, reached = peak_gigabytes(), UNTIL
    try:
        with_scipy(large, trajectory.t, "BDF", 1e-6, limit=spent)
    except TooSlow as stopped:
        reached = stopped.args[0]
    print(spent, peak, reached)
