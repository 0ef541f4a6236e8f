"""Nonlinear data on loose boxes, long chains of rows, and derivatives that are NaN at the start."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from jax.tree_util import Partial

import dynbep
from dynbep import BilevelProblem, EquilibriumProblem, functions, sets
from dynbep._inequalities import jacobians
from dynbep.bifunctions import Affine, Potential


def smooth(fn):
    return Potential(functions.Smooth(fn))


def test_exponentials_on_a_loose_box():
    lower, upper = smooth(lambda x: jnp.exp(x.sum()) - 5 * x.sum()), smooth(lambda x: jnp.cosh(x).sum())
    assert dynbep.solve(BilevelProblem(lower, upper, sets.Box([-80, -80], 80))).x == pytest.approx(
        [np.log(5) / 2] * 2
    )


def test_a_tiny_weight_still_selects():
    upper = smooth(lambda x: x[0] ** 2 + 1e-11 * (x[1] + 3) ** 2)
    assert dynbep.solve(BilevelProblem(Affine(np.diag([1.0, 0]), [-2, 0]), upper)).x == pytest.approx([2, -3])


def test_a_gradient_that_is_nan_at_the_start():
    problem = BilevelProblem(Affine(np.ones((2, 2)), -6), smooth(lambda x: jnp.linalg.norm(x) ** 2))
    assert dynbep.solve(problem).x == pytest.approx([3, 3])


def test_a_chain_of_rows_is_bounded():
    chain = sets.Polyhedron(np.eye(7) - 20 * np.eye(7, k=-1), np.eye(7)[0], lower=0)
    assert dynbep.solve(EquilibriumProblem(Affine(0.0, -np.eye(7)[6]), chain)).x == pytest.approx(
        20.0 ** np.arange(7)
    )


def test_a_loose_bound_hides_no_emptiness():
    with pytest.raises(ValueError, match="empty"):
        sets.Polyhedron([[1, 2, 1]], [-1e-4], lower=0, upper=1e18)


def _power(exponent, shift, x):
    return jnp.sum(jnp.abs(x - shift) ** exponent)


@pytest.mark.parametrize(("exponent", "shift"), [(1.5, 0.0), (2.0, 0.0), (4.0, 2.0)])
def test_the_minimum_of_a_power(exponent, shift):
    level = smooth(Partial(_power, np.array(exponent), np.array(shift)))
    assert dynbep.solve(EquilibriumProblem(level), start=[1.0]).x == pytest.approx([shift], abs=1e-9)


def test_an_operator_that_is_too_large_to_write_out_is_named_as_the_cause(monkeypatch):
    monkeypatch.setattr(jacobians, "_CHUNK", 10_000)
    monkeypatch.setattr(jacobians, "_MOST_ENTRIES", 1000)
    n = 3000
    full = lineax.FunctionLinearOperator(lambda x: x + x.mean(), jax.ShapeDtypeStruct((n,), float))
    solution = dynbep.solve(EquilibriumProblem(Affine(full, np.ones(n), check=False)), throw=False)
    assert solution.status == "inaccurate" and "too many entries" in solution.message
