"""A gap that is only bounded from below never passes, and no face of the solutions is passed over."""

import jax.numpy as jnp
import numpy as np
import pytest

import discrete
import dynbep
from dynbep import EquilibriumProblem, catalog, check_geometric_condition, functions, sets
from dynbep.bifunctions import Nash, Operator, Potential
from tests.generators import planted_gaps

pytestmark = pytest.mark.slow
SCHEDULES = "0.5/n^0.75", "n^0.75"
# With w = y − u, f(y, u) = −w₁²/2 − w₂²/2 − 1.8·w₁w₂.
GAME = Nash(
    [lambda x: x[0] ** 2 / 2 + 0.9 * x[0] * x[1], lambda x: x[1] ** 2 / 2 + 0.9 * x[0] * x[1]], [1, 1]
)


@pytest.mark.parametrize("family", planted_gaps.FAMILIES)
def test_planted_gaps(family):
    for seed in range(4):
        found = planted_gaps.found(family, seed)
        assert found.is_decided and not found.is_false and found.miss < 3, seed


def test_a_game_with_a_monotone_operator_can_have_a_gap_at_zero():
    assert GAME.fitzpatrick([0, 0], [0, 0]) == np.inf
    assert GAME.fitzpatrick([0, 0], [0, 0], sets.Box(-1, 1)) == pytest.approx(0.8)
    on_box = EquilibriumProblem(GAME, sets.Box(-1, 1))
    assert check_geometric_condition(on_box, *SCHEDULES, u=[0, 0], p=[0, 0]).verdict == "fails"


def test_a_lower_bound_does_not_pass_and_shows_where_the_gap_is_infinite():
    # The gap is the supremum of qy − y·tanh y, which is not concave, and is finite up to q = 1.
    report = check_geometric_condition(EquilibriumProblem(Operator(jnp.tanh)), *SCHEDULES, u=[0], p=[2])
    assert report.verdict == "inconclusive" and "lower bound" in report.reason
    assert report.finite_from == pytest.approx(4 ** (4 / 3) - 1, rel=1e-3)


def test_a_far_face_inside_a_users_function():
    lower = Potential(functions.Smooth(lambda x: x[0] ** 2 + jnp.maximum(x[1] - 1e3, 0) ** 4))
    report = check_geometric_condition(EquilibriumProblem(lower, start=[1.0, 1]), "0.5/n^0.6", "n^0.6")
    assert report.verdict == "fails"


@pytest.mark.parametrize("power", [1.5, 2, 4])
def test_a_total_with_an_iterated_logarithm(power):
    beta = f"sqrt((n+20)*log(n+20)*log(log(n+20))^{power})"
    report = check_geometric_condition(catalog.line(), f"0.5/{beta}", beta)
    total = 2 * np.log(np.log(21)) ** (1 - power) / (power - 1)
    assert abs(report.total - total) < report.error_estimate < total / 2


def test_the_slope_at_the_answer_counts_in_any_dimension():
    lower = functions.Smooth(lambda x: x[1:] @ x[1:] / 2 + 9 * jnp.logaddexp(x[0] - 30, 30 - x[0]))
    problem = dynbep.BilevelProblem(Potential(lower), Potential(functions.SquaredDistance(np.full(400, 2.0))))
    assert not dynbep.check_hypotheses(problem, dynbep.flows.FBF("1/n^0.75", "0.5*n^0.75")).guaranteed


def test_a_penalty_that_leaves_the_floats_slower_than_an_exponential():
    report = check_geometric_condition(catalog.line(), "0.5/exp(sqrt(n))", "exp(sqrt(n))")
    assert report.total == pytest.approx(3 / np.e**2, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "limit", "domain"), [([1.0, 1], 1.8, sets.Box(0, 1)), (np.eye(12)[0], 0.5, sets.Simplex(12))]
)
def test_a_small_face_inside_a_users_function_is_met(row, limit, domain):
    lower = Potential(functions.Smooth(lambda x: jnp.maximum(np.array(row) @ x - limit, 0) ** 2))
    upper = Potential(functions.SquaredDistance(np.zeros(len(row))))
    problem = dynbep.BilevelProblem(lower, upper, domain)
    # The gap is quadratic there, so the terms go as λ/β.
    assert dynbep.check_geometric_condition(problem, "0.5/n^0.3", "n^0.3").verdict == "fails"
    assert dynbep.check_geometric_condition(problem, "0.5/n^0.7", "n^0.7").verdict == "holds"


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.0, 0.02])
def test_an_error_bound_ends_where_the_run_meets_a_flatter_upper_level(width):
    def cost(x):
        return (jnp.maximum(jnp.abs(x[1] - 4) - width, 0) ** 2 + 1e-4 * (x[1] - 1) ** 2 + x[0] ** 2) / 2

    lower, upper = Potential(functions.LeastSquares([[1, 0]], [0])), Potential(functions.Smooth(cost))
    problem = dynbep.BilevelProblem(lower, upper, sets.Box(-10, 10), start=[1.0, 9])
    run = dynbep.iterate(problem, discrete.FBF(), steps=20_000)
    error, bound = (dynbep.measure(problem, run, each) for each in ("error", "error_bound"))
    assert not (error > bound).any() and (width or bound[-1] < 1e-3)
