"""Data on which a careless check says something false."""

import jax.numpy as jnp
import numpy as np
import pytest

import discrete
import dynbep
from dynbep import BilevelProblem, flows, functions, sets
from dynbep.bifunctions import Affine, Operator, Potential

NEAREST = Potential(functions.SquaredDistance([2.0, -1, 0.5]))


def verdict(problem, words):
    report = dynbep.check_hypotheses(problem, flows.FBF())
    return next(each.verdict for each in report.assumptions if words in each.statement)


@pytest.mark.parametrize(
    "operator", [lambda x: jnp.array([1e10, 1.0, -0.5]) * x, lambda x: x - 4 * jnp.sign(x - 0.2)]
)
def test_a_weak_descent_or_a_jump_down_is_not_monotone(operator):
    assert verdict(BilevelProblem(Operator(operator), NEAREST), "lower level operator is monotone") == "fails"


def test_uneven_curvature_is_still_strong():
    upper = Potential(functions.Smooth(lambda x: jnp.array([1e8, 3.0, 1.0]) @ x**2))
    assert verdict(BilevelProblem(NEAREST, upper), "upper level is strongly monotone") == "holds"


def test_weak_curvature_is_no_infinite_gap():
    problem = BilevelProblem(Affine(np.diag([1, 1e-5, 1e-13])), NEAREST)
    assert dynbep.check_geometric_condition(problem, "1/n^0.8", "n^0.8").verdict != "fails"
    milder = BilevelProblem(Affine(np.diag([1, 1e-2, 1e-5])), NEAREST)
    assert dynbep.check_geometric_condition(milder, "1/n^0.8", "n^0.8").verdict == "holds"


def test_zero_normals_alone_prove_nothing():
    problem = BilevelProblem(Potential(functions.SquaredDistance(sets.Ball(0, 500))), NEAREST)
    assert dynbep.check_geometric_condition(problem, "1/n^0.4", "n^0.4").verdict == "fails"


def test_no_guarantee_where_the_method_reads_an_undefined_operator():
    problem = BilevelProblem(Operator(lambda x: jnp.arange(3.0) + x**2.5), NEAREST, sets.Simplex(3))
    report = dynbep.check_hypotheses(problem, flows.FBF())
    refuted = {
        each.statement for one in report.theorems for each in one.hypotheses if each.verdict == "fails"
    }
    assert not report.guaranteed and "the lower level operator is defined just outside the domain" in refuted


def condition(function, domain, target, *schedules, **pair):
    problem = BilevelProblem(Potential(function), Potential(functions.SquaredDistance(target)), domain)
    return dynbep.check_geometric_condition(problem, *(schedules or ("0.5/n^0.75", "n^0.75")), **pair)


@pytest.mark.slow
def test_a_gap_that_climbs_along_a_parabola_is_infinite():
    for cost, cone, target in (
        ([1.0, 0, 0, 0], sets.SemidefiniteCone(2), [0.0, 1, 1, 1]),
        ([1.0, 0, 1], sets.SecondOrderCone(3), [2, -1, 0.5]),
    ):
        report = condition(functions.Quadratic(np.zeros((len(cost),) * 2), cost), cone, target)
        assert (report.verdict, report.exponent) == ("fails", None)


@pytest.mark.slow
def test_a_gap_that_is_lost_in_the_level_s_rounding():
    """G(s) = (1 + s)log(1 + s) + (1 − s)log(1 − s), at s = 2/β."""
    report = condition(functions.Logistic([[1, 1], [1, 1]], [1, -1]), None, [2.0, 0])
    assert (report.verdict, report.exponent) == ("holds", 2) and report.total == pytest.approx(
        2.6701, rel=1e-4
    )


@pytest.mark.slow
def test_a_logistic_loss_in_a_box():
    lower = Potential(functions.Logistic([[1, 0]], [1]))
    problem = BilevelProblem(lower, Potential(functions.SquaredDistance([0, 0.3])), sets.Box(-1, 1))
    assert dynbep.check_energy(problem, dynbep.simulate(problem, until=100)).verdict == "holds"


def test_a_selected_pair_that_is_not_known_is_not_dropped():
    problem = BilevelProblem(Affine(0.0, [1.0, 0, 0]), Potential(functions.Entropy()), sets.Simplex(3))
    assert dynbep.check_geometric_condition(problem, "1/n^0.75", "n^0.75").verdict == "inconclusive"


@pytest.mark.slow
def test_tangent_discs():
    """G(s) = 2 − √(4 − s²), and the inner solver cannot place its maximiser for small s."""
    discs = functions.Distance(sets.Ball([1, 0], 1)) + functions.Distance(sets.Ball([-1, 0], 1))
    report = condition(discs, None, [0.0, 1], "0.5/n^0.4", "n^0.4", u=[0, 0], p=[0, 1])
    assert report.verdict == "fails" and report.exponent == pytest.approx(2, abs=0.01)


@pytest.mark.slow
def test_a_group_norm_on_a_hyperplane():
    report = condition(functions.GroupNorm([0, 0, 1, 1]), sets.Hyperplane([1, 2, 1, 0], 2), [2, -1, 0.5, 3])
    assert (report.verdict, report.exponent) == ("holds", 2)


@pytest.mark.parametrize(
    "schedules",
    [("0.1/n^0.75*exp(-n/1e15)", "n^0.75"), ("0.1/n^0.75", "n^0.75*exp(n/1e12)")],
    ids=["step", "penalty"],
)
def test_a_very_slow_exponential_still_decides_the_tail(schedules):
    report = dynbep.check_hypotheses(dynbep.catalog.line(), discrete.FBF(*schedules))
    assert not report.guaranteed and {each.verdict for each in report.theorems} == {"fails"}


@pytest.mark.parametrize(
    "tilt, power, expected", [(0, 0.6, "holds"), (1e-5, 0.6, "inconclusive"), (1e-5, 0.9, "holds")]
)
def test_a_term_of_the_gap_that_is_too_small_to_measure_still_counts(tilt, power, expected):
    """The gap is q₁²/4 + c·q₂^(4/3), so with any tilt the total is finite only for a power above 3/4."""
    problem = BilevelProblem(
        Potential(functions.Smooth(lambda x: x[0] ** 2 + x[1] ** 4)),
        Potential(functions.SquaredDistance([1, tilt])),
    )
    report = dynbep.check_geometric_condition(problem, f"0.5/n^{power}", f"n^{power}", u=[0, 0], p=[1, tilt])
    assert report.verdict == expected
