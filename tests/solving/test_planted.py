"""`solve` on problems whose answer is planted."""

import collections

import numpy as np
import pytest
from helpers import distance

import dynbep
from dynbep import bifunctions, functions, sets
from dynbep._linalg import factors
from tests.generators.planted import KINDS, outcome, planted
from tests.generators.planted_traps import TRAPS, trap
from tests.generators.random_sparse import random_sparse


@pytest.mark.slow
@pytest.mark.parametrize("kind", range(len(KINDS)), ids=KINDS)
def test_planted_problems(kind):
    cases = map(planted, range(kind, 12 * len(KINDS), len(KINDS)))
    counts = collections.Counter(
        outcome(case, dynbep.solve(case.problem, throw=False, time_limit=10)) for case in cases
    )
    assert counts["false"] == counts["false price"] == 0 and counts["answered"] >= 9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "least"), list(enumerate((3, 3, 3, 8))), ids=[each.__name__ for each in TRAPS]
)
def test_planted_traps(kind, least):
    cases = map(trap, range(kind, 8 * len(TRAPS), len(TRAPS)))
    counts = collections.Counter(
        outcome(case, dynbep.solve(case.problem, throw=False, time_limit=10)) for case in cases
    )
    assert counts["false"] == 0 and counts["answered"] >= least


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [133, 311, 779, 990], ids=["noise on a ball", "far out", "a rotation", "a false 0"]
)
def test_planted_problems_that_are_close_to_a_false_status(seed):
    case = planted(seed)
    assert outcome(case, dynbep.solve(case.problem, throw=False, time_limit=3)) in ("answered", "gave up")
    plain = planted(seed, plain=True)
    assert outcome(plain, dynbep.solve(plain.problem, throw=False)) == "answered"


@pytest.mark.parametrize("fill", [1e3, 1e9], ids=["by products", "by factors"])
def test_both_sides_of_the_limit_on_fill(fill, monkeypatch):
    monkeypatch.setattr(factors, "_MOST_FILL", fill)
    problem, answer, _ = random_sparse(600)
    assert distance(dynbep.solve(problem).x, answer) < 1e-9


def test_a_time_limit_gives_the_point_so_far():
    solution = dynbep.solve(random_sparse(600)[0], time_limit=1e-6, throw=False)
    assert solution.status == "inaccurate" and "time_limit" in solution.message


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e9])
def test_loose_bounds_huge_costs_and_repeated_rows(scale):
    rows = sets.Polyhedron([[-1, -1, 0], [-3, -3, 0]], [-1, -3], lower=0, upper=1e20)
    problem = dynbep.BilevelProblem(
        bifunctions.Affine(0.0, scale * np.array([1, 1, 1e12])), bifunctions.Affine(1.0), rows
    )
    solution = dynbep.solve(problem)
    assert solution.x == pytest.approx([0.5, 0.5, 0]) and solution.prices_are_unique is False
    assert solution.prices @ [1, 3] == pytest.approx(scale)


def test_prices_of_a_shared_resource():
    game = bifunctions.Nash([lambda x: (x[0] - 3) ** 2, lambda x: (x[1] - 2) ** 2], [1, 1])
    solution = dynbep.solve(dynbep.EquilibriumProblem(game, sets.Polyhedron([[1, 1], [1, 0]], [3, 9])))
    assert [*solution.x, *solution.prices] == pytest.approx([2, 1, 2, 0]) and solution.prices_are_unique


def test_an_answer_of_zero():
    problem = dynbep.BilevelProblem(
        bifunctions.Potential(functions.LeastSquares([[1e6, 1e6]], 0)), bifunctions.Affine(1.0, [1, 1])
    )
    assert dynbep.solve(problem).x.tolist() == [0, 0]


@pytest.mark.parametrize("row", [[1.0, 0.0], [1.0, 1.0]])
@pytest.mark.parametrize("start", [None, [3.0, 1.0]])
def test_an_answer_of_zero_under_a_function_of_one_s_own(row, start):
    lower, upper = functions.LeastSquares([row], [0.0]), functions.Smooth(lambda x: x @ x / 2)
    solution = dynbep.solve(dynbep.BilevelProblem(*map(bifunctions.Potential, (lower, upper))), start=start)
    assert solution.status == "converged" and np.abs(solution.x).max() < 1e-12
