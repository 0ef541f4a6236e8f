import cvxpy as cp
import numpy as np


def distance(x, answer):
    """Relative, unless the answer is zero."""
    return float(np.linalg.norm(np.asarray(x) - answer) / (np.linalg.norm(answer) or 1.0))


def optimum(objective, constraints=()):
    return cp.Problem(objective, list(constraints)).solve(
        solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11
    )


def monotone_matrix(random, n, skew=1.0, symmetric=1.0):
    """Of rank 2⌊n/3⌋ and norm 1."""
    rank = 2 * (n // 3)
    basis, square = random.normal(size=(n, rank)), random.normal(size=(rank, rank))
    matrix = basis @ (skew * (square - square.T) + symmetric * np.eye(rank)) @ basis.T
    return matrix / np.linalg.norm(matrix, 2)
