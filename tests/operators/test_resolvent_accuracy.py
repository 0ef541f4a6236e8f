"""Resolvents over fourteen decades of step·L, against answers that no solver of ours produced."""

import itertools
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from helpers import distance, monotone_matrix

import discrete
import dynbep
from dynbep import bifunctions, functions, sets
from tests.generators.box_problems import grid

STEPS = {1e-6: 1e-8, 1e-3: 1e-8, 1.0: 1e-8, 1e3: 1e-8, 1e6: 1e-8, 1e8: 1e-6}
exact = np.vectorize(Fraction, otypes=[object])


def solve_exactly(matrix, right):
    table = np.c_[matrix, right]
    for k in range(len(table)):
        pivot = next((row for row in range(k, len(table)) if table[row, k] != 0), None)
        if pivot is None:
            return None
        table[[k, pivot]] = table[[pivot, k]]
        table[k] = table[k] / table[k, k]
        others = np.arange(len(table)) != k
        table[others] -= np.outer(table[others, k], table[k])
    return table[:, -1]


def by_enumeration(M, q, x, step, rows, bounds, equalities):
    """Try every active set, in rational arithmetic."""
    n, rows, bounds = len(x), exact(rows), exact(bounds)
    matrix, right = exact(np.eye(n)) + Fraction(step) * exact(M), exact(x) - Fraction(step) * exact(q)
    for count in range(n + 1):
        for chosen in itertools.combinations(range(equalities, len(rows)), count):
            active = [*range(equalities), *chosen]
            system = np.block(
                [[matrix, rows[active].T], [rows[active], np.full((len(active),) * 2, Fraction(0))]]
            )
            found = solve_exactly(system, np.r_[right, bounds[active]])
            if found is not None and all(found[n + equalities :] >= 0) and all(rows @ found[:n] <= bounds):
                return found[:n].astype(float)
    raise AssertionError("no active set fits")


REDUNDANT = (
    np.array([[1, 2, 0, -1], [0, -1, 1, 1], [-1, 0, -2, 0], [2, 4, 0, -2], [1, 1, 1, 0.0]]),
    np.array([1, 1, 1, 2, 2.0]),
)
DOMAINS = {
    "reals": (sets.Reals(), np.zeros((1, 4)), np.ones(1), 0),
    "box": (sets.Box(-1, 1), np.r_[np.eye(4), -np.eye(4)], np.ones(8), 0),
    "projected": (
        sets.Projected(lambda x: jnp.clip(x, -1, 1), 4),
        np.r_[np.eye(4), -np.eye(4)],
        np.ones(8),
        0,
    ),
    "simplex": (sets.Simplex(4), np.r_[np.ones((1, 4)), -np.eye(4)], np.r_[1.0, np.zeros(4)], 1),
    "redundant rows": (sets.Polyhedron(*REDUNDANT), *REDUNDANT, 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DOMAINS)
def test_affine(name):
    domain, *description = DOMAINS[name]
    for seed, (skew, symmetric) in enumerate([(1, 0), (0, 1), (1, 1)] * 2):
        random = np.random.default_rng(seed)
        M, x = monotone_matrix(random, 4, skew, symmetric), 3 * random.normal(size=4)
        q = -M @ random.uniform(-1, 1, 4) if seed < 3 else random.normal(size=4)
        for step, tolerance in STEPS.items():
            found = bifunctions.Affine(M, q).resolvent(x, step, domain)
            assert distance(found, by_enumeration(M, q, x, step, *description)) < tolerance, (seed, step)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nonlinear on a ball", "l1 on a polyhedron", "entropy on a simplex"])
def test_planted(name):
    random = np.random.default_rng(0)
    M = monotone_matrix(random, 6, symmetric=0)
    for step, tolerance in STEPS.items():
        z = random.normal(size=6)
        if name == "nonlinear on a ball":
            z /= np.linalg.norm(z)
            f, domain, force, normal = bifunctions.Affine(M) + CUBIC, sets.Ball(0, 1), M @ z + z**3, z
        elif name == "l1 on a polyhedron":
            z[:2], rows = 0, random.normal(size=(3, 6))
            f = bifunctions.Affine(M) + bifunctions.Potential(functions.L1Norm())
            domain = sets.Polyhedron(np.r_[rows, rows[:1]], np.r_[rows, rows[:1]] @ z + [0, 0, 1, 0])
            force, normal = M @ z + np.r_[0.3, -0.6, np.sign(z[2:])], rows[0] + rows[1]
        else:
            z = random.dirichlet(np.full(6, 0.3))
            f, domain = bifunctions.Affine(M) + bifunctions.Potential(functions.Entropy()), sets.Simplex(6)
            force, normal = M @ z + np.log(z) + 1, np.ones(6)
        # The force is cancelled inside f, so that x stays near and the problem is stiff.
        balanced = f + bifunctions.Affine(0, -force)
        assert distance(balanced.resolvent(z + normal, step, domain), z) < tolerance, step


CUBIC = bifunctions.Operator(lambda x: x**3)


def test_a_steep_start_does_not_pass_for_a_solution():
    f = bifunctions.Potential(functions.Smooth(lambda x: jnp.sum(jnp.exp(x))))
    for step in (1e-6, 1.0, 1e8):
        root = scipy.optimize.brentq(lambda z, step=step: z + step * np.exp(z) - 60, -50, 60, xtol=1e-14)
        assert f.resolvent([60.0], step)[0] == pytest.approx(root, rel=1e-12)
    z = f.resolvent([2000.0], 1.0)[0]  # the operator overflows at x
    assert z + np.exp(z) == pytest.approx(2000)


def test_failure_is_reported():
    with pytest.raises(dynbep.SolverError, match="residual test"):
        bifunctions.Operator(jnp.sign).resolvent([0.5], 1.0)


@pytest.mark.parametrize("shape", [(30, 4), (4, 30), (4, 4)])
@pytest.mark.parametrize("step", [1e-13, 1e-5, 0.5, 2.0])
def test_the_nuclear_norms_prox_is_exact_on_singular_values_of_every_size(shape, step):
    left, _, right = np.linalg.svd(np.random.default_rng(0).normal(size=shape), full_matrices=False)
    values = np.array([1.0, 1e-4, 1e-12, 0.0])
    found = functions.NuclearNorm(shape).prox((left * values @ right).ravel(), step)
    np.testing.assert_allclose(found, (left * (values - step).clip(0) @ right).ravel(), rtol=0, atol=2e-15)


@pytest.mark.parametrize("form", ["least squares", "affine", "rotation"])
def test_a_huge_penalty_on_a_singular_level_moves_nothing_along_its_null_space(form):
    random = np.random.default_rng(0)
    A, b, anchor = random.normal(size=(2, 5)), random.normal(size=2), random.normal(size=5)
    inner = np.array([[0, 1.0], [-1, 0]]) if form == "rotation" else np.eye(2)
    lower = bifunctions.Affine(A.T @ inner @ A, -A.T @ inner @ b)
    if form == "least squares":
        lower = bifunctions.Potential(functions.LeastSquares(A, b))
    problem = dynbep.BilevelProblem(lower, bifunctions.Potential(functions.SquaredDistance(anchor)))
    answer = anchor - np.linalg.pinv(A) @ (A @ anchor - b)
    step = dynbep.iterate(problem, discrete.ProxPenalization(1, 1e18), steps=1).final
    np.testing.assert_allclose(step, (answer + np.linalg.pinv(A) @ b) / 2, atol=1e-12)
    if form != "rotation":  # which would turn 10²³ times
        path = dynbep.simulate(problem, dynbep.flows.Penalty(1, "n^2"), max_steps=20_000)
        np.testing.assert_allclose(path.final, answer, atol=1e-6)


def exact_projection(A, b, z):
    """In rational arithmetic, by trying each face."""
    A, b, z = map(exact, (A, b, z))
    faces = (
        list(face) for count in range(len(z) + 1) for face in itertools.combinations(range(len(b)), count)
    )
    for face in faces:
        table = np.c_[A[face] @ A[face].T, A[face] @ z - b[face]]
        for k in range(len(face)):
            table[k] /= table[k, k]
            table -= np.outer(table[:, k] * (np.arange(len(face)) != k), table[k])
        point = z - table[:, -1] @ A[face] if face else z
        if (table[:, -1] >= 0).all() and (A @ point <= b).all():
            return point.astype(float)


@pytest.mark.parametrize("ratio", [1e3, 1e5, 1e6, 1e8])
def test_a_runs_projection_keeps_its_digits_in_mixed_units(ratio):
    units = np.array([ratio, ratio, 1, 1])
    for seed in range(10):
        random = np.random.default_rng(seed)
        A, b, z = (
            random.normal(size=(5, 4)) / units,
            random.uniform(0.1, 1, 5),
            3 * random.normal(size=4) * units,
        )
        nearest = bifunctions.Potential(functions.SquaredDistance(z))
        problem = dynbep.BilevelProblem(
            bifunctions.Affine(0.0), nearest, sets.Polyhedron(A, b), start=np.zeros(4)
        )
        found = dynbep.iterate(problem, discrete.FBF(1, 1), steps=200).final
        nearest_point = exact_projection(A, b, z)
        np.testing.assert_allclose(found / units, nearest_point / units, atol=1e-7)
        # An equation that this point meets changes nothing.
        row = random.normal(size=(1, 4)) / units
        domain = sets.Polyhedron(A, b, row, row @ nearest_point)
        problem = dynbep.BilevelProblem(problem.lower, nearest, domain, start=np.zeros(4))
        found = dynbep.iterate(problem, discrete.FBF(1, 1), steps=200).final
        np.testing.assert_allclose(found / units, nearest_point / units, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("turn", [0.0, 1.0], ids=["symmetric", "skew"])
@pytest.mark.parametrize("kind", ["box", "ball", "half-space", "simplex"])
def test_a_sparse_level_on_a_simple_set_has_its_resolvent_at_any_step(kind, turn):
    """A point is the resolvent if a projected step along its force does not move it."""
    case = grid(10)
    n = len(case.c)
    shift = sp.eye_array(n, k=1)
    matrix = sp.csr_array(case.S + turn * (shift - shift.T))
    domain = {
        "box": sets.Box(-0.3, 0.5),
        "ball": sets.Ball(0.1, 3.0),
        "half-space": sets.Halfspace(case.c, -5.0),
        "simplex": sets.Simplex(n, 20.0),
    }[kind]
    problem = dynbep.EquilibriumProblem(bifunctions.Affine(matrix, case.q), domain, start=2 * case.c)
    for step in 1e-3, 1.0, 1e3, 1e7:
        run = dynbep.iterate(problem, discrete.ProximalPoint(step), steps=3, save="all")
        for x, z in zip(run.x, run.x[1:], strict=False):
            force = (z - x + step * (matrix @ z + case.q)) / (1 + 3 * step)
            assert np.asarray(domain.project(z - force)) == pytest.approx(z, abs=1e-12)
