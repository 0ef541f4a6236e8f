"""A path that is held by a feature narrower than the tolerance, and then leaves it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dynbep
from dynbep import bifunctions, flows, functions

TIMES = np.linspace(2, 60, 30)
# The force of the feature is at most 30/(1 + t), so it lets go of a coordinate once that is below the pull.
FLOW = flows.Penalty(step=0.05, penalty="30/n")
PULLS = np.array([1, 0.7, -1.6, 0.1, 2.3])
SHAPES = {
    "tanh": (np.tanh, lambda u: 1 - np.tanh(u) ** 2),
    "Huber": (lambda u: np.clip(u, -1, 1), lambda u: abs(u) < 1),
}


@functools.cache
def exact(shape, steepness, pull):
    """The distance from the feature, which a relative tolerance does resolve."""
    force, slope = SHAPES[shape]
    return solve_ivp(
        lambda t, z: -0.05 * (z - pull + 30 / (1 + t) * force(steepness * z)),
        (0, 60),
        [0.0],
        "Radau",
        TIMES,
        jac=lambda t, z: np.diag(-0.05 * (1 + 30 / (1 + t) * steepness * slope(steepness * z))),
        rtol=1e-8,
        atol=1e-5 / steepness,
        max_step=0.5,
    ).y[0]


def problem_with(shape, steepness, axes, pulls):
    """The feature is at x = 1, along each of the `axes`."""
    if shape == "Huber":
        lower = bifunctions.Potential(
            steepness * functions.Huber(axes.T, axes.sum(axis=0), delta=1 / steepness)
        )
    else:
        lower = bifunctions.Operator(
            lambda x: axes @ jnp.tanh(steepness * ((x - 1) @ axes)), lipschitz=steepness
        )
    upper = bifunctions.Potential(functions.SquaredDistance(1 + axes @ pulls))
    return dynbep.BilevelProblem(lower, upper, start=np.ones(len(axes)))


@pytest.mark.parametrize(
    ("shape", "n"),
    [
        ("Huber", 5),
        pytest.param("tanh", 5, marks=pytest.mark.slow),
        pytest.param("tanh", 30, marks=pytest.mark.slow),
    ],
)
def test_the_path_leaves_in_time(shape, n):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    pulls = np.resize(PULLS, n)
    for steepness in (1e5, 1e7, 1e9):
        problem = problem_with(shape, steepness, axes, pulls)
        run = dynbep.simulate(problem, FLOW, until=60, save=TIMES, max_steps=1000)
        expected = 1 + np.transpose([exact(shape, steepness, pull) for pull in pulls]) @ axes.T
        assert np.abs(run.x - expected).max() < 2e-4


@pytest.mark.slow
def test_a_transformed_run_leaves_in_time_too():
    def end(pull):
        problem = problem_with("tanh", 1e7, np.eye(1), pull[None])
        return dynbep.simulate(problem, FLOW, until=60, save=1).final[0] - 1

    value, slope = jax.value_and_grad(end)(jnp.array(1.0))
    less, middle, more = (exact("tanh", 1e7, pull)[-1] for pull in (0.999, 1.0, 1.001))
    assert abs(value - middle) < 1e-4 and abs(slope - (more - less) / 0.002) < 2e-3
