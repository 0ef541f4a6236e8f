"""Data on which a careless check says something false."""

import jax.numpy as jnp
import numpy as np
import pytest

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


def test_zero_normals_alone_prove_nothing():
    problem = BilevelProblem(Potential(functions.SquaredDistance(sets.Ball(0, 500))), NEAREST)
    assert dynbep.check_geometric_condition(problem, "1/n^0.4", "n^0.4").verdict != "holds"


def test_no_guarantee_where_the_method_reads_an_undefined_operator():
    problem = BilevelProblem(Operator(lambda x: jnp.arange(3.0) + x**2.5), NEAREST, sets.Simplex(3))
    assert not dynbep.check_hypotheses(problem, flows.FBF()).guaranteed
