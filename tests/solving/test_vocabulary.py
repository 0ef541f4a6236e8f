"""Each function at each level, and each curved set, in a bilevel problem that CVXPY solves in two stages."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import optimum
from operators.test_operator_laws import FUNCTIONS, SETS, A, N, V

import discrete
import dynbep
from dynbep import functions, sets
from dynbep.bifunctions import Potential

NAMES = "weighted_l1 total_variation anisotropic nuclear groups overlapping max_affine huber hinge logistic".split()  # noqa: SIM905
NEAREST = functions.SquaredDistance(V)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_as_the_upper_level(name):
    (phi, expression), x = FUNCTIONS[name], cp.Variable(N)
    problem = dynbep.BilevelProblem(
        Potential(functions.LeastSquares(A[:2], 1)), Potential(phi + 0.1 * NEAREST), sets.Box(-2, 2)
    )
    optimum(cp.Minimize(expression(x) + 0.05 * cp.sum_squares(x - V)), [A[:2] @ x == 1, cp.abs(x) <= 2])
    assert dynbep.solve(problem).x == pytest.approx(x.value, abs=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_as_the_lower_level(name):
    (phi, expression), x = FUNCTIONS[name], cp.Variable(N)
    found = dynbep.solve(
        dynbep.BilevelProblem(Potential(phi), Potential(NEAREST), sets.Hyperplane(np.ones(N), 1))
    ).x
    least = optimum(cp.Minimize(expression(x)), [cp.sum(x) == 1])
    optimum(cp.Minimize(cp.sum_squares(x - V)), [cp.sum(x) == 1, expression(x) <= least + 1e-8])
    assert phi(found) == pytest.approx(least, abs=1e-8) and found == pytest.approx(x.value, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["l1_ball", "second_order_cone", "semidefinite_cone"])
def test_as_the_domain(name):
    (region, constraints), x, row = SETS[name], cp.Variable(N), np.array([[1.0, 0.2, 0.2, 0.5]])
    problem = dynbep.BilevelProblem(
        Potential(functions.LeastSquares(row, 1)), Potential(functions.SquaredDistance(3 * A[0])), region
    )
    optimum(cp.Minimize(cp.sum_squares(x - 3 * A[0])), [row @ x == 1, *constraints(x)])
    assert dynbep.solve(problem).x == pytest.approx(x.value, abs=2e-5)
    assert dynbep.iterate(problem, discrete.FBF(), steps=100_000).final == pytest.approx(x.value, abs=5e-3)


@pytest.mark.slow
def test_a_users_own_prox_on_a_domain():
    own = functions.Proximal(lambda x: jnp.abs(x).sum(), lambda x, step: x - jnp.clip(x, -step, step))
    problem = dynbep.BilevelProblem(
        Potential(functions.LeastSquares([[1, 2, 0.5]], 2)), Potential(own), sets.Box(-1, 0.75)
    )
    assert dynbep.solve(problem).x == pytest.approx([0.5, 0.75, 0], abs=1e-8)
    assert dynbep.simulate(problem, until=1e6).final == pytest.approx([0.5, 0.75, 0], abs=1e-3)


def test_the_nearest_image_without_variation():
    problem = dynbep.BilevelProblem(
        Potential(FUNCTIONS["total_variation"][0]), Potential(NEAREST), sets.Box(-2, 2)
    )
    assert dynbep.solve(problem).x == pytest.approx(np.full(N, V.mean()))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hinge", "max_affine"])
def test_a_piecewise_linear_level_has_no_gap_near_zero(name):
    problem = dynbep.BilevelProblem(Potential(FUNCTIONS[name][0]), Potential(NEAREST), sets.Box(-2, 2))
    report = dynbep.check_geometric_condition(problem, "1/n^0.75", "n^0.75")
    assert (report.verdict, report.exponent) == ("holds", np.inf)
