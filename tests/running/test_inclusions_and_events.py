"""A user's `backward` and `event`, a `stop` that sees the state, and a run that goes on from another."""

from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import discrete
import dynbep
from dynbep import bifunctions, catalog, flows, functions, sets

BOWL = dynbep.EquilibriumProblem(bifunctions.Affine(np.eye(1)), start=[1.0])
KINK = dynbep.EquilibriumProblem(bifunctions.Potential(functions.L1Norm()), start=[1.05, -0.5])
SLOPES = np.array([1.0, 0.1])
VALLEY = dynbep.EquilibriumProblem(bifunctions.Affine(np.diag(SLOPES)), start=[1.0, 1.0])


class Single(dynbep.Flow):
    solves = "equilibrium"

    def field(self, levels, t, x):
        return -levels.lower.operator(x)


class Subgradient(Single):
    def field(self, levels, t, x):
        return jnp.zeros_like(x)

    def backward(self, levels, t, state, h):
        return levels.lower.resolvent(state, h)


class Swing(Single):
    second_order = True

    def initial(self, x):
        return x, 0 * x

    def field(self, levels, t, state):
        return state[1], -levels.lower.operator(state[0])


class Friction(Swing):
    def backward(self, levels, t, state, h):
        x, v = state
        return x, v - jnp.clip(v, -0.15 * h, 0.15 * h)


class Ball(Swing):
    restitution: dynbep.Schedule = dynbep.parameter(0.5)

    def field(self, levels, t, state):
        return state[1], -2 * jnp.ones(1)

    def event(self, levels, t, state):
        return state[0][0]

    def after_event(self, levels, t, state):
        return state[0], -self.restitution(t) * state[1]


class Raised(Ball):
    restitution: dynbep.Schedule = dynbep.parameter(0.5, "nonnegative")

    def event(self, levels, t, state):
        return state[0][0] - 1


class Restarted(Single):
    """Nesterov's flow, with a clock that goes back to 1 where the speed begins to fall."""

    second_order = True

    def initial(self, x):
        return x, 0 * x, 1.0

    def field(self, levels, t, state):
        x, v, clock = state
        return v, -3 / clock * v - levels.lower.operator(x), 1.0

    def event(self, levels, t, state):
        return state[1] @ self.field(levels, t, state)[1]

    def after_event(self, levels, t, state):
        return self.initial(state[0])


def test_dry_friction_turns_twice_and_comes_to_rest():
    path = dynbep.simulate(BOWL, Friction(), until=20, save=np.pi * np.arange(1, 6))
    assert path.x[:, 0] == approx([-0.7, 0.4, -0.1, -0.1, -0.1], abs=1e-4) and path.stats["steps"] < 20_000


@pytest.mark.parametrize("rule", ["implicit", "forward-backward", "symplectic"])
def test_each_rule_brings_dry_friction_to_rest(rule):
    run = dynbep.iterate(BOWL, discrete.discretize(Friction(), rule, 0.002), steps=6000, save=[5500, 6000])
    assert run.x[0] == approx(run.x[1], abs=1e-12) and run.final == approx(-0.1, abs=0.02)


def test_a_subgradient_flow_reaches_the_kink_and_stays():
    path = dynbep.simulate(KINK, Subgradient())
    assert path.x == approx(
        np.sign(KINK.start) * np.maximum(np.abs(KINK.start) - path.t[:, None], 0), abs=1e-5
    )
    run = dynbep.iterate(KINK, discrete.discretize(Subgradient(), "implicit", 0.1), steps=11, save="all")
    assert run.x[10:, 0] == approx([0.05, 0], abs=1e-12)
    with pytest.raises(ValueError, match="forward-backward"):
        dynbep.iterate(KINK, discrete.discretize(Subgradient(), "explicit"))


def test_a_stiff_field_beside_a_projection_takes_long_steps():
    class Projected(dynbep.Flow):
        def field(self, levels, t, x):
            return -levels.lower.operator(x) - levels.upper.operator(x) / (1 + t) ** 0.75

        def backward(self, levels, t, state, h):
            return levels.lower.project(state)

    problem = dynbep.BilevelProblem(catalog.line().lower, catalog.line().upper, sets.Box(0, 2.5))
    path = dynbep.simulate(problem, Projected())
    assert path.final == approx([2.5, 1.5], abs=1e-5) and path.stats["steps"] < 2000 and path.x.max() <= 2.5


def test_a_field_that_chatters_is_told_early_and_a_steep_one_is_not():
    path = dynbep.simulate(KINK, Single(), throw=False)
    assert (
        not path.ok
        and "chatters" in path.message
        and "`backward" in path.message
        and path.stats["steps"] < 20_000
    )
    steep = dynbep.EquilibriumProblem(bifunctions.Operator(lambda x: jnp.tanh(1e7 * x)), start=[1.0])
    assert "chatters" not in dynbep.simulate(steep, Single(), max_steps=60, throw=False).message
    with pytest.raises(ValueError, match="backward"):
        dynbep.iterate(KINK, discrete.discretize(Single(), "implicit", 0.1))


def restart_times(until):
    def field(t, z):
        return np.r_[z[2:4], -3 / z[4] * z[2:4] - SLOPES * z[:2], 1]

    def speeding(t, z):
        return z[2:4] @ field(t, z)[2:4] if z[4] > 1 + 1e-9 else 1.0

    speeding.terminal, speeding.direction = True, -1
    times, x = [0.0], np.ones(2)
    while True:
        found = solve_ivp(
            field, (times[-1], until), np.r_[x, 0, 0, 1], "DOP853", events=speeding, rtol=1e-12, atol=1e-14
        )
        if not len(found.t_events[0]):
            return times[1:]
        times.append(found.t[-1])
        x = found.y[:2, -1]


def test_a_speed_restart_fires_when_scipys_does(tmp_path):
    path = dynbep.simulate(VALLEY, Restarted(), until=30, rtol=1e-9)
    assert len(path.events) > 4 and path.events == approx(restart_times(30), abs=1e-6)
    path.save(tmp_path / "run.npz")
    assert np.array_equal(dynbep.load(tmp_path / "run.npz").events, path.events)


def test_a_ball_bounces_until_its_bounces_accumulate():
    path = dynbep.simulate(BOWL, Ball(), until=4, throw=False)
    assert path.events[:12] == approx(3 - 2 * 0.5 ** np.arange(12), abs=1e-7) and path.x.min() > -1e-9
    assert not path.ok and "accumulate at t = 3" in path.message
    run = dynbep.iterate(BOWL, discrete.discretize(Ball(), "symplectic", 1e-3), steps=1500)
    assert run.final == approx(0.25, abs=0.01)


def test_a_near_tie_loses_no_event_and_a_ball_near_rest_does_not_fall_through():
    class Balls(Ball):
        def field(self, levels, t, state):
            return state[1], jnp.full(2, -2.0)

        def event(self, levels, t, state):
            return state[0].min() - 1

        def after_event(self, levels, t, state):
            x, v = state
            return x, jnp.where(x == x.min(), abs(v), v)

    for gap in 1e-11, 1e-7:
        path = dynbep.simulate(VALLEY, Balls(), start=[2, 2 + gap], until=2)
        assert len(path.events) == 2 and path.final == approx([2, 2], abs=1e-6)
    path = dynbep.simulate(BOWL, Ball(), start=[1e-20], until=0.5, throw=False)
    assert path.x.min() > -1e-9 and "accumulate" in path.message


def test_a_ball_at_rest_on_its_floor_ends_the_run_and_a_counter_does_not():
    class Counter(Swing):
        def event(self, levels, t, state):
            return state[0][0]

    for flow, start in (Raised(0.0), 2.0), (Raised(1.0), 1.0):
        path = dynbep.simulate(BOWL, flow, start=[start], until=3, throw=False)
        assert not path.ok and "accumulate" in path.message and path.final == approx(1, abs=1e-9)
    assert dynbep.simulate(BOWL, Counter(), until=9).events == approx(np.pi * np.array([0.5, 2.5]), abs=1e-4)


@pytest.mark.parametrize("rule", ["explicit", "symplectic", "implicit"])
def test_a_discretization_loses_no_impact_and_lets_no_ball_through(rule):
    class Balls(Ball):
        def field(self, levels, t, state):
            return state[1], jnp.full(2, -2.0)

        def event(self, levels, t, state):
            return state[0].min()

        def after_event(self, levels, t, state):
            x, v = state
            return x, jnp.where(x == x.min(), abs(v), v)

    for gap in 1e-9, 1e-4:
        run = dynbep.iterate(VALLEY, discrete.discretize(Balls(), rule, 0.01), start=[1, 1 + gap], steps=200)
        assert run.final == approx([1, 1], abs=0.07)
    run = dynbep.iterate(
        BOWL, discrete.discretize(Raised(0.0), rule, 0.01), start=[2.0], steps=200, save="all", throw=False
    )
    assert run.x.min() > 1 - 1e-9 and run.times[-1] > 0.98 and "accumulate" in run.message


def test_a_discretization_passes_a_counter_and_keeps_its_order_through_impacts():
    class Counter(Swing):
        def initial(self, x):
            return x, 0 * x, 0.0

        def field(self, levels, t, state):
            return *super().field(levels, t, state), 0.0

        def event(self, levels, t, state):
            return state[0][0]

        def after_event(self, levels, t, state):
            return *state[:2], state[2] + 1

    run = dynbep.iterate(BOWL, discrete.discretize(Counter(), "symplectic", 0.01), steps=900)
    assert run.state[2][-1] == 2 and run.final == approx(np.cos(9), abs=0.01)
    ends = (
        dynbep.iterate(BOWL, discrete.discretize(Ball(), diffrax.Heun(), 1.5 / k), steps=k) for k in (40, 160)
    )
    coarse, fine = (abs(each.final[0] - 0.25) for each in ends)
    assert np.log(coarse / fine) / np.log(4) == approx(2, abs=0.15)


@pytest.mark.slow
def test_a_discretizations_impact_has_its_derivative():
    def end(height):
        scheme = discrete.discretize(Ball(), "symplectic", 0.01)
        return dynbep.iterate(BOWL, scheme, start=jnp.array([height]), steps=150, save=2).final[0]

    slope = (end(1 + 1e-7) - end(1 - 1e-7)) / 2e-7
    assert jax.grad(end)(1.0) == approx(slope, rel=1e-5) and jax.jacfwd(end)(1.0) == approx(slope, rel=1e-5)


@pytest.mark.slow
def test_no_event_is_lost_among_more_than_one_stretch_keeps():
    for path in dynbep.simulate(BOWL, Ball(1.0), until=2400), dynbep.sweep(BOWL, Ball(1.0), until=2400)[0]:
        assert path.events == approx(np.arange(1, 2400, 2), abs=1e-5)


@pytest.mark.slow
def test_the_times_of_a_stop_and_of_an_event_have_second_derivatives():
    class Kicked(Single):
        def event(self, levels, t, x):
            return x[0] - 1

        def after_event(self, levels, t, x):
            return x + 2

    def read(a):
        stopped = dynbep.simulate(BOWL, Single(), start=a[None], until=1, save=2, stop=lambda t, x: x[0] - 1)
        kicked = dynbep.simulate(BOWL, Kicked(), start=a[None], until=1, save=2)
        return jnp.array([stopped.t[-1], kicked.events[0], kicked.final[0]])  # log a, log a and 3a/e

    assert jax.jacfwd(jax.jacfwd(read))(jnp.array(2.0)) == approx([-0.25, -0.25, 0], abs=2e-3)


@pytest.mark.slow
def test_an_impact_has_a_derivative():
    def after_one_bounce(height):
        path = dynbep.simulate(BOWL, Ball(), start=jnp.array([height]), until=1.5, save=2)
        return jnp.array([path.final[0], path.events[0]])

    def exact(height):
        hit = jnp.sqrt(height)
        return jnp.array([hit * (1.5 - hit) - (1.5 - hit) ** 2, hit])

    assert np.ravel(jax.jvp(after_one_bounce, (1.2,), (1.0,))) == approx(
        np.ravel(jax.jvp(exact, (1.2,), (1.0,))), rel=1e-5
    )


def test_a_stop_of_more_arguments_gets_them_by_name():
    path = dynbep.simulate(BOWL, Swing(), until=9, stop=lambda state, t, velocity: velocity[0] + state[0][0])
    assert (path.status, path.t[-1]) == ("stopped", approx(np.pi / 4, abs=1e-5))
    run = dynbep.iterate(
        BOWL, discrete.ProximalPoint(1.0), stop=lambda n, velocity, step: abs(velocity[0]) < step / 100
    )
    assert run.t[-1] == 7  # the moves are 2⁻ⁿ
    with pytest.warns(dynbep.DynbepWarning, match="gets the time and x"):
        dynbep.iterate(BOWL, discrete.ProximalPoint(1.0), steps=1, stop=lambda t, velocity: velocity[0])
    with pytest.raises(ValueError, match=r"`speed`.*`velocity`"):
        dynbep.simulate(BOWL, Swing(), stop=lambda t, x, speed: speed)


@pytest.mark.parametrize("flow", [flows.HeavyBall(), flows.DouglasRachford()], ids=["second order", "mapped"])
def test_a_flow_goes_on_from_a_saved_run(flow, tmp_path):
    dynbep.simulate(catalog.line(), flow, until=2, save=[0, 1]).save(tmp_path / "run.npz")
    rest = dynbep.simulate(catalog.line(), flow, start=dynbep.load(tmp_path / "run.npz"), until=5)
    assert rest.t[0] == 2 and rest.final == approx(
        dynbep.simulate(catalog.line(), flow, until=5).final, abs=1e-5
    )


@pytest.mark.parametrize(
    "scheme", [discrete.FastOGDA(), discrete.GoldenRatio()], ids=["momentum", "adaptive"]
)
def test_a_scheme_goes_on_from_a_saved_run(scheme, tmp_path):
    dynbep.iterate(catalog.line(), scheme, steps=7, save=[0, 3]).save(tmp_path / "run.npz")
    rest = dynbep.iterate(catalog.line(), scheme, start=dynbep.load(tmp_path / "run.npz"), steps=5)
    assert rest.times[0] == 7 and rest.final == approx(
        dynbep.iterate(catalog.line(), scheme, steps=12).final, rel=1e-12
    )


def test_a_state_that_does_not_fit_is_refused_and_an_old_file_goes_on():
    with pytest.raises(ValueError, match="does not fit"):
        dynbep.simulate(BOWL, Single(), start=dynbep.simulate(BOWL, Swing(), until=1), until=2)
    old = dynbep.load(Path(__file__).parents[1] / "files" / "fixtures" / "format1.npz")
    problem = dynbep.EquilibriumProblem(bifunctions.Affine(np.eye(old.final.size)))
    assert dynbep.simulate(problem, Single(), start=old, until=old.t[-1] + 1).final == approx(
        old.final / np.e, rel=1e-5
    )


def test_every_call_starts_at_a_later_time():
    scheme = discrete.ProximalPoint("1/t")
    for run in (
        dynbep.iterate(BOWL, scheme, since=2, steps=8),
        dynbep.sweep(BOWL, scheme, since=2, until=10)[0],
    ):
        assert (run.final[0], run.times[-1]) == approx((0.2, 10))  # the product of t/(t + 1)
    report = dynbep.check_geometric_condition(catalog.line(), "0.5/t^0.75", "t^0.75", since=4)
    assert report.total == approx(2, rel=1e-4) and report.terms == approx(2 * report.t**-1.5, rel=1e-4)
    assert report.running_total == approx(2 - 4 / np.sqrt(report.t), abs=1e-4)


def test_the_average_so_far_and_the_schedules_are_given_by_name():
    path = dynbep.simulate(BOWL, Single(), until=5, save=[1, 2, 5])
    assert dynbep.measure(BOWL, path, lambda x, average: average[0]) == approx(
        -np.expm1(-path.t) / path.t, rel=1e-5
    )
    run = dynbep.iterate(BOWL, discrete.ProximalPoint("1/n"), steps=3, save="all")
    assert dynbep.measure(BOWL, run, lambda average, step: average[0])[2] == approx((1 + 1 / 4) / 1.5)
    assert dynbep.measure(BOWL, run, lambda x, step: step) == approx(1 / np.arange(1, 5))
    line = catalog.line()
    euler = dynbep.iterate(
        line, discrete.discretize(flows.FBF("0.1/n", 1), "explicit", 0.5), steps=4, save="all"
    )
    assert dynbep.measure(line, euler, lambda t, step: step * (1 + t)) == approx(0.1)
