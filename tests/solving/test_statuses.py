"""Curved sets, near-ties, far anchors and flat levels: the status, the prices, and whether they are unique."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import optimum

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


@pytest.mark.parametrize("seed", range(12))
def test_multipliers_that_vary_over_the_solutions_in_any_units(seed):
    speed, size = 10 ** np.random.default_rng(seed).uniform(-3, 3, 2)
    rotation = Affine([[0, speed], [-speed, 0]])
    problem = BilevelProblem(rotation, nearest([0, 4 * size]), sets.SecondOrderCone(2))
    assert solve(problem).x == pytest.approx([2 * size, 2 * size], rel=1e-8)


def test_a_line_that_only_touches_the_domain_is_known_to_six_digits():
    problem = BilevelProblem(Potential(functions.LeastSquares([[1, 0]], 1)), nearest([0, 3]), sets.Ball(0, 1))
    assert solve(problem, tol=1e-5).x == pytest.approx([1, 0], abs=1e-6)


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
    domain = sets.Intersection(region, sets.Halfspace([1, 0], 0.5))
    assert solve(EquilibriumProblem(Affine(0.0, [-1, 0]), domain)).prices_are_unique is True


def fit(rows, target):
    return Potential(functions.LeastSquares(rows, target))


ONE_NORM = Potential(functions.L1Norm())
UNIQUE = {
    "a strongly monotone upper level": (catalog.line(), True),
    "a line of equilibria": (EquilibriumProblem(LINE), False),
    "a short edge beside a long one": (
        EquilibriumProblem(Affine(0.0, [1, 0]), sets.Box([1e9, 0], [2e9, 1])),
        False,
    ),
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


def picture(side):
    across, down = np.meshgrid(np.linspace(-1, 1, side), np.linspace(-1, 1, side))
    return (0.2 + 0.6 * (across**2 + down**2 < 0.4)).ravel()


def variation(x, side):
    image = cp.reshape(x, (side, side), order="C")
    down = cp.vstack([cp.diff(image, axis=0), np.zeros((1, side))])
    across = cp.hstack([cp.diff(image, axis=1), np.zeros((side, 1))])
    return cp.sum(cp.norm(cp.vstack([cp.vec(down, order="C"), cp.vec(across, order="C")]), axis=0))


@pytest.mark.parametrize("side", [4, 12], ids=["by Newton's method", "by continuation"])
def test_total_variation(side):
    random, x, term = np.random.default_rng(3), cp.Variable(side**2), functions.TotalVariation((side, side))
    image, seen = picture(side), random.random(side**2) < 0.5
    found = solve(BilevelProblem(fit(np.eye(side**2)[seen], image[seen]), Potential(term)), throw=False).x
    assert term(found) == pytest.approx(
        optimum(cp.Minimize(variation(x, side)), [x[seen] == image[seen]]), rel=1e-7
    )
    assert found[seen] == pytest.approx(image[seen], abs=1e-12)
    noisy = image + 0.1 * random.normal(size=side**2)
    optimum(cp.Minimize(cp.sum_squares(x - noisy) / 2 + 0.1 * variation(x, side)), [])
    assert solve(EquilibriumProblem(nearest(noisy) + 0.1 * Potential(term))).x == pytest.approx(
        x.value, abs=1e-5
    )


def test_batches_of_blocks_among_other_sets():
    blocks = [
        CONE,
        sets.Ball([1, 0], 1),
        sets.L1Ball([0, 0], 1),
        CONE,
        sets.Ball([0, 5], 2),
        sets.Ball([0, 0], 1e4),
    ]
    anchor = 3 * np.random.default_rng(0).normal(size=14)
    domain = sets.Product(blocks)
    problem, answer = BilevelProblem(Affine(0.0), nearest(anchor), domain), np.asarray(domain.project(anchor))
    assert solve(problem).x == pytest.approx(answer, abs=1e-10)
    assert solve(EquilibriumProblem(problem.upper, domain)).x == pytest.approx(answer, abs=1e-10)


def test_a_pair_with_one_route_has_its_price():
    domain = sets.Product(sets.Simplex(1, 2), sets.Simplex(2, 3))
    solution = solve(EquilibriumProblem(Operator(lambda x: x**2 + x.sum()), domain))
    assert solution.x == pytest.approx([2, 1.5, 1.5]) and solution.prices == pytest.approx([-9, -7.25])
    assert solution.prices_are_unique and solution.is_unique


def test_many_rows_on_few_unknowns():
    points = np.random.default_rng(0).normal(size=(300, 4))
    labels, x = np.sign(points @ [1, 2, 3, 4]), cp.Variable(4)
    optimum(cp.Minimize(cp.sum_squares(x)), [cp.multiply(labels, points @ x) >= 1])
    assert solve(BilevelProblem(Potential(functions.Hinge(points, labels)), nearest(0))).x == pytest.approx(
        x.value, rel=1e-6
    )


def test_a_tiny_price_is_not_taken_for_zero():
    domain = sets.Polyhedron([[1, 0], [2, 0]], [1, 2], [[0, 1]], [1])
    assert solve(EquilibriumProblem(Affine(0.0, [-1e-8, 1]), domain)).prices_are_unique is False


def test_a_far_anchor_hides_no_freedom_at_a_kink():
    box = sets.Projected(lambda x: jnp.clip(x, 0, 1), 2)
    for start in ([0, 0], [1, 1]):
        problem = BilevelProblem(Affine(0.0, [1, 0]), nearest([1e6, 0.5]), box, start=start)
        assert solve(problem).x == pytest.approx([0, 0.5], abs=1e-8)


def test_a_tangent_is_not_taken_for_many_solutions():
    assert solve(EquilibriumProblem(fit([[1, 0]], 1), sets.Ball([0, 0], 1))).is_unique is not False
    assert solve(EquilibriumProblem(fit([[1, 0]], 1), sets.Ball([0, 0], 2))).is_unique is False


@pytest.mark.slow
@pytest.mark.parametrize("domain", [None, sets.Box(0, 50)], ids=["no solution", "a corner"])
def test_an_anchor_far_out_on_a_logistic_tail_is_no_answer(domain):
    """The loss falls for ever along (1, 1), but at the anchor its push is lost in rounding."""
    loss = Potential(functions.Logistic([[1, 1], [1, -1], [1, -1]], [1, 1, -1]))
    solution = solve(BilevelProblem(loss, nearest([30, 30]), domain), throw=False, time_limit=5)
    assert solution.status != "converged" or solution.x == pytest.approx([50, 50])
    assert domain is not None or solution.status == "no_solution"
    assert solve(BilevelProblem(loss, nearest([30, 30]), sets.Box(0, 5))).x == pytest.approx([5, 5])


@pytest.mark.slow
def test_a_distant_wall_in_a_function_of_ones_own_is_not_unbounded():
    problem = BilevelProblem(smooth(lambda x: jnp.maximum(x[0] - 1e11, 0) ** 2), Affine(0.0, [-1.0]))
    solution = solve(problem, throw=False, time_limit=5)
    assert solution.status == "converged" and solution.x == pytest.approx([1e11])
