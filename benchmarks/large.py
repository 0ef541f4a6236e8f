"""Sparse problems with ten nonzeros a row. Each size runs in a process of its own, to measure its memory."""

import sys
import time

import numpy as np
import scipy.sparse

import discrete
import dynbep
from dynbep import bifunctions, flows, functions, sets

from .common import in_fresh_process, peak_gigabytes, row, show, table
from .peers import race
from .schemes import numpy_loop


def _measure(n: int) -> list[float]:
    random = np.random.default_rng(0)
    half = scipy.sparse.coo_array(
        (random.normal(size=5 * n), tuple(random.integers(n, size=(2, 5 * n), dtype=np.int32))), (n, n)
    )
    S, c = scipy.sparse.csr_array(half - half.T) / 10, random.normal(size=n)
    q = -S @ random.uniform(-0.9, 0.9, n)
    began = time.perf_counter()
    problem = dynbep.BilevelProblem(
        bifunctions.Affine(S, q), bifunctions.Potential(functions.SquaredDistance(c)), sets.Box(-1, 1)
    )
    stating, steps = time.perf_counter() - began, 20_000_000 // n
    scheme = discrete.FBF("0.9/n^0.75", "n^0.75")
    ours, theirs = race(
        lambda: dynbep.iterate(problem, scheme, steps=steps, save=2),
        lambda: numpy_loop(S, q, c, (-1, 1), 0.9, 0.9, steps),
    )
    dynbep.iterate(problem, scheme, steps=200)
    run_memory = peak_gigabytes()
    dynbep.simulate(problem, flows.FBF("0.9/n^0.75", "n^0.75"), until=1e-3, save=2)
    began = time.perf_counter()
    dynbep.simulate(problem, flows.FBF("0.9/n^0.75", "n^0.75"), until=100, rtol=1e-3, atol=1e-4)
    return [stating, ours / steps, theirs / steps, run_memory, time.perf_counter() - began, peak_gigabytes()]


def large_problems() -> None:
    headings = (
        "stating it",
        "iteration",
        "SciPy CSR loop",
        "time ratio",
        "peak, 200 saved",
        "flow to t = 100, rtol 1e-3",
        "peak with the flow",
    )
    table("Large sparse problems", "unknowns", *headings)
    for n in (100_000, 1_000_000):
        stating, ours, theirs, run_memory, flow, memory = in_fresh_process("large", "size", n)
        row(
            f"{n:,}",
            show(stating),
            show(ours),
            show(theirs),
            f"{ours / theirs:.2f}",
            f"{run_memory:.2f} GB",
            show(flow),
            f"{memory:.2f} GB",
        )
    table("Memory against the number of iterations, at n = 50", "iterations", "peak")
    for steps in (100_000, 10_000_000):
        row(f"{steps:,}", f"{1024 * in_fresh_process('large', 'steps', steps)[0]:.0f} MB")


if __name__ == "__main__":
    if sys.argv[1] == "size":
        print(*_measure(int(sys.argv[2])))
    else:
        dynbep.iterate(dynbep.catalog.skew_box(50), discrete.FBF(), steps=int(sys.argv[2]))
        print(peak_gigabytes())
