"""A method of the user's own is read anew at each call."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import discrete
import dynbep
from dynbep import bifunctions, catalog

SETTINGS = {}


class Drift(dynbep.Scheme):
    def update(self, levels, state, n):
        return state.x + SETTINGS["shift"]


class Weighted(dynbep.Flow):
    def field(self, levels, t, x):
        return levels.combined(lower=SETTINGS["weight"]).resolvent(x, 1.0) - x


def test_a_changed_variable_is_seen_and_an_unchanged_one_compiles_nothing(compilations):
    def final(shift):
        SETTINGS["shift"] = shift
        return dynbep.iterate(catalog.line(), Drift(), start=[0, 0], steps=10).final

    for shift in (0.1, 0.3, np.array([1.0, 2.0]), np.array([1.0, 5.0])):
        np.testing.assert_allclose(final(shift), np.zeros(2) + 10 * shift)
    compilations.clear()
    assert final(0.1)[0] == pytest.approx(1) and not compilations


@pytest.mark.slow
def test_a_changed_weight_is_seen_in_a_flow_a_sweep_and_a_discretization():
    problem = dynbep.EquilibriumProblem(bifunctions.Affine(1.0), start=[1.0])
    for weight in (1.0, 3.0):
        SETTINGS["weight"], rate = weight, weight / (1 + weight)
        assert dynbep.simulate(problem, Weighted(), until=1).final == pytest.approx(np.exp(-rate), rel=1e-5)
        assert dynbep.sweep(problem, Weighted(), until=1)[0].final == pytest.approx(np.exp(-rate), rel=1e-5)
        euler = discrete.discretize(Weighted(), "explicit", h=1.0)
        assert dynbep.iterate(problem, euler, steps=1).final == pytest.approx(1 - rate)


def test_a_traced_variable_has_a_gradient():
    def final(shift):
        SETTINGS["shift"] = shift**2
        return dynbep.iterate(catalog.line(), Drift(), start=[0, 0], steps=10, save=1).final[0]

    assert [jax.grad(final)(shift) for shift in (1.0, 2.0)] == pytest.approx([20, 40])
    with pytest.raises(TypeError, match="one of its arguments"):
        jax.jvp(final, (1.0,), (1.0,))


def test_random_numbers_that_would_be_frozen_are_warned_of():
    # A draw from two values, whose first few readings agree.
    draws = itertools.cycle([0, 0, 0, 1])

    class Coordinate(dynbep.Scheme):
        def update(self, levels, state, n):
            return state.x * np.eye(2)[next(draws)]

    with pytest.warns(dynbep.DynbepWarning, match="same draw"):
        dynbep.iterate(catalog.line(), Coordinate(), steps=2)
    random = np.random.default_rng(0)
    with pytest.warns(dynbep.DynbepWarning, match="same draw"):
        bifunctions.Operator(lambda x: x + random.normal(size=2)).operator([1.0, 2.0])


def test_the_warnings_remedy_draws_at_each_step():
    class Walk(dynbep.Scheme):
        def update(self, levels, state, n):
            return state.x + jax.random.normal(jax.random.fold_in(jax.random.key(0), n.astype(int)), (2,))

    run = dynbep.iterate(catalog.line(), Walk(), steps=400, save="all")
    assert jnp.diff(run.x, axis=0).std(axis=0) == pytest.approx([1, 1], abs=0.15)


def test_a_vector_parameter_acts_as_its_array():
    class Weighted(dynbep.Scheme):
        weights: dynbep.Schedule = dynbep.parameter([1.0, 2.0])

        def update(self, levels, state, n):
            return formula(self.weights, state.x)

    def formula(w, x):
        return -w + (1 - w) * x / w + w**2 - 3 / w + w[1] + x @ w + w * w

    run = dynbep.iterate(catalog.line(), Weighted(), start=[0.5, 4.0], steps=1)
    np.testing.assert_allclose(run.final, formula(np.array([1.0, 2.0]), np.array([0.5, 4.0])), rtol=1e-14)
    assert repr(Weighted()) == "Weighted(weights=[1, 2])"


@pytest.mark.parametrize("extra", [lambda: 1j, lambda: jax.random.key(0)], ids=["complex", "key"])
def test_a_flow_with_a_state_that_is_not_real_is_refused(extra):
    class Spinning(dynbep.Flow):
        def initial(self, x):
            return x, extra()

        def field(self, levels, t, state):
            return state

    with pytest.raises(TypeError, match="must be real numbers"):
        dynbep.simulate(catalog.line(), Spinning())


@pytest.mark.parametrize(
    ("formula", "cause"),
    [(lambda rate, x: -rate * x, "Take its value first"), (lambda rate, x: None, "not None")],
)
def test_a_slip_in_a_field_is_named(formula, cause):
    class Slip(dynbep.Flow):
        rate: dynbep.Schedule = dynbep.parameter("1/n")

        def field(self, levels, t, x):
            return formula(self.rate, x)

    with pytest.raises((TypeError, ValueError), match=cause):
        dynbep.simulate(dynbep.catalog.line(), Slip(), until=1)
    with pytest.raises(TypeError, match=r"Write Slip\(\.\.\.\)"):
        dynbep.simulate(dynbep.catalog.line(), Slip, until=1)
