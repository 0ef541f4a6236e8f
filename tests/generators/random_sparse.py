"""Sparse problems whose direct factors fill in, with a planted answer."""

import numpy as np
import scipy.sparse as sp

import dynbep
from dynbep import bifunctions, functions, sets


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
