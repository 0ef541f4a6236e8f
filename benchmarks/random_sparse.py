"""`solve` where direct factors fill in, timed in products with the problem's matrix."""

import sys
import time

import numpy as np
import scipy.sparse as sp

import dynbep
from dynbep import bifunctions, functions, sets

from .common import in_fresh_process, median_time, peak_gigabytes, row, show, table


def random_sparse(m: int, seed: int = 0) -> tuple[dynbep.BilevelProblem, np.ndarray, sp.csr_array]:
    """A skew level with five entries in each of m rows, its planted answer, and its matrix."""
    random, k = np.random.default_rng(seed), m // 2
    M = sp.csr_array(
        (random.normal(size=5 * m), (np.arange(5 * m) // 5, random.integers(k, size=5 * m))), (m, k)
    )
    S = sp.block_array([[None, M], [-M.T, None]], format="csr")
    answer, moved = random.uniform(-0.9, 0.9, m + k), random.choice(m, m // 10, replace=False)
    w, outward = random.normal(size=m + k), np.zeros(m + k)
    answer[moved], w[moved] = np.sign(answer[moved]), 0.0
    outward[moved] = answer[moved] * random.uniform(0.1, 1, len(moved))
    upper = bifunctions.Potential(functions.SquaredDistance(answer + S @ w + outward))
    return dynbep.BilevelProblem(bifunctions.Affine(S, -S @ answer), upper, sets.Box(-1, 1)), answer, S


def matrix_free() -> None:
    table(
        "`solve` on the random sparse family", "unknowns", "converged", "error", "time", "in products", "peak"
    )
    converged, error, seconds, product, memory = in_fresh_process("random_sparse", 20_000)
    row(
        "30,000",
        bool(converged),
        f"{error:.0e}",
        show(seconds),
        f"{seconds / product:,.0f}",
        f"{memory:.2f} GB",
    )


if __name__ == "__main__":
    problem, planted, matrix = random_sparse(int(sys.argv[1]))
    began = time.perf_counter()
    found = dynbep.solve(problem, throw=False)
    spent, miss = time.perf_counter() - began, np.linalg.norm(found.x - planted) / np.linalg.norm(planted)
    print(int(found.status.ok), miss, spent, median_time(lambda: matrix @ planted), peak_gigabytes())
