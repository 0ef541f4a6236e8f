"""`solve` where direct factors fill in, timed in products with the problem's matrix."""

import sys
import time

import numpy as np

import dynbep
from tests.generators.random_sparse import random_sparse

from .common import in_fresh_process, median_time, peak_gigabytes, row, show, table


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
