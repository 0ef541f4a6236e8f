"""The constant S, from which a method that is implicit in the upper level takes its step λ.

A run selects at the rate λμ, where μ is the upper level's modulus along the lower level's solutions, and is off by
about λG at best. So λ = 1/G is right unless G/μ is large, as for a differential operator. Then it selects nothing.
"""

import numpy as np
import scipy.sparse as sp

from .._base.arrays import DENSE_LIMIT, Array, Scalar, namespace, remember
from .._base.budget import Budget
from .._linalg import factors, spectra
from .._linalg.host_matrices import Matrix
from .._linalg.measuring import measured, to_host
from .._linalg.sparse_resolvent import sparse_sum
from .._operators.parts import Parts
from . import scales
from .problems import Statement

# With λ = 1/(S·n^0.75) and S at most this many times μ, the slowest direction has shrunk by e¹³ at t = 10⁸.
_MODULI = 30.0
# S is at least this share of G, so that λG has fallen to a percent by then.
_LEAST_SHARE = 1e-4
# The lower level holds a direction with this many times G, in the matrix whose least eigenvalue stands for μ.
_HOLD = 1e6
# Below this share of G, that eigenvalue is 0 but for rounding, and there is no rate to keep up.
_FLAT = 1e-9
_INVERSE_STEPS = 20


def slope_along_solutions(statement: Statement, n: int, L: Scalar, G: Scalar) -> Scalar:
    """For affine levels."""
    if statement.upper is None:
        return G
    lower, upper = map(scales.parts_of, (statement.lower, statement.upper))
    if upper.isotropic and not upper.linear:
        return G

    def dense() -> Scalar:
        if n > DENSE_LIMIT:
            return 0.0
        return spectra.least_eigenvalue(_held(lower.dense_matrix(n) / L, upper.dense_matrix(n) / G))

    def on_host() -> Scalar:
        compute = dense if n <= DENSE_LIMIT else lambda: _least_held(lower, upper, n, float(L), float(G))
        return remember(statement, ("least held", n), compute)

    least = measured(lower, upper, L, G, on_host=on_host, traced=dense)
    xp = namespace(least)
    return G * to_host(xp.where(least > _FLAT, xp.clip(_MODULI * least, _LEAST_SHARE, 1.0), 1.0))


def _held(lower: Array | Matrix, upper: Array | Matrix) -> Matrix:
    return (upper + upper.T) / 2 + _HOLD * (lower.T @ lower)


def _least_held(lower: Parts, upper: Parts, n: int, L: float, G: float) -> float:
    """By inverse iteration, for large levels. It is 0 where it cannot be found quickly."""
    M, Q = (_as_sparse(each, n) for each in (lower, upper))
    if M is None or Q is None or np.diff(M.indptr).max() ** 2 > n:
        return 0.0
    if factors.fills_in(held := _held(M / L, Q / G)):
        return 0.0
    try:
        solve = factors.lu(held, _FLAT / 10, Budget())
    except factors.Breakdown:
        return 0.0
    vector = np.random.default_rng(0).normal(size=n)
    for _ in range(_INVERSE_STEPS):
        vector = solve(vector)
        vector /= np.linalg.norm(vector)
    return float(vector @ (held @ vector))


def _as_sparse(parts: Parts, n: int) -> sp.csr_array | None:
    matrix = sparse_sum(parts.linear) if parts.linear else sp.csr_array((n, n))
    return None if matrix is None else sp.csr_array(matrix + Parts(diagonal=parts.diagonal).host_matrix(n))
