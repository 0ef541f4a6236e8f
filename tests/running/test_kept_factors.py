"""Resolvents that keep their factors between steps, against CVXPY and SciPy."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import optimum

import discrete
import dynbep
from dynbep import bifunctions, functions, sets
from dynbep._operators import active_set

N = 6
project = active_set.FactoredRows.project


@pytest.mark.parametrize("seed", range(12))
def test_projections_from_a_warm_start_with_repeated_scaled_and_loose_rows(seed):
    random, unit = np.random.default_rng(seed), 10.0 ** (3 * (seed % 5) - 6)
    # Whole numbers make many rows meet in one vertex.
    A, E = random.integers(-2, 3, (9, N)) + 0.5 * np.eye(9, N), random.normal(size=(2, N))
    A, b = np.r_[A, A[:2], [A[2] + A[3]]], np.r_[np.arange(9) % 2, 0, 1e9, 1]
    scales = 10.0 ** random.uniform(-5, 5, len(A))
    domain = sets.Polyhedron(
        A * scales[:, None], unit * b * scales, np.r_[E, 3 * E[:1]], np.zeros(3), lower=-unit
    )
    polyhedron = active_set.factored(domain._constraints(N), N)
    table = project(polyhedron, np.zeros(N), None)[2]
    for x in random.normal(size=(4, N)) * [[1], [0.1], [30], [3]]:
        move, ok, table = project(polyhedron, unit * x, table)
        z = cp.Variable(N)
        optimum(cp.Minimize(cp.sum_squares(z - x)), [A[b < 9] @ z <= b[b < 9], E @ z == 0, z >= -1])
        assert ok and np.abs(x + move / unit - z.value).max() < 1e-6


@pytest.mark.slow
def test_a_failed_shortcut_hands_over_to_newtons_method(monkeypatch):
    monkeypatch.setattr(active_set, "_ACCEPTED", -1.0)  # no projection passes
    wedge = sets.Polyhedron(np.eye(2, 7), [0, 0])
    problem = dynbep.EquilibriumProblem(bifunctions.Affine(0.0), wedge, start=np.ones(7))
    runs = dynbep.sweep(problem, discrete.ProximalPoint(1.0), starts=[np.ones(7), 2 * np.ones(7)], until=1)
    np.testing.assert_allclose([run.final for run in runs], np.outer([1, 2], np.arange(7) > 1), atol=1e-12)


@pytest.mark.parametrize("mixes_two", [False, True])
def test_an_explicit_scheme_on_weighted_and_repeated_samples(mixes_two):
    """Without a row that mixes two unknowns, AᵀA is applied as a diagonal."""
    random = np.random.default_rng(0)
    A = np.eye(N)[[0, 0, 3, 5, 3]] * [[1], [0.5], [1e-4], [0], [-0.7]]
    A[0, 1] = 0.3 * mixes_two
    b, anchor = random.normal(size=5), random.normal(size=N)
    levels = functions.LeastSquares(sp.csr_array(A), b), functions.SquaredDistance(anchor)
    problem = dynbep.BilevelProblem(*map(bifunctions.Potential, levels))
    x = np.zeros(N)
    for n in range(1, 31):
        y = (x - 0.5 * A.T @ (A @ x - b) + anchor / n) / (1 + 1 / n)
        x = y + 0.5 * A.T @ A @ (x - y)
    run = dynbep.iterate(problem, discrete.FBF("1/n", "0.5*n"), steps=30)
    np.testing.assert_allclose(run.final, x, atol=1e-13)


def test_total_variation_on_a_box():
    image, variation = (
        np.random.default_rng(0).normal(size=20),
        functions.TotalVariation((4, 5), isotropic=False),
    )
    problem = dynbep.EquilibriumProblem(bifunctions.Potential(variation), sets.Box(-0.5, 0.7), start=image)
    run = dynbep.iterate(problem, discrete.ProximalPoint("0.2/n"), steps=3, save="all")
    for n in (1, 2, 3):
        z = cp.Variable((4, 5))
        size = cp.sum(cp.abs(cp.diff(z, axis=0))) + cp.sum(cp.abs(cp.diff(z, axis=1)))
        optimum(
            cp.Minimize(0.4 / n * size + cp.sum_squares(z - run.x[n - 1].reshape(4, 5))),
            [z >= -0.5, z <= 0.7],
        )
        np.testing.assert_allclose(run.x[n], z.value.ravel(), atol=1e-6)


@pytest.mark.parametrize(
    ("n", "unit", "domain"),
    [(99, 1.0, "box"), (100, 1.0, "box"), (100, 1e-8, "box"), (100, 1e9, "L1 ball"), (100, 1.0, "simplex")],
)
def test_least_squares_on_a_domain_with_short_and_long_steps(n, unit, domain):
    """From 100 unknowns on, the short steps are the projected gradient method's, and the long ones Newton's."""
    random = np.random.default_rng(0)
    A, b, start = random.normal(size=(30, n)) / 10, random.normal(size=30), random.normal(size=n)
    z = cp.Variable(n)
    region, constraints = {
        "box": (sets.Box(-0.2 * unit, unit), [z >= -0.2, z <= 1]),
        "L1 ball": (sets.L1Ball(0, 5 * unit), [cp.norm1(z) <= 5]),
        "simplex": (sets.Simplex(n), [z >= 0, cp.sum(z) == 1]),
    }[domain]
    lower = bifunctions.Potential(functions.LeastSquares(A, unit * b))
    problem = dynbep.EquilibriumProblem(lower, region, start=unit * start)
    scheme = discrete.ProximalPoint(
        dynbep.Schedule("a + b*max(0, 1 - abs(n - 3)) - c/n^9", a=3, b=500, c=2.9)
    )
    steps = scheme.step.values(np.arange(4))
    x = dynbep.iterate(problem, scheme, steps=4, save="all").x / unit
    for before, after, step in zip(x[:-1], x[1:], steps, strict=True):
        optimum(cp.Minimize(step * cp.sum_squares(A @ z - b) + cp.sum_squares(z - before)), constraints)
        np.testing.assert_allclose(after, z.value, atol=2e-6)


@pytest.mark.parametrize(
    ("n", "below", "step"), [(299, -1, "2"), (300, -1, "2"), (300, 1, "2"), (1201, 1, "n")]
)
def test_a_constant_sparse_matrix(n, below, step):
    M, q = sp.diags_array([below, 2.0, -1], offsets=[-1, 0, 1], shape=(n, n)), np.cos(np.arange(n))
    problem = dynbep.EquilibriumProblem(bifunctions.Affine(M, q))
    x = np.zeros(n)
    for length in dynbep.Schedule(step).values(np.arange(4)):
        x = sp.linalg.spsolve(sp.csc_array(sp.eye_array(n) + length * M), x - length * q)
    np.testing.assert_allclose(
        dynbep.iterate(problem, discrete.ProximalPoint(step), steps=4).final, x, atol=1e-12
    )


@pytest.mark.parametrize("bits", [10, 14, 17, 20])
def test_a_projection_in_a_run_finds_the_tip_of_a_thin_wedge(bits):
    """Two rows are opposite but for 2^−bits, so their multipliers are huge and cancel. All data are exact."""
    angle = 2.0**-bits
    rows = np.array(
        [
            [1.25, -1.75, -1.25],
            [-1.25, 1.75 - angle, 1.25 + 3 * angle],
            [1.5, 0.25, -2],
            [-1.75, -0.75, -0.25],
        ]
    )
    tip = np.array([0.5, 0, -1])
    outside = tip + (0.25 + 1 / (128 * angle)) * rows[0] + rows[1] / (128 * angle)
    problem = dynbep.EquilibriumProblem(bifunctions.Affine(0.0), sets.Polyhedron(rows, rows @ tip))
    run = dynbep.iterate(problem, discrete.ProximalPoint(1.0), start=outside, steps=1)
    # Rounding the multipliers moves a row by about ε times their size, and the tip by that over the angle.
    rounding = 1e-9 + np.finfo(float).eps / angle**2
    np.testing.assert_allclose(run.final, tip, atol=rounding)
    np.testing.assert_allclose(jax.jit(lambda x: problem.domain.project(x))(outside), tip, atol=rounding)


def _banded(random, n, skew):
    side = random.uniform(-1, 1, n - 1)
    return sp.diags_array([side - skew, np.full(n, 2.0), side + skew], offsets=[-1, 0, 1]).tocsr()


@pytest.mark.parametrize(
    ("n", "skew", "is_diagonal"), [(149, 0, False), (150, 0, False), (400, 3, False), (400, 0, True)]
)
def test_a_resolvent_of_two_sparse_levels_is_scipy_s_solve(n, skew, is_diagonal):
    random = np.random.default_rng(n)
    units = sp.diags_array(10.0 ** random.uniform(-1, 1, n))
    lower = sp.csr_array(units @ _banded(random, n, skew) @ units)
    upper = sp.diags_array(random.uniform(1, 9, n)).tocsr() if is_diagonal else _banded(random, n, 0)
    b, q = random.normal(size=(2, n))
    problem = dynbep.BilevelProblem(bifunctions.Affine(lower, b), bifunctions.Affine(upper, q))
    run = dynbep.iterate(problem, discrete.ProxPenalization("1/n", "n^2", 0), steps=5)
    x = np.zeros(n)
    for k in range(1, 6):
        x = sp.linalg.spsolve(sp.csc_array(sp.eye_array(n) + k * lower + upper / k), x - k * b - q / k)
    np.testing.assert_allclose(run.final, x, rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("penalty", ["n^4", "n^7"])
def test_a_huge_penalty_on_two_sparse_levels_keeps_its_digits(penalty):
    n, random = 200, np.random.default_rng(0)
    A = sp.diags_array([1.0, 0.3], offsets=[0, 1], shape=(n // 2, n)).tocsr()
    Q, b, q = _banded(random, n, 0) + sp.eye_array(n), random.normal(size=n // 2), random.normal(size=n)
    levels = functions.LeastSquares(A, b), functions.Quadratic(Q, q)
    problem = dynbep.BilevelProblem(*map(bifunctions.Potential, levels))
    answer = np.linalg.solve(sp.block_array([[Q, A.T], [A, None]]).toarray(), np.r_[-q, b])[:n]
    run = dynbep.iterate(problem, discrete.ProxPenalization(1, penalty, 0), steps=90)
    assert np.abs(run.final - answer).max() < 1e-5
