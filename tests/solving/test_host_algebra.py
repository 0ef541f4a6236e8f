"""Sums and factors of the host's matrices, against NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp

from dynbep._base import budget
from dynbep._base.budget import Budget
from dynbep._linalg import host_matrices
from dynbep._linalg.elimination import around_core
from dynbep._linalg.factors import RANK_SHIFT, Pseudoinverse, lu


def bordered(seed, core, borders, entries):
    """A singular monotone core, and short rows that overlap and repeat."""
    random = np.random.default_rng(seed)
    factor = random.normal(size=(core // 2, core)) / np.sqrt(core)
    rows = np.zeros((borders, core))
    for row in rows:
        row[random.choice(core, random.integers(1, entries + 1))] = random.choice([-1, 1e-2, 1])
    rows[-1] = rows[0]
    return np.block([[factor.T @ factor, rows.T], [-rows, np.zeros((borders, borders))]])


@pytest.mark.parametrize(("core", "borders", "entries"), [(200, 150, 1), (200, 150, 3), (100, 250, 2)])
def test_short_rows_are_eliminated_stably(core, borders, entries):
    matrix = bordered(0, core, borders, entries) + 1e-9 * np.eye(core + borders)
    solve = around_core(sp.csr_array(matrix), lambda rest: lu(rest, 0.0, Budget(np.inf)))
    right = np.random.default_rng(1).normal(size=(len(matrix), 3))
    for side in (right, right[:, 0]):
        found = solve(side)
        assert np.abs(matrix @ found - side).max() < 1e-14 * np.abs(found).max()


@pytest.mark.parametrize("seed", range(3))
def test_elimination_keeps_the_least_norm_solution(seed):
    matrix = bordered(seed, 300, 90, 2)
    assert around_core(sp.csr_array(matrix + RANK_SHIFT * np.eye(390)), lambda rest: None) is not None
    right = matrix @ np.random.default_rng(seed).normal(size=390)
    found, known = (
        Pseudoinverse(sp.csr_array(matrix), Budget(np.inf))(right),
        np.linalg.pinv(matrix, rtol=1e-10) @ right,
    )
    assert np.linalg.norm(found - known) < 1e-2 * np.linalg.norm(known)
    assert np.linalg.norm(matrix @ found - right) < 1e-9 * np.linalg.norm(right)


def test_a_band_has_no_dense_core():
    band = sp.diags_array(np.ones(21), offsets=range(-10, 11), shape=(900, 900))
    assert around_core(sp.block_diag([band, sp.eye_array(400)], format="csr"), None) is None


@pytest.mark.parametrize("form", [np.ascontiguousarray, np.asfortranarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("shape", [(160, 160), (160, 200), (200, 161)])
def test_large_blocks_add_up_in_a_sparse_matrix(form, shape):
    random = np.random.default_rng(0)
    block = random.normal(size=shape) * (random.random(shape) < 0.9)
    block[[0, -1]] = 0
    known = np.zeros((600, 600))
    known[7 : 7 + shape[0], 30 : 30 + shape[1]] = block
    assert sp.issparse(host_matrices.as_block_of(600, block)) == (min(shape) > 160)
    for more in ([], [(0, 0, sp.eye_array(600))]):
        total = host_matrices.assemble(600, [(7, 30, form(block)), *more])
        np.testing.assert_array_equal(total.toarray(), known + len(more) * np.eye(600))


def test_limits_on_threads_that_overlap_are_lifted_by_the_last_to_end():
    def threads():
        return {each["num_threads"] for each in budget._thread_pools().select(user_api="blas").info()}

    with budget._thread_pools().limit(limits=2, user_api="blas"):
        first, second = budget.one_thread(), budget.one_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert 2 in threads()
