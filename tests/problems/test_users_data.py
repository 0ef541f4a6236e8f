"""The problem that runs is the one that was given."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import discrete
import dynbep
from dynbep import bifunctions, functions, sets

quiet = pytest.mark.filterwarnings("ignore::dynbep.DynbepWarning")


def root(operator, domain=None):
    return dynbep.solve(dynbep.EquilibriumProblem(bifunctions.Operator(operator), domain, start=[1.0, 1.0])).x


def test_changed_integers_attributes_and_helpers_are_seen():
    settings, module = {"power": 1}, types.SimpleNamespace(shift=1, helper=lambda x: x)

    def operator(x):
        return module.helper(x) ** settings["power"] - 8 * module.shift

    assert root(operator) == pytest.approx([8, 8])
    settings["power"] = 3
    assert root(operator) == pytest.approx([2, 2])
    module.shift = 8
    assert root(operator) == pytest.approx([4, 4])
    module.helper = lambda x: 4 * x
    assert root(operator) == pytest.approx([1, 1])


def test_new_floats_in_a_callable_compile_nothing(compilations):
    def final(target):
        problem = dynbep.EquilibriumProblem(
            bifunctions.Operator(lambda x: x - target, lipschitz=1.0), start=[0.0, 0.0]
        )
        return dynbep.iterate(problem, discrete.Extragradient(), steps=500).final

    final(1.5)
    compilations.clear()
    assert final(2.5) == pytest.approx([2.5, 2.5]) and not compilations


@quiet
def test_a_callable_may_reuse_its_output():
    buffer = np.zeros(2)
    assert root(lambda x: np.subtract(np.sinh(np.asarray(x)), [1, 2], out=buffer)) == pytest.approx(
        np.arcsinh([1, 2])
    )


def test_a_custom_vjp_function():
    cube = jax.custom_vjp(lambda x: x**3)
    cube.defvjp(lambda x: (x**3, x), lambda x, change: (3 * x**2 * change,))
    assert root(lambda x: cube(x) - 27) == pytest.approx([3, 3])


def test_masked_entries_are_refused():
    with pytest.raises(ValueError, match="mask"):
        functions.SquaredDistance(np.ma.masked_invalid([1.0, np.nan]))


def test_none_is_no_bound():
    box = sets.Box([0, None], np.array([None, 1]))
    assert box.project([-5, 5]).tolist() == [0, 1] and box.project([5, -5]).tolist() == [5, -5]


def test_a_fractional_power_is_read_only_inside_the_domain():
    lower = bifunctions.Operator(lambda x: x**1.5 + jnp.array([1.0, -1.0]))
    problem = dynbep.EquilibriumProblem(lower, sets.Box(0, 2), start=[1.0, 2.0])
    assert dynbep.iterate(problem, discrete.Extragradient(), steps=500).final == pytest.approx([0, 1])


@pytest.mark.slow
def test_a_shaped_start_shapes_callables_and_results():
    target = np.arange(6.0).reshape(2, 3)
    upper = bifunctions.Operator(lambda x: x - target)
    problem = dynbep.BilevelProblem(
        bifunctions.Potential(functions.Smooth(lambda x: jnp.sum(x[0] ** 2))), upper, start=0 * target
    )
    answer = target * [[0], [1]]
    assert dynbep.solve(problem).x == pytest.approx(answer, abs=1e-8)
    run = dynbep.simulate(problem)
    assert run.x.shape[1:] == (2, 3) and run.final == pytest.approx(answer, abs=1e-4)
