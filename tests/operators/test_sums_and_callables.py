"""Terms that merge in a sum, and derivatives through users' functions, against closed forms."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw

import dynbep
from dynbep import bifunctions, functions, sets
from dynbep._base.arrays import DENSE_LIMIT
from dynbep._jax.differences import differentiable

X = np.array([3.0, -0.5, 1.2])


def test_terms_of_one_kind_merge():
    norms = functions.L1Norm([1.0, 0.0, 2.0]) + 0.5 * functions.L1Norm()
    np.testing.assert_allclose(norms.prox(X, 0.4), [2.4, -0.3, 0.2], rtol=1e-14)
    entropies = functions.Entropy() + 2 * functions.Entropy()
    np.testing.assert_allclose(entropies.prox(X, 1 / 3), lambertw(np.exp(X - 1)).real, rtol=1e-12)


def test_a_proximal_function_has_its_values_and_survives_a_copy():
    own = functions.Proximal(lambda x: jnp.abs(x).sum(), lambda x, step: x - jnp.clip(x, -step, step))
    assert copy.deepcopy(2 * own)(X) == pytest.approx(9.4)


@pytest.mark.parametrize("inside", [True, False])
def test_the_projection_on_an_l1_ball_nears_the_exact_one(inside):
    exact = X if inside else [1.9, 0.0, 0.1]
    ball = sets.L1Ball(0, 5.0 if inside else 2.0)
    np.testing.assert_allclose(ball._project(jnp.asarray(X), 1e-5), exact, atol=1e-7)


def test_a_large_numpy_function_is_pulled_back_without_its_matrix():
    x, weights = np.random.default_rng(0).uniform(1, 2, (2, DENSE_LIMIT + 1))
    function = differentiable(lambda x: np.cumsum(np.sin(x)), x.shape)
    gradient = jax.grad(lambda x: weights @ function(x))(x)
    np.testing.assert_allclose(gradient, np.cos(x) * np.cumsum(weights[::-1])[::-1], atol=1e-3)


@pytest.mark.slow
def test_a_potential_with_only_a_reverse_rule_is_solved():
    @jax.custom_vjp
    def potential(x):
        return jnp.cosh(x[0] + x[1] - 1)

    potential.defvjp(lambda x: (potential(x), x), lambda x, y: (y * jnp.sinh(x[0] + x[1] - 1) * jnp.ones(2),))
    levels = functions.Smooth(potential), functions.SquaredDistance([2.0, 1.0])
    answer = dynbep.solve(dynbep.BilevelProblem(*map(bifunctions.Potential, levels)))
    np.testing.assert_allclose(answer.x, [1, 0], atol=1e-8)
