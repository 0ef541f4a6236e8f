"""The supremum of f(y, x) along a run."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import discrete
import dynbep
from dynbep import bifunctions, functions, sets
from tests.helpers import optimum

SLOPES = np.array([1.0, 0.1])
TURN = np.array([[0.0, 1], [-1, 0]])


class Through(dynbep.Scheme):
    """It visits these points, whatever the problem."""

    points: np.ndarray

    def update(self, levels, state, n):
        return jnp.asarray(self.points)[jnp.asarray(n, int)] + 0 * levels.lower.project(state.x)


def gaps_along_a_run(lower, domain, start):
    problem = dynbep.EquilibriumProblem(lower, domain, start=start)
    run = dynbep.iterate(problem, discrete.Extragradient(), steps=6, save="all")
    return run.x, dynbep.measure(problem, run, "lower_gap")


def test_that_of_a_game_is_a_norm_or_infinite():
    for domain, order in (sets.Box(-1, 1), 1), (sets.Ball(0.0, 1.0), 2):
        x, gaps = gaps_along_a_run(bifunctions.Affine(TURN), domain, [0.5, 0.2])
        assert gaps == approx(np.linalg.norm(x, order, axis=1), abs=1e-9)
    assert np.isposinf(gaps_along_a_run(bifunctions.Affine(TURN), None, [0.5, 0.2])[1]).all()


def test_that_of_a_potential_is_its_height_above_its_least_value_on_the_domain():
    bowl = bifunctions.Potential(functions.Quadratic(np.diag(SLOPES)))
    x, gaps = gaps_along_a_run(bowl, sets.Box(1, 9), [5.0, 8.0])
    assert gaps == approx((x**2 - 1) @ SLOPES / 2, abs=1e-9)


@pytest.mark.parametrize("unit", [1.0, 30.0, 1e3])
def test_that_of_an_affine_level_on_a_box_in_any_units(unit):
    """In z = scales·x, the gain is separable: −z² + z·(w + Kᵀw) for the point w."""
    scales = np.array([1 / unit, unit])
    lower = bifunctions.Affine(scales[:, None] * (np.eye(2) + TURN) * scales)
    x, gaps = gaps_along_a_run(lower, sets.Box(-0.5 / scales, 1 / scales), [-0.5, 1] / scales)
    pulls = x * scales @ (np.eye(2) + TURN)
    top = np.clip(pulls / 2, -0.5, 1)
    assert gaps == approx((top * (pulls - top)).sum(axis=1), rel=1e-9)


@pytest.mark.slow
def test_that_of_a_nonlinear_operator_is_the_best_of_a_fine_grid():
    lower = bifunctions.Operator(lambda y: jnp.tanh(3 * y) + TURN @ y / 2, 3.5)
    x, gaps = gaps_along_a_run(lower, sets.Box(-2, 2), [2.0, -1.5])
    y = np.stack(np.meshgrid(*[np.linspace(-2, 2, 801)] * 2), axis=-1).reshape(-1, 2)
    forces = np.tanh(3 * y) + y @ TURN.T / 2
    assert gaps == approx((x @ forces.T - (forces * y).sum(axis=1)).max(axis=1), abs=1e-4)


def gap_at(lower, domain, x):
    problem = dynbep.EquilibriumProblem(lower, domain, start=x)
    return dynbep.measure(
        problem, dynbep.iterate(problem, discrete.ProximalPoint(1.0), steps=0), "lower_gap"
    )[0]


@pytest.mark.parametrize("s", [1e-5, 1e-7, 1e-12])
def test_an_unknown_in_tiny_units_is_not_overlooked(s):
    tilted = bifunctions.Affine(np.diag([1.0, 0]), [0, s])
    long = sets.Box([-1, 0], [1, 1 / s])
    assert gap_at(tilted, long, [0, 1 / s]) == approx(1)
    assert gap_at(tilted, sets.Box(-1 / s, 1 / s), [0.0, 0]) == approx(1)
    assert gap_at(bifunctions.Potential(functions.Quadratic(np.diag([1, s**2]))), long, [0, 1 / s]) == approx(
        0.5
    )


@pytest.mark.slow
def test_a_top_at_zero_is_found():
    assert gap_at(bifunctions.Operator(jnp.exp), sets.Box(-0.5, 1), [1.0]) == approx(1)


@pytest.mark.parametrize("seed", range(8))
def test_on_a_polyhedron_it_is_what_cvxpy_finds(seed):
    """Linear and quadratic gains, with kinks, in units that lie 10⁸ apart."""
    random = np.random.default_rng(seed)
    n = 3 + seed
    units = 10.0 ** random.integers(-4, 5, n) if seed % 4 == 3 else np.ones(n)
    square, factor = random.normal(size=(n, n)), random.normal(size=(seed % 2 * 2, n))
    matrix, offset = square - square.T + factor.T @ factor, random.normal(size=n)
    rows, weight = np.vstack([random.normal(size=(2 * n, n)), np.eye(n), -np.eye(n)]), seed % 3 / 2
    lower = bifunctions.Affine(units[:, None] * matrix * units, units * offset)
    if weight:
        lower += bifunctions.Potential(functions.L1Norm(weight * units))
    domain = sets.Polyhedron(rows * units, np.ones(4 * n))
    problem = dynbep.EquilibriumProblem(lower, domain)
    run = dynbep.iterate(
        problem, Through(np.cumsum(random.normal(size=(13, n)), axis=0) / 9 / units), steps=12
    )

    def gap(x):
        y = cp.Variable(n)
        loss = (
            y @ (offset - matrix.T @ x) + weight * cp.norm1(y) + sum(cp.square(each @ y) for each in factor)
        )
        return offset @ x + weight * np.abs(x).sum() - optimum(cp.Minimize(loss), [rows @ y <= 1])

    assert dynbep.measure(problem, run, "lower_gap") == approx([gap(x * units) for x in run.x], abs=1e-7)


def test_on_a_cone_it_is_infinite_just_where_the_gain_has_no_end():
    """The gain is y₂x₁ − y₁x₂, on y₂ ≥ |y₁|."""
    problem = dynbep.EquilibriumProblem(
        bifunctions.Affine(TURN), sets.Polyhedron([[1, -1], [-1, -1]], [0, 0])
    )
    points = np.array([[0, 0], [-1, 0.5], [-1, 1], [-1, 1.001], [1, 0], [-2, -1], [-1e-9, 0], [1e-9, 0]])
    run = dynbep.iterate(problem, Through(points), steps=7)
    assert dynbep.measure(problem, run, "lower_gap") == approx([0, 0, 0, np.inf, np.inf, 0, 0, np.inf])


@pytest.mark.slow
def test_that_of_a_nonlinear_operator_on_a_triangle_is_the_best_of_a_fine_grid():
    lower = bifunctions.Operator(lambda y: jnp.tanh(3 * y) + TURN @ y / 2, 3.5)
    x, gaps = gaps_along_a_run(lower, sets.Polyhedron([[-1, 0], [0, -1], [1, 1]], [2, 2, 2]), [3.0, -1.5])
    y = np.stack(np.meshgrid(*[np.linspace(-2, 4, 1201)] * 2), axis=-1).reshape(-1, 2)
    y = y[y.sum(axis=1) <= 2 + 1e-12]
    forces = np.tanh(3 * y) + y @ TURN.T / 2
    assert gaps == approx((x @ forces.T - (forces * y).sum(axis=1)).max(axis=1), abs=1e-4)
