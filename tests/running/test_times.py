"""Jumps, tables, start times and stops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import discrete
import dynbep
from dynbep import bifunctions, catalog, flows, functions

DECAY = dynbep.EquilibriumProblem(bifunctions.Affine(1.0), start=[1.0])


@pytest.mark.parametrize(
    ("step", "options", "area"),
    [
        ("1e-9 + max(0, 0.5 - abs(t - 700))", {}, 0.25),
        (lambda t: 1e-9 + jnp.where((t > 700) & (t < 702), 0.5, 0.0), {}, 1.0),
        (lambda t: 1e-9 + jnp.where((t > 700) & (t < 700.001), 500.0, 0.0), {"jumps": [700, 700.001]}, 0.5),
        (lambda t: 1e-9 + jnp.exp(-((t - 700) ** 2)), {"max_step": 0.5}, np.pi**0.5),
    ],
)
def test_a_window_in_a_schedule_is_not_stepped_over(step, options, area):
    run = dynbep.simulate(DECAY, flows.Penalty(step, 1.0), until=1000, **options)
    assert run.final[0] == pytest.approx(np.exp(-area), rel=1e-4)


@pytest.mark.parametrize("n", [1, 30])
@pytest.mark.parametrize("step", ["1 + sqrt(t)", lambda t: 1 + jnp.sqrt(t)], ids=["formula", "callable"])
def test_a_schedule_may_start_with_an_infinite_slope(step, n):
    problem = dynbep.EquilibriumProblem(bifunctions.Affine(1.0), start=np.ones(n))
    run = dynbep.simulate(problem, flows.Penalty(step, 1.0), until=1)
    np.testing.assert_allclose(run.final, np.exp(-5 / 3), rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "area"), [("1 + c*sqrt(t)", 2 / 3), ("1 + c*sqrt(max(t - 0.75, 0))", 1 / 12)]
)
def test_a_gradient_passes_an_infinite_slope(formula, area):
    def final(c):
        return dynbep.simulate(DECAY, flows.Penalty(dynbep.Schedule(formula, c=c), 1.0), until=1).final[0]

    assert jax.grad(final)(1.0) == pytest.approx(-area * np.exp(-1 - area), rel=1e-4)


def test_a_jump_just_after_the_start_does_not_send_a_schedule_before_it():
    run = dynbep.simulate(DECAY, flows.Penalty("1 + t^1.5", 1.0), until=1, jumps=[1e-20])
    assert run.final[0] == pytest.approx(np.exp(-1.4), rel=1e-4)


@pytest.mark.filterwarnings("ignore::dynbep.DynbepWarning")
def test_a_table_of_steps_is_read_only_where_it_is_needed():
    table = [0.5, 0.25, 1.0]
    run = dynbep.iterate(DECAY, discrete.ProximalPoint(lambda n: table[int(n) - 1]), steps=3)
    assert run.final[0] == pytest.approx(1 / (1.5 * 1.25 * 2))


def test_since_and_stop():
    run = dynbep.simulate(DECAY, flows.Penalty("1/n", 1.0), since=3, stop=lambda t, x: x[0] - 0.1)
    assert run.status == "stopped" and run.t[0] == 3 and run.t[-1] == pytest.approx(39, rel=1e-5)


def test_bessel_and_its_rate(tmp_path):
    """ẍ + 3ẋ/n + x = 0 in n = 1 + t."""
    n = np.geomspace(1, 300, 3000)
    x, velocity = scipy.special.j1(n) / n, -scipy.special.jv(2, n) / n
    problem = dynbep.EquilibriumProblem(bifunctions.Potential(functions.Quadratic(1.0)), start=x[:1])
    flow = flows.VanishingDamping(1.0, 1.0, damping=3, velocity=velocity[:1])
    run = dynbep.simulate(problem, flow, until=n[-1] - 1, save=n - 1, rtol=1e-10, atol=1e-13)
    np.testing.assert_allclose([run.x[:, 0], run.velocity[:, 0]], [x, velocity], rtol=0, atol=1e-7)
    assert dynbep.rate(n, dynbep.measure(problem, run, "lower_value")) == pytest.approx(3, abs=0.05)
    run.save(tmp_path / "run.npz")
    np.testing.assert_array_equal(dynbep.load(tmp_path / "run.npz").velocity, run.velocity)


def test_an_unsuited_flow_warns_and_ends():
    with pytest.warns(dynbep.DynbepWarning, match="cocoercive"):
        assert dynbep.simulate(catalog.skew_box(), flows.HeavyBall()).ok
