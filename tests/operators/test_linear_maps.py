"""Each kind of matrix, and the host's special solves, against NumPy."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

from dynbep._linalg import linear
from dynbep._linalg.elimination import without_diagonal_block
from dynbep._linalg.given_matrices import as_matrix

A = np.random.default_rng(0).normal(size=(3, 3))
DENSE = as_matrix(A, "A")
LARGE = scipy.sparse.random_array((60, 60), density=0.03, rng=np.random.default_rng(0), format="csr")
KINDS = {
    "sparse": (as_matrix(LARGE, "A"), LARGE.toarray()),
    "operator": (as_matrix(scipy.sparse.linalg.aslinearoperator(A), "A"), A),
    "skew": (linear.Skew(DENSE), np.block([[0 * A, A], [-A.T, 0 * A]])),
    "gram": (linear.Gram(DENSE, np.zeros(3)), A.T @ A),
    "symmetrized": (linear.Symmetrized(DENSE), A + A.T),
    "diagonal": (linear.Diagonal(A[0]), np.diag(A[0])),
}


@pytest.mark.parametrize("kind", KINDS)
def test_products_are_the_matrixs(kind):
    ours, matrix = KINDS[kind]
    x = np.cos(np.arange(len(matrix)))
    assert ours.shape == matrix.shape
    np.testing.assert_allclose(ours.mv(x), matrix @ x, atol=1e-13)
    np.testing.assert_allclose(ours.rmv(x), x @ matrix, atol=1e-13)
    if kind in ("sparse", "diagonal"):
        np.testing.assert_allclose(ours.row_norms(), np.linalg.norm(matrix, axis=1))


def test_a_diagonal_block_is_eliminated():
    random = np.random.default_rng(1)
    matrix = random.normal(size=(7, 7))
    chosen = np.arange(7) % 2 == 0
    matrix[np.ix_(chosen, chosen)] = np.diag([1e-6, 1, 2, 1e4])
    added = random.random(7) * ~chosen
    right = random.normal(size=7)
    solve = without_diagonal_block(matrix, added, chosen, lambda core: lambda b: np.linalg.solve(core, b))
    np.testing.assert_allclose(solve(right), np.linalg.solve(matrix + np.diag(added), right), rtol=1e-10)
