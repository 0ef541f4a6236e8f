"""The problems on which schemes are compared with their NumPy loops."""

import numpy as np

import dynbep
from dynbep import bifunctions, functions, sets

from .box_problems import family
from .numpy_loops import Loops


def setting(
    n: int, potential: bool, weights: np.ndarray | None = None
) -> tuple[dynbep.BilevelProblem, Loops]:
    """The benchmark family, or inconsistent least squares of rank 0.4·n and condition 10. Both have L = G = 1."""
    if not potential:
        case = family(n)
        return case.problem, Loops(case.S, case.q, case.c)
    random, rows, rank = np.random.default_rng(0), 4 * n // 5, 2 * n // 5
    left, right = (np.linalg.qr(random.normal(size=(side, rank)))[0] for side in (rows, n))
    A = left * np.geomspace(1, 0.1, rank) @ right.T
    b, a = A @ random.uniform(-0.9, 0.9, n) + 0.01 * random.normal(size=rows), random.normal(size=n)
    upper = (
        functions.SquaredDistance(a)
        if weights is None
        else functions.Quadratic(np.diag(weights), -weights * a)
    )
    levels = map(bifunctions.Potential, (functions.LeastSquares(A, b), upper))
    return dynbep.BilevelProblem(*levels, sets.Box(-1, 1)), Loops(A.T @ A, -A.T @ b, a)
