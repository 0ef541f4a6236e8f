"""Each kind of matrix, and the host's special solves, against NumPy."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

from dynbep import bifunctions, functions
from dynbep._linalg import linear
from dynbep._linalg.elimination import without_diagonal_block

A = np.random.default_rng(0).normal(size=(3, 3))
# From this size on, a sparse matrix stays sparse.
LARGE = scipy.sparse.random_array((500, 500), density=0.01, rng=np.random.default_rng(0), format="csr")
DIAGONAL = scipy.sparse.diags_array(np.sin(np.arange(1.0, 501)))
KINDS = {
    "dense": (A, A),
    "sparse": (LARGE, LARGE.toarray()),
    "operator": (scipy.sparse.linalg.aslinearoperator(A), A),
    "diagonal": (DIAGONAL, DIAGONAL.toarray()),
}


@pytest.mark.parametrize("kind", KINDS)
def test_products_are_the_matrixs(kind):
    given, matrix = KINDS[kind]
    x = np.cos(np.arange(len(matrix)))
    saddle = bifunctions.BilinearSaddle(given)
    squares = bifunctions.Potential(functions.LeastSquares(given))
    assert (saddle.dim, squares.dim) == (2 * len(x), len(x))
    np.testing.assert_allclose(saddle.operator(np.r_[x, x]), np.r_[matrix @ x, -x @ matrix], atol=1e-13)
    np.testing.assert_allclose(squares.operator(x), matrix.T @ matrix @ x, atol=1e-13)


@pytest.mark.parametrize("kind", ["sparse", "diagonal"])
def test_row_norms(kind):
    given, matrix = KINDS[kind]
    np.testing.assert_allclose(functions.LeastSquares(given).A.row_norms(), np.linalg.norm(matrix, axis=1))


@pytest.mark.parametrize(
    ("ours", "matrix"),
    [
        (linear.Skew(linear.Dense(A)), np.block([[0 * A, A], [-A.T, 0 * A]])),
        (linear.Gram(linear.Dense(A), np.zeros(3)), A.T @ A),
        (linear.Symmetrized(linear.Dense(A)), A + A.T),
    ],
    ids=["skew", "gram", "symmetrized"],
)
def test_the_blocks_that_levels_build(ours, matrix):
    """No public call shows their transposes."""
    x = np.cos(np.arange(len(matrix)))
    assert ours.shape == matrix.shape
    np.testing.assert_allclose(ours.mv(x), matrix @ x, atol=1e-13)
    np.testing.assert_allclose(ours.rmv(x), x @ matrix, atol=1e-13)


def test_a_diagonal_block_is_eliminated():
    random = np.random.default_rng(1)
    matrix = random.normal(size=(7, 7))
    chosen = np.arange(7) % 2 == 0
    matrix[np.ix_(chosen, chosen)] = np.diag([1e-6, 1, 2, 1e4])
    added = random.random(7) * ~chosen
    right = random.normal(size=7)
    solve = without_diagonal_block(matrix, added, chosen, lambda core: lambda b: np.linalg.solve(core, b))
    np.testing.assert_allclose(solve(right), np.linalg.solve(matrix + np.diag(added), right), rtol=1e-10)
