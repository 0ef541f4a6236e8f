"""Points that meet the optimality conditions in floating point and are no answers, each beside a twin that is one."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import dynbep
from dynbep import BilevelProblem, EquilibriumProblem, functions, sets
from dynbep._verifying.certificate import Normal
from dynbep.bifunctions import Affine, Nash, Operator, Potential


def nearest(point):
    return Potential(functions.SquaredDistance(point))


def solved(problem):
    return dynbep.solve(problem, throw=False, time_limit=20)


def bowl(sign, x):
    return sign * jnp.sum((x - jnp.array([1.0, 5.0, 0.0])) ** 2)


def cost(sign, own, x):
    return sign * (own @ (x - 1) ** 2 + 0.3 * x[0] * x[1])


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_sign_slip_is_no_answer(sign):
    plane = Potential(functions.LeastSquares([[1.0, 1, 1]], [3.0]))
    selected = solved(BilevelProblem(plane, Potential(functions.Smooth(Partial(bowl, np.array(sign))))))
    game = solved(EquilibriumProblem(Nash([Partial(cost, np.array(sign), own) for own in np.eye(2)], [1, 1])))
    for found, answer in (selected, [0, 4, -1]), (game, [2 / 2.3] * 2):
        assert found.status == ("converged" if sign > 0 else "inaccurate")
        assert sign < 0 or found.x == pytest.approx(answer, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e4])
def test_an_infimum_that_a_cone_does_not_attain(scale):
    def least(slope):
        lower = Potential(functions.LeastSquares([[0, 0, 1.0]], [scale]))
        return solved(BilevelProblem(lower, Affine(0.0, [1.0, -slope, 0]), sets.SecondOrderCone(3)))

    assert least(1.0).status != "converged"
    assert least(0.6).status == "converged" and least(0.6).x == pytest.approx(
        scale * np.array([1.25, 0.75, 1])
    )


@pytest.mark.slow
def test_a_far_anchor_does_not_excuse_a_far_point_of_a_cone():
    def selected(slope, height):
        domain = sets.Intersection(sets.SecondOrderCone(3), sets.Hyperplane([0, 0, 1], height))
        return solved(BilevelProblem(Affine(0.0, [1, -slope, 0]), nearest([2e6, 2e6, 0]), domain))

    assert selected(1.0, 1.0).status == "inaccurate" and selected(1.0, 1.0).error_estimate == np.inf
    assert selected(0.6, 1.0).status == "converged" and selected(0.6, 1.0).x == pytest.approx([1.25, 0.75, 1])


@pytest.mark.slow
@pytest.mark.parametrize("anchor", [15, 25])
def test_a_point_on_a_tail_states_no_small_error(anchor):
    lower = Potential(functions.Smooth(lambda x: (x[0] - x[1]) ** 2 + jnp.exp(-x[0])))

    def found(bound):
        problem = BilevelProblem(lower, nearest([anchor, anchor + 2]), sets.Box(0, bound))
        return dynbep.solve(problem, tol=0.03, throw=False)

    far = found(100)
    assert np.linalg.norm(far.x - 100) <= 2 * far.error_estimate * np.linalg.norm(far.x)
    assert found(5).status == "converged" and found(5).x == pytest.approx([5, 5])


def flat(order, width, x):
    return (x[0] + 2 * x[1] - 3) ** 2 + jnp.maximum(jnp.abs(x[0] - x[1]) - width, 0) ** order


@pytest.mark.slow
@pytest.mark.parametrize("offset", [1e-3, 1e-5])
def test_beside_a_zero_of_high_order(offset):
    anchor = np.array([1 + 2 * offset, 1 - offset])
    hidden = solved(BilevelProblem(Potential(functions.Smooth(Partial(flat, 8, 0.0))), nearest(anchor)))
    assert np.abs(hidden.x - 1).max() <= max(2 * hidden.error_estimate, 1e-8)
    inside = solved(BilevelProblem(Potential(functions.Smooth(Partial(flat, 2, 0.5))), nearest(anchor)))
    assert inside.status == "converged" and inside.x == pytest.approx(anchor, abs=1e-8)


@pytest.mark.slow
def test_verify_takes_neither_a_one_sided_slope_nor_an_error_on_trust():
    problem = BilevelProblem(Operator(lambda x: jnp.where(x <= 2, x - 2, 0.0)), nearest([5.0]))
    found = dynbep.solve(problem)
    assert found.x == pytest.approx(5) and dynbep.verify(problem, found).verdict == "holds"
    one, none = np.ones(1), np.zeros(0)
    evidence = Normal(none, -7 * one, 5 * one, none, none)
    forged = dataclasses.replace(found.certificate, point=2 * one, error=0 * one, evidence=evidence)
    assert (
        dynbep.verify(problem, dataclasses.replace(found, x=2 * one, certificate=forged)).verdict != "holds"
    )
    excused = dataclasses.replace(found.certificate, error=one)
    assert (
        dynbep.verify(problem, dataclasses.replace(found, x=found.x + 1e-3, certificate=excused)).verdict
        == "fails"
    )


@pytest.mark.slow
@pytest.mark.parametrize(("tie", "curvature"), [(1e-8, 0.0), (1e-7, 0.0), (1e-8, 1e-20)])
def test_a_tikhonov_point_does_not_hide_a_near_tie_of_a_flat_upper_level(tie, curvature):
    lower = Potential(functions.Smooth(lambda x: x[0] ** 2 / x[1]))

    def problem(sign):
        return BilevelProblem(lower, Affine(curvature, [1, sign * tie]), sets.Box([-np.inf, 3], [np.inf, 5]))

    for sign, answer in (1, 3), (-1, 5):
        found = dynbep.solve(problem(sign))
        assert found.x == pytest.approx([0, answer])
        assert dynbep.verify(problem(sign), found).verdict == "holds"
        assert dynbep.verify(problem(-sign), found).verdict != "holds"


@pytest.mark.slow
@pytest.mark.parametrize("order", [2, 4])
def test_a_linear_upper_level_still_selects_behind_a_penalty(order):
    rows = np.array([[1.0, 2, 0], [0, 1, 3], [2, 0, 1]])
    lower = Potential(functions.Smooth(lambda x: jnp.sum(jnp.maximum(rows @ x - 1, 0) ** order)))
    found = dynbep.solve(BilevelProblem(lower, Affine(0.0, -np.array([1, 2, 1.5]) @ rows)))
    assert found.x == pytest.approx(np.linalg.solve(rows, np.ones(3)), abs=1e-8)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e9])
def test_a_right_side_that_is_rounding(scale):
    sides = scale * np.array([0.7 - 0.4 - 0.3, 2, 0])
    domain = sets.Polyhedron(A_eq=[[1, 1, 0, 0], [0, 0, 1, 1], [0, 1, -1, 0]], b_eq=sides, lower=0)
    assert sides[0] < 0
    assert dynbep.solve(EquilibriumProblem(nearest(np.zeros(4)), domain)).x / scale == pytest.approx(
        [0, 0, 0, 2]
    )


@pytest.mark.parametrize(
    "rows",
    [[[1e-17, 1e-17, 0], [0, 1, 1]], [[1, 1, 0], [0, 1e17, 1]], [[1, 0, 0], [0, 1, 1]]],
    ids=["a row's units", "an unknown's units", "apart"],
)
def test_a_right_side_that_is_small_by_its_units_stays(rows):
    assert "1e-17" in repr(sets.Polyhedron(A_eq=rows, b_eq=[1e-17, 2])).partition("b_eq")[2]


def huber(A, b, x):
    miss = jnp.abs(A @ x - b)
    return jnp.sum(jnp.where(miss <= 1, miss**2 / 2, miss - 0.5))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_newtons_method_gets_past_the_kinks_of_a_users_gradient(seed):
    random = np.random.default_rng(seed)
    A, b = random.normal(size=(4, 7)), 30 * random.normal(size=4)
    found = solved(BilevelProblem(Potential(functions.Smooth(Partial(huber, A, b))), nearest(np.zeros(7))))
    assert found.status == "converged" and found.x == pytest.approx(np.linalg.pinv(A) @ b, abs=1e-7)
