"""`solve` against the same selection written as two CVXPY problems. Both times include stating the problem."""

import functools
import runpy
import statistics
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import dynbep
from dynbep import bifunctions, functions, sets

from .common import in_fresh_process, netlib_arrays, peak_gigabytes, row, show, table, timed
from .peers import race


def with_dynbep(M: Any, a: np.ndarray, b: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    nearest = bifunctions.Potential(functions.SquaredDistance(0))
    return dynbep.solve(
        dynbep.BilevelProblem(bifunctions.BilinearSaddle(M, a, b), nearest, sets.Box(lower, upper))
    ).x


def with_cvxpy(M: Any, a: np.ndarray, b: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The linear program for its value, then the least-norm primal-dual pair that attains it."""
    import cvxpy as cp

    m, below, above = len(a), np.isfinite(lower), np.isfinite(upper)
    x, pushes = cp.Variable(len(lower)), cp.Variable((2, len(lower)), nonneg=True)
    u, v = x[:m], x[m:]
    # Multipliers of the bounds: those of v make the primal feasible, and those of u the dual.
    net, cost = (
        cp.multiply(pushes[0], below) - cp.multiply(pushes[1], above),
        (
            cp.multiply(pushes[1], np.where(above, upper, 0))
            - cp.multiply(pushes[0], np.where(below, lower, 0))
        ),
    )
    bounds = [x[below] >= lower[below], x[above] <= upper[above]]
    primal, primal_value = [-(M.T @ u + b) == net[m:], *bounds], a @ u + cp.sum(cost[m:])
    value = cp.Problem(cp.Minimize(primal_value), primal).solve(solver=cp.CLARABEL)
    slack = 1e-9 * abs(value)
    optimal = [M @ v + a == net[:m], primal_value <= value + slack, b @ v - cp.sum(cost[:m]) >= value - slack]
    cp.Problem(cp.Minimize(cp.sum_squares(x)), primal + optimal).solve(solver=cp.CLARABEL)
    return np.full(len(lower), np.nan) if x.value is None else x.value


def selection(cases: Path) -> None:
    table(
        "`solve` against two CVXPY problems",
        "problem",
        "first call",
        "warm",
        "error",
        "CVXPY",
        "error",
        "time ratio",
    )
    ratios = []
    for folder in sorted((cases / "netlib").iterdir()):
        arrays, answer = netlib_arrays(folder), np.loadtxt(folder / "answer.csv")
        calls = [functools.partial(solver, *arrays) for solver in (with_dynbep, with_cvxpy)]
        cells = [show(timed(calls[0])[0])]
        times = race(*calls, seconds=1.4)
        for call, seconds in zip(calls, times, strict=True):
            cells += [show(seconds), f"{np.linalg.norm(call() - answer) / np.linalg.norm(answer):.0e}"]
        ratios.append(times[0] / times[1])
        row(folder.name, *cells, f"{ratios[-1]:.2f}")
    print(f"\nThe median time ratio is {statistics.median(ratios):.2f}.")
    seconds, links, routes, memory = in_fresh_process("solving", cases / "sioux-falls")
    print(
        f"Sioux Falls takes {seconds:.0f} s cold and {memory:.2f} GB, "
        f"with errors of {links:.0e} (links) and {routes:.0e} (routes)."
    )


if __name__ == "__main__":
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "traffic.py"))
    network, began = example["read_network"](Path(sys.argv[1])), time.perf_counter()
    flows = dynbep.solve(example["traffic_problem"](network, functions.SquaredDistance(0))).x
    pairs = (
        (network.incidence @ flows, network.published),
        (flows, np.loadtxt(Path(sys.argv[1]) / "answer.csv")),
    )
    errors = [np.linalg.norm(found - known) / np.linalg.norm(known) for found, known in pairs]
    print(time.perf_counter() - began, *errors, peak_gigabytes())
