"""Five flows against SciPy on their equations, with the default schedules for L = G = 1."""

import numpy as np
import pytest
from helpers import monotone_matrix
from scipy.integrate import solve_ivp

import dynbep
from dynbep import bifunctions, flows

_random = np.random.default_rng(0)
S, (Q, A, START) = monotone_matrix(_random, 4, skew=0), _random.normal(size=(3, 4))
EYE = np.eye(4)


def second_order(power, friction, curvature=0.0, pull=lambda n: 1.0, scale=1.0, shift=0.0):
    """With the derivative of V written out, which the package avoids."""

    def field(t, state):
        (x, v), n = np.split(state, 2), 1 + t
        step = scale * (n + shift) ** -power
        change = S @ v + step * v - power * step / (n + shift) * (x - A)
        return np.r_[v, -friction(n) * v - curvature * change - pull(n) * (S @ x + Q + step * (x - A))]

    return field, np.r_[START, 0 * START], lambda t, state: state[:4]


def newton(t, z):
    step = (1 + t) ** -0.75
    return np.linalg.solve((1 + step) * EYE + 10 * S, z - 10 * Q + step * A)


def douglas_rachford(t, z):
    y = (z + (1 + t) ** -0.75 * A) / (1 + (1 + t) ** -0.75)
    return np.linalg.solve(EYE + 10 * S, 2 * y - z - 10 * Q), y


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flow", "field", "first", "position"),
    [
        (flows.VanishingDamping(), *second_order(1.5, lambda n: 6 / n)),
        (flows.VanishingDamping(hessian_damping=1), *second_order(1.5, lambda n: 6 / n, 1.0)),
        (flows.TRIGS(), *second_order(1.5, lambda n: 2 * n**-0.75)),
        (flows.FastOGDA(), *second_order(1, lambda n: 10 / n, 1.0, lambda n: 5 / n, 5, 4)),
        (flows.RegularizedNewton(), lambda t, z: newton(t, z) - z, START, newton),
        (
            flows.DouglasRachford(),
            lambda t, z: np.subtract(*douglas_rachford(t, z)),
            START,
            lambda t, z: douglas_rachford(t, z)[0],
        ),
    ],
)
def test_matches_scipy(flow, field, first, position):
    problem = dynbep.BilevelProblem(bifunctions.Affine(S, Q), bifunctions.Affine(1.0, -A), start=START)
    run = dynbep.simulate(problem, flow, until=30, save=20, rtol=1e-10, atol=1e-12)
    exact = solve_ivp(field, (0, 30), first, "DOP853", run.t, rtol=1e-12, atol=1e-12).y.T
    np.testing.assert_allclose(run.x, list(map(position, run.t, exact)), rtol=1e-7, atol=1e-7)


@pytest.mark.slow
def test_a_long_oscillation_rejects_few_steps():
    n = 40
    curvatures = np.linspace(0, 1, n)
    problem = dynbep.BilevelProblem(
        bifunctions.Affine(np.diag(curvatures), -curvatures), bifunctions.Affine(1.0)
    )

    def field(t, state):
        x, v = np.split(state, 2)
        return np.r_[v, -6 / (1 + t) * v - curvatures * (x - 1) - x / (1 + t) ** 1.5]

    run = dynbep.simulate(problem, flows.VanishingDamping(), until=3000)
    exact = solve_ivp(field, (0, 3000), np.zeros(2 * n), "DOP853", run.t, rtol=1e-10, atol=1e-12).y.T
    np.testing.assert_allclose(run.x, exact[:, :n], atol=1e-6)
    assert run.stats["rejected_steps"] < 0.1 * run.stats["steps"]
