"""The judge alone, and `solve` on problems whose answer is planted."""

import collections

import numpy as np
import pytest
from helpers import distance

import dynbep
from benchmarks.planted import KINDS, outcome, planted
from benchmarks.random_sparse import random_sparse
from dynbep import bifunctions, catalog, functions, sets
from dynbep._numerics import factors
from dynbep._numerics.budget import Budget
from dynbep._problems.posed import pose
from dynbep._solving.candidates import Guess, Pair, Path, Ray
from dynbep._solving.judge import judge
from dynbep._solving.model import Model
from dynbep._solving.routes import path, two_stage


def model_of(problem):
    return Model.of(pose(problem), np.zeros(problem.dim), Budget())


def status(model, candidate):
    with np.errstate(all="ignore"):
        ruling = judge(model, candidate, 1e-8, Budget())
    return ruling and ruling.status


def proposal(route, model, kind):
    with np.errstate(all="ignore"):
        return next(each for each in route.propose(model, Budget()) if isinstance(each, kind))


@pytest.mark.parametrize("seed", [0, 1, 8, 9, 10, 16, 17, 18])
def test_a_moved_answer_is_rejected(seed):
    case, random = planted(seed), np.random.default_rng(0)
    model = model_of(case.problem)
    with np.errstate(all="ignore"):
        pair = next(each for each in two_stage.propose(model, Budget()) if status(model, each) == "converged")
    assert status(model, Guess(pair.selected, "")) == "inaccurate"
    for share in (1e-5, 1e-2, 1.0):
        moved = pair.selected.copy()
        moved[: model.n] += share * (np.linalg.norm(case.answer) or case.length) * random.normal(size=model.n)
        inside = model.lower.clip(moved[: model.lower.size])[: model.n]
        assert case.error(inside) < 1e-8 or status(model, pair._replace(selected=moved)) != "converged"


def test_another_equilibrium_a_false_witness_and_a_shifted_path_are_rejected():
    model = model_of(catalog.line())
    pair, found = proposal(two_stage, model, Pair), proposal(path, model, Path)
    along = np.r_[1e-4, -1e-4, np.zeros(model.lower.size - 2)]
    assert status(model, pair._replace(selected=pair.witness)) == "inaccurate"
    assert (
        status(model, pair._replace(witness=pair.witness + 1e-3, selected=pair.selected + 1e-3))
        == "inaccurate"
    )
    assert status(model, found) == "converged"
    assert status(model, found._replace(points=[each + along for each in found.points])) != "converged"


def test_false_certificates_are_rejected():
    def on(upper_bound, cost):
        return model_of(
            dynbep.EquilibriumProblem(bifunctions.Affine(0.0, cost), sets.Box([0, 0], upper_bound))
        )

    ray = Ray(np.array([1.0, 0.0]))
    assert status(on(np.inf, [-1, 1]), ray) == "no_solution"
    assert status(on(1e30, [-1, 1]), ray) is None
    assert status(on(np.inf, [0, 1]), ray) is None
    assert status(on(np.inf, [1, 1]), Ray(-ray.direction)) is None
    weak = model_of(dynbep.EquilibriumProblem(bifunctions.Affine(1e-20, [-1, 1]), sets.Box(0, np.inf)))
    assert status(weak, ray) is None


@pytest.mark.slow
@pytest.mark.parametrize("kind", range(len(KINDS)), ids=KINDS)
def test_planted_problems(kind):
    cases = map(planted, range(kind, 12 * len(KINDS), len(KINDS)))
    counts = collections.Counter(
        outcome(case, dynbep.solve(case.problem, throw=False, time_limit=10)) for case in cases
    )
    assert counts["false"] == 0 and counts["answered"] >= 9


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
