"""Steps end where a field switches with the time, and a `stop` is found between two looks."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dynbep
from dynbep import bifunctions, catalog, flows

DECAY = dynbep.EquilibriumProblem(bifunctions.Affine(1.0), start=[1.0])
# Each with its integral up to t = 1000.
PULSES = {
    "window": (lambda t: jnp.where((t > 700) & (t < 700.001), 500.0, 0.0), 0.5),
    "remainder": (lambda t: jnp.where(t % 100 < 1, 0.1, 0.0), 1.0),
    "floor": (lambda t: 1.0 * (jnp.floor(t) == 613), 1.0),
    "crests": (lambda t: 0.1 * (jnp.sin(t) > 0.9999), 0.1 * 159 * 2 * np.arccos(0.9999)),
    "table": (
        lambda t: jnp.interp(t, jnp.array([0, 500, 500.5, 501, 1e3]), jnp.array([0, 0, 2.0, 0, 0])),
        1.0,
    ),
    "branch": (
        lambda t: jax.lax.cond(t > 9, lambda: jnp.maximum(1 - jnp.abs(t - 800), 0), lambda: 0 * t),
        1.0,
    ),
    "bump": (lambda t: jnp.exp(-((t - 700) ** 2)), np.pi**0.5),
    "expanded bump": (lambda t: jnp.exp(-100 * (t * t - 1400 * t + 490_000)), np.pi**0.5 / 10),
    "periodic bump": (
        lambda t: jnp.exp(-1e4 * jnp.sin(t / 50 + 1) ** 2),
        6 * 50 * np.pi**0.5 / 100 * (1 + 1 / 4e4),
    ),
}


@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_in_a_users_field(name):
    pulse, area = PULSES[name]

    class Pulsed(dynbep.Flow):
        def field(self, levels, t, x):
            return -pulse(t) * levels.lower.operator(x)

    assert dynbep.simulate(DECAY, Pulsed(), until=1000).final == pytest.approx(np.exp(-area), rel=1e-4)


WINDOWS = {
    "two comparisons": lambda x, width: (x > 0.5 - width) & (x < 0.5),
    "a distance": lambda x, width: jnp.abs(x - 0.5 + width / 2) < width / 2,
    "a remainder": lambda x, width: (x + 9.5) % 10 > 10 - width,
    "a cell": lambda x, width: jnp.floor(x / width) == 499,
    "a bell": lambda x, width: jnp.exp(-((2 * (x - 0.5) / width) ** 2)) > np.exp(-1),
}


@pytest.mark.parametrize(
    ("name", "n", "solver"),
    [
        ("two comparisons", 1, None),
        ("a distance", 1, None),
        ("a remainder", 1, None),
        ("a bell", 1, None),
        pytest.param("a cell", 1, None, marks=pytest.mark.slow),
        pytest.param("two comparisons", 30, None, marks=pytest.mark.slow),
        pytest.param("a distance", 1, diffrax.Tsit5(), marks=pytest.mark.slow),
    ],
)
def test_a_narrow_window_in_x_slows_the_path_for_as_long_as_it_should(name, n, solver):
    width = 1e-3

    class Sticky(dynbep.Flow):
        def field(self, levels, t, x):
            return jnp.full(n, jnp.where(WINDOWS[name](x[0], width), -0.01, -1.0))

    run = dynbep.simulate(
        dynbep.EquilibriumProblem(bifunctions.Affine(1.0), start=np.ones(n)), Sticky(), until=3, solver=solver
    )
    assert run.final == pytest.approx(1 - 3 + 99 * width, abs=1e-4)


@pytest.mark.parametrize("n", [1, pytest.param(40, marks=pytest.mark.slow)])
def test_so_does_one_of_a_few_tolerances_that_holds_the_path_for_long(n):
    class Sticky(dynbep.Flow):
        window: np.ndarray

        def field(self, levels, t, x):
            first, width, slow = self.window
            pace = jnp.where((x[0] > first) & (x[0] < first + width), slow, 1.0)
            return jnp.concatenate([pace * (1 + x[:1] / 8), -x[1:]])

    problem = dynbep.EquilibriumProblem(bifunctions.Affine(1.0), start=np.r_[0, np.ones(n - 1)])
    random = np.random.default_rng(0)
    for first, width, delay in 10 ** random.uniform([0, -5.5, -2], [0.5, -4.5, 0], (12, 3)):
        slow = width / delay
        lost = 8 * np.log1p(width / (8 + first)) * (1 / slow - 1)
        run = dynbep.simulate(problem, Sticky(np.array([first, width, slow])), until=8)
        assert run.final[0] == pytest.approx(8 * np.expm1(1 - lost / 8), rel=1e-4)


@pytest.mark.slow
def test_a_jump_in_x_has_a_derivative():
    class Slowed(dynbep.Flow):
        level: dynbep.Schedule = dynbep.parameter(0.5)

        def field(self, levels, t, x):
            return jnp.where(x > self.level(t), -x, -0.1 * x)

    def final(start, level):
        return dynbep.simulate(DECAY, Slowed(level), start=start[None], until=2, save=1).final[0]

    at = jnp.array(1.0), jnp.array(0.5)
    exact = jax.grad(lambda start, level: level * jnp.exp(-0.1 * (2 - jnp.log(start / level))), (0, 1))(*at)
    for differentiate in jax.grad, jax.jacfwd:
        assert np.array(differentiate(final, (0, 1))(*at)) == pytest.approx(np.array(exact), rel=1e-3)


@pytest.mark.slow
def test_so_has_one_that_a_tiny_step_crosses():
    class Slowed(dynbep.Flow):
        def field(self, levels, t, x):
            return jnp.where(x > 3, 0.1, 1.0)

    slope = jax.jacfwd(lambda start: dynbep.simulate(DECAY, Slowed(), start=start, until=10, save=1).final)
    for start in np.linspace(0, 2.9, 30):
        assert slope(jnp.array([start])).item() == pytest.approx(0.1, rel=1e-4)


def test_a_jump_that_the_path_passes_is_not_called_chatter_where_time_is_too_coarse_for_it():
    class Slowed(dynbep.Flow):
        def field(self, levels, t, x):
            return jnp.where(x > 3, 0.1, 1.0)

    run = dynbep.simulate(DECAY, Slowed(), since=1e12, until=1e12 + 10, throw=False)
    assert "a discontinuity in the field" in run.message and run.final == pytest.approx(3, abs=0.01)


def test_a_product_that_is_constant_but_for_rounding_ends_no_step():
    class Capped(dynbep.Penalized, dynbep.Flow):
        def field(self, levels, t, x):
            return -jnp.minimum(self.step(t) * self.penalty(t), 0.9) * levels.lower.operator(x)

    run = dynbep.simulate(DECAY, Capped(), until=10)
    assert run.final == pytest.approx(np.exp(-9), rel=1e-3) and run.stats["steps"] < 200


@pytest.mark.slow
def test_the_time_of_a_switch_has_a_derivative():
    def final(s):
        return dynbep.simulate(
            DECAY, flows.Penalty(lambda t: jnp.where(t < s, 1.0, 0.1), 1), until=2, save=1
        ).final[0]

    assert jax.grad(final)(1.0) == pytest.approx(-0.9 * np.exp(-1.1), rel=1e-4)


@pytest.mark.parametrize(
    "near",
    [
        lambda away: jnp.linalg.norm(away) - 1e-4,
        lambda away: 1e-8 - away @ away,
        lambda away: jnp.linalg.norm(away) < 1e-4,
        lambda away: jnp.all(jnp.abs(away) < 1e-4) & (away[0] < 9),
        lambda away: jnp.allclose(away, 0, atol=1e-4),
    ],
    ids=["distance", "rising", "true or false", "all and", "allclose"],
)
def test_a_stop_on_a_small_ball_that_the_path_runs_through(near):
    passed = dynbep.simulate(catalog.line(), until=20, save=np.geomspace(0.3, 20, 9), rtol=1e-9)
    for t, point in zip(passed.t, passed.x, strict=True):
        run = dynbep.simulate(catalog.line(), stop=lambda t, x, point=point: near(x - point))
        assert run.status == "stopped" and t * 0.98 < run.t[-1] < t
    assert (
        dynbep.simulate(catalog.line(), stop=lambda t, x: near(x - passed.x[4] - 0.01)).status == "completed"
    )


@pytest.mark.parametrize("limit, distance", [(0.0, 1e-12), (2.0, 1e-9)])
def test_the_time_of_a_stop_where_the_path_is_slow(limit, distance):
    problem = dynbep.EquilibriumProblem(bifunctions.Affine([[1.0]], [-limit]), start=[1.0])
    flow = flows.ForwardBackward(1, 1)
    run = dynbep.simulate(problem, flow, stop=lambda t, x: jnp.abs(x[0] - limit) - distance)
    assert run.t[-1] == pytest.approx(-np.log(distance), rel=1e-4)


def test_a_stop_within_rounding_of_the_limit_is_warned_of():
    problem = dynbep.EquilibriumProblem(bifunctions.Affine([[1.0]], [-2.0]), start=[1.0])
    with pytest.warns(dynbep.DynbepWarning, match="may be off by"):
        dynbep.simulate(problem, flows.ForwardBackward(1, 1), stop=lambda t, x: 2 - x[0] < 3e-16)
