import os
import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import distance
from random_problems import random_problem

import dynbep
from dynbep import BilevelProblem, EquilibriumProblem, SplitProblem, catalog, functions, sets
from dynbep.bifunctions import Affine, BilinearSaddle, Operator, Potential

ANSWERS = {
    "line": [3, 1],
    "segment": [3, 1],
    "bilinear_saddle": [0, 1],
    "quadratic_saddle": [0, 0.5],
    "hierarchical_quadratic": [3, 1],
    "unit_ball": np.zeros(5),
    "random_quadratic": np.zeros(5),
    "matrix_game": [0.5, 0.35, 0.15, 0.5, 0.5],
    "pseudomonotone_line": [3, 1],
    "split_planes": [1.5, 0.5, 1],
    "l2_hyperplane": dynbep.L2(0, 1, 64).coordinates(lambda t: 24 * (t - 0.5)),
}


def nearest(point):
    return Potential(functions.SquaredDistance(point))


LINE = catalog.line().lower
SMOOTH_LINE = Potential(functions.Smooth(lambda x: (x[0] + x[1] - 4) ** 2 / 4))


@pytest.mark.parametrize("name", ANSWERS)
def test_catalogue(name):
    assert np.linalg.norm(dynbep.solve(getattr(catalog, name)()).x - ANSWERS[name]) < 1e-7


def test_cournot_and_the_multiplier():
    expected = [46.65232, 32.14671, 15.00109, 25.14653, 10.83399, 10.83399]
    np.testing.assert_allclose(dynbep.solve(catalog.cournot()).x, expected, rtol=0, atol=5e-6)
    solution = dynbep.solve(catalog.line())
    np.testing.assert_allclose(solution.multiplier, [1, 1], atol=1e-10)
    assert "converged" in str(solution) and "multiplier" in str(solution)


@pytest.mark.parametrize(
    "name",
    [
        "maragal",
        *(f"netlib/{name}" for name in ("afiro", "sc50a", "adlittle", "blend", "recipe", "kb2", "share2b")),
    ],
)
def test_real_cases(cases, name):
    assert (
        distance(
            dynbep.solve(dynbep.read_problem(cases / name / "problem.toml")).x,
            np.loadtxt(cases / name / "answer.csv"),
        )
        < 1e-6
    )


def test_a_linear_program_with_near_ties_converges_in_any_order_of_its_unknowns(cases):
    model = dynbep.read_problem(cases / "netlib-mps" / "scsd1.mps.gz")
    rows, limits = model.domain._constraints(model.dim).rows[0].host(model.dim)
    cost = np.asarray(model.lower.operator(np.zeros(model.dim)))
    least = scipy.optimize.linprog(cost, A_eq=rows, b_eq=limits).fun
    box = sets.Box(np.r_[np.zeros(len(cost)), np.full(len(limits), -np.inf)], np.inf)
    for seed in range(6):
        order = np.random.default_rng(seed).permutation(len(cost))
        saddle = BilinearSaddle(rows[:, order].T, cost[order], -limits)
        pair = dynbep.solve(BilevelProblem(saddle, Potential(functions.SquaredDistance(0)), box)).x
        assert cost[order] @ pair[: len(cost)] == pytest.approx(least, rel=1e-7)


@pytest.mark.slow
def test_sioux_falls(cases):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "traffic.py"))
    network = example["read_network"](cases / "sioux-falls")
    routes = dynbep.solve(example["traffic_problem"](network, functions.SquaredDistance(0))).x
    assert distance(network.incidence @ routes, network.published) < 1e-6
    assert distance(routes, np.loadtxt(cases / "sioux-falls" / "answer.csv")) < 1e-5


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_random_problems():
    """DYNBEP_RANDOM_PROBLEMS=200 runs the whole set."""
    count = int(os.environ.get("DYNBEP_RANDOM_PROBLEMS", 48))
    errors = []
    for seed in range(count):
        problem, answer = random_problem(seed, sizes=(4, 7, 12, 20) if count > 48 else (7,))
        solution = dynbep.solve(problem, throw=False)
        errors += [distance(solution.x, answer)] if solution.status == "converged" else []
    print(f"{len(errors)} of {count} converged, with errors up to {max(errors):.1e}")
    assert max(errors) < 1e-5 and len(errors) >= 0.98 * count


@pytest.mark.parametrize("seed", range(12))
def test_degenerate_badly_scaled_linear_programs(seed):
    random = np.random.default_rng(seed)
    A = np.round(3 * random.normal(size=(30, 50))) * (random.random((30, 50)) < 0.1)
    x, y = (random.integers(0, 4, size) * (random.random(size) < 0.4) for size in (50, 30))
    b, c = A @ x + (y == 0) * random.integers(0, 3, 30), -A.T @ y + (x == 0) * random.integers(0, 3, 50)
    rows = 10 ** random.uniform(-2, 2, 30)
    found = dynbep.solve(
        BilevelProblem(BilinearSaddle(A.T * rows, c, -rows * b), nearest(0), sets.Box(0, np.inf))
    ).x[:50]
    assert c @ found == pytest.approx(c @ x, abs=1e-8) and np.all(A @ found <= b + 1e-9)
    # Least norm: no optimal point lies further back along the answer.
    lowest = scipy.optimize.linprog(found, np.r_[A, [c]], np.r_[b, c @ x]).fun
    assert lowest == pytest.approx(found @ found, abs=1e-6)


GENERAL = {
    "flat lower level": (
        BilevelProblem(Potential(functions.Smooth(lambda x: (x[0] + x[1] - 4) ** 4)), nearest([4, 2])),
        [3, 1],
        [1, 1],
    ),
    "upper not strongly monotone": (
        BilevelProblem(SMOOTH_LINE, Affine(0, [1, 0]), sets.Ball(0, 4)),
        [0, 4],
        [-1, 0],
    ),
    "nonsmooth lower level": (
        BilevelProblem(Potential(functions.Distance(sets.Ball(0, 1))), nearest([3, 4])),
        [0.6, 0.8],
        [2.4, 3.2],
    ),
    "basis pursuit": (
        BilevelProblem(Potential(functions.LeastSquares([[1, 2]], 4)), Potential(functions.L1Norm())),
        [0, 2],
        [-0.5, -1],
    ),
    "nonsmooth upper level": (
        BilevelProblem(LINE, Potential(functions.Distance([4, 2]))),
        [3, 1],
        [0.5**0.5] * 2,
    ),
    "skew upper level": (BilevelProblem(LINE, Affine([[2, 1], [-1, 1]], [-8, 1])), [3, 1], [1, 1]),
    "single level": (EquilibriumProblem(LINE), [2, 2], [-2, -2]),
    "nonlinear split": (
        SplitProblem(
            EquilibriumProblem(SMOOTH_LINE), EquilibriumProblem(Affine(0.0), sets.Ball([5], 3)), [[1, -1]]
        ),
        [3, 1],
        [-3, -1],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GENERAL)
def test_closed_forms(name):
    problem, x, multiplier = GENERAL[name]
    solution = dynbep.solve(problem)
    assert distance(solution.x, x) < 1e-8 and distance(solution.multiplier, multiplier) < 1e-6


UNSOLVABLE = {
    "no_solution": [
        BilevelProblem(Affine(0, [1, 0]), nearest(0)),
        BilevelProblem(BilinearSaddle([[1, -1]], 0, [1, 1]), nearest(0), sets.Box([-np.inf, 0, 0], np.inf)),
        BilevelProblem(Potential(functions.Smooth(lambda x: jnp.exp(x[0]) + x[0])), nearest([0, 0])),
        SplitProblem(EquilibriumProblem(LINE), EquilibriumProblem(nearest([1])), [[1, 1]]),
    ],
    "unbounded": [BilevelProblem(LINE, Affine(0, [1, 0])), BilevelProblem(SMOOTH_LINE, Affine(0, [1, 0]))],
}


@pytest.mark.parametrize("status", UNSOLVABLE)
def test_no_answer_is_named(status):
    for problem in UNSOLVABLE[status]:
        with pytest.raises(dynbep.SolverError) as caught:
            dynbep.solve(problem)
        assert caught.value.solution.status == status


@pytest.mark.parametrize("weak", [1e-4, 1e-8, 1e-11, 1e-13])
def test_a_path_that_rests_for_decades_is_not_called_converged(weak):
    turn, z = np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]]), np.array([1, 2, 0.0])
    M = turn @ np.diag([1, weak, 0]) @ turn.T
    from jax.tree_util import Partial

    for lower in (Affine(M, -M @ z), Operator(Partial(_shifted, M, z))):
        solution = dynbep.solve(BilevelProblem(lower, nearest([0, 0, 0])), throw=False)
        assert (
            distance(solution.x, z) < 1e-7
            if solution.status == "converged"
            else solution.status == "inaccurate"
        )


def _shifted(M, z, x):
    return M @ (x - z)


def test_printing_a_solution_decides_nothing():
    rows = sets.Polyhedron([[-1, -1], [-3, -3]], [-1, -3])
    solution = dynbep.solve(dynbep.EquilibriumProblem(dynbep.bifunctions.Affine(1.0), rows))
    assert "see `prices_are_unique`" in str(solution) and "prices_are_unique" not in vars(solution)
    assert solution.prices_are_unique is False and "(not unique)" in str(solution)
