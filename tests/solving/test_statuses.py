"""Curved sets, near-ties, far anchors and flat levels: the status, the prices, and whether they are unique."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import dynbep
from dynbep import BilevelProblem, EquilibriumProblem, SplitProblem, catalog, functions, sets, solve
from dynbep.bifunctions import Affine, BilinearSaddle, Operator, Potential


def nearest(point):
    return Potential(functions.SquaredDistance(point))


def smooth(fn):
    return Potential(functions.Smooth(fn))


LINE, CONE = catalog.line().lower, sets.SecondOrderCone(3)
ANSWERS = {
    "a near-tie": (
        BilevelProblem(
            Potential(functions.Logistic([[1, 1 + 1e-7, 2]], [-1])), nearest([0, 3, 0]), sets.Simplex(3)
        ),
        [1, 0, 0],
    ),
    "a far anchor": (
        BilevelProblem(Potential(functions.Distance([3, 0, 0])), nearest([0, 1e7, 0]), sets.Simplex(3)),
        [1, 0, 0],
    ),
    "a game on cones": (
        BilevelProblem(BilinearSaddle(np.eye(3)), nearest([1, 0, 0, 3, 0, 2]), sets.Product(CONE, CONE)),
        [0, 0, 0, 3, 0, 2],
    ),
    "a rotation on a cone": (
        BilevelProblem(Affine([[0, 1], [-1, 0]]), nearest([0, 4]), sets.SecondOrderCone(2)),
        [2, 2],
    ),
    "a ray of a cone": (BilevelProblem(Affine(0.0, [1, -1, 0]), nearest([4, 0, 7]), CONE), [2, 2, 0]),
    "the end of that ray": (BilevelProblem(Affine(0.0, [1, -1, 0]), nearest([-4, 0, 7]), CONE), [0, 0, 0]),
    "a dead zone": (
        BilevelProblem(smooth(lambda x: jnp.maximum(1 - x.sum(), 0) ** 2), nearest([2, 3])),
        [2, 3],
    ),
    "its edge": (
        BilevelProblem(smooth(lambda x: jnp.maximum(1 - x.sum(), 0) ** 2), nearest([-1, 0])),
        [0, 1],
    ),
}


@pytest.mark.parametrize("name", ANSWERS)
def test_answers(name):
    problem, answer = ANSWERS[name]
    assert solve(problem).x == pytest.approx(answer, abs=1e-8)


def test_a_price_that_is_infinite_at_the_origin():
    def marginal(q):
        return 1 + q - 50 * q.sum() ** -0.5 * (1 - 0.5 * q / q.sum())

    answer = scipy.optimize.brentq(lambda q: marginal(np.full(3, q))[0], 0.1, 100, xtol=1e-14)
    assert solve(EquilibriumProblem(Operator(marginal), sets.Box(np.zeros(3), np.inf))).x == pytest.approx(
        answer
    )


POINTS, LABELS = np.array([[1.0, 2], [2, 1], [-1, -1]]), [1, 1, -1]
LOSS = Potential(functions.Logistic(POINTS, LABELS))
UNANSWERED = {
    "a zero of order 12": (
        BilevelProblem(
            Affine(np.diag([0, 0, 1.0])), smooth(lambda x: (x[0] - x[1]) ** 2 + (x[0] + x[1] - 2) ** 12)
        ),
        "inaccurate",
    ),
    "a push that dies away": (BilevelProblem(smooth(lambda x: jnp.exp(x[0])), nearest([0, 0])), "inaccurate"),
    "separable classes": (EquilibriumProblem(LOSS), "no_solution"),
    "the same above a hinge": (BilevelProblem(Potential(functions.Hinge(POINTS, LABELS)), LOSS), "unbounded"),
    "a cost on a cone": (EquilibriumProblem(Affine(0.0, [1, -2, 0]), CONE), "no_solution"),
    "parts that do not meet": (
        SplitProblem(EquilibriumProblem(LINE), EquilibriumProblem(nearest([1])), [[1, 1]]),
        "no_solution",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNANSWERED)
def test_statuses(name):
    problem, status = UNANSWERED[name]
    solution = solve(problem, throw=False, time_limit=60 if status != "inaccurate" else 3)
    assert solution.status == status and solution.is_unique is None
    assert (dynbep.verify(problem, solution).verdict == "holds") == (status != "inaccurate")


def test_prices_follow_the_rows_as_given():
    inner = sets.Product(sets.Simplex(2, 2), sets.Hyperplane([1, 1], 2))
    both = sets.Intersection(inner, sets.Halfspace([1, 0, 0, 0], 9))
    domain = sets.Product(
        sets.Simplex(2, 2), sets.Halfspace([1, 1], 2), both, sets.Box([0], 1), sets.Simplex(2, 2)
    )
    solution = solve(EquilibriumProblem(nearest([2, 2, 3, 3, 4, 4, 5, 5, 0, 6, 6]), domain))
    assert solution.prices == pytest.approx([1, 2, 3, 4, 0, 5]) and solution.prices_are_unique


def test_prices_are_those_of_the_limit(monkeypatch):
    problem = EquilibriumProblem(Potential(functions.Entropy()), sets.Simplex(5))
    assert solve(problem).prices == pytest.approx([np.log(5) - 1], abs=1e-12)
    monkeypatch.setattr("dynbep._solving.routes.two_stage.propose", lambda *_: iter(()))
    assert solve(problem).prices == pytest.approx([np.log(5) - 1], abs=1e-12)


@pytest.mark.parametrize("region", [sets.L1Ball(0, 1), sets.Ball(0, 1)], ids=["corner", "tangent"])
def test_a_row_that_repeats_a_curved_set_has_no_unique_price(region):
    domain = sets.Intersection(region, sets.Halfspace([1, 0], 1))
    assert solve(EquilibriumProblem(Affine(0.0, [-1, 0]), domain)).prices_are_unique is not True


def fit(rows, target):
    return Potential(functions.LeastSquares(rows, target))


ONE_NORM = Potential(functions.L1Norm())
UNIQUE = {
    "a strongly monotone upper level": (catalog.line(), True),
    "a line of equilibria": (EquilibriumProblem(LINE), False),
    "a vertex": (EquilibriumProblem(Affine(0.0, [1, 2, 3]), sets.Simplex(3)), True),
    "basis pursuit": (BilevelProblem(fit([[1, 2]], 4), ONE_NORM), True),
    "tied basis pursuit": (BilevelProblem(fit([[1, 1]], 4), ONE_NORM), False),
    "two fits": (BilevelProblem(fit([[1, 1, 0]], 1), fit([[0, 1, 1]], 1), sets.Box(0, 1)), False),
    "two fits at a corner": (BilevelProblem(fit([[1, 1, 0]], 0), fit([[0, 1, 1]], 1), sets.Box(0, 1)), True),
    "a cost on a ball": (BilevelProblem(fit([[0, 0, 1]], 0), Affine(0.0, [1, 1, 0]), sets.Ball(0, 1)), True),
    "a chord of a ball": (BilevelProblem(fit([[0, 0, 1]], 0), fit([[1, 0, 0]], 0.1), sets.Ball(0, 1)), False),
}


@pytest.mark.parametrize("name", UNIQUE)
def test_is_unique(name):
    problem, is_unique = UNIQUE[name]
    assert solve(problem).is_unique is is_unique
