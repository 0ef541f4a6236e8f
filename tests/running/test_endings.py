"""However a run ends, its last row is the point reached, and only the rows depend on `save`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import discrete
import dynbep
from dynbep import bifunctions, catalog, flows, functions, sets
from dynbep._running import driver

SAVES = (1, 5, 200, "all", np.geomspace(1e-3, 1e4, 3000))


def assert_one_ending(runs):
    for run in runs:
        assert (run.x[-1] == run.final).all() and f"t = {run.t[-1]:.6g}" in run.message
        assert (run.t[-1], run.status, run.stats) == (runs[0].t[-1], runs[0].status, runs[0].stats)
        assert (run.final == runs[0].final).all() and (run.average == runs[0].average).all()


@pytest.mark.parametrize("level", [0.3, 1.7, 2.95])
def test_a_stopped_run_ends_at_the_zero(level):
    runs = [dynbep.simulate(catalog.line(), save=save, stop=lambda t, x: x[0] - level) for save in SAVES]
    assert_one_ending(runs)
    assert runs[0].status == "stopped" and runs[0].final[0] == pytest.approx(level, abs=1e-12)


@pytest.mark.parametrize("most", [1, 17, 40])
def test_a_run_out_of_steps_ends_at_its_last_one(most):
    runs = [dynbep.simulate(catalog.line(), save=save, max_steps=most, throw=False) for save in SAVES]
    assert_one_ending(runs)
    assert runs[0].status == "max_steps"


def test_ctrl_c_keeps_the_point_reached_when_one_step_passes_many_saved_times(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(driver, "_show_progress", interrupt)
    times = np.linspace(1e3, 1e4, 50_000)
    with pytest.raises(dynbep.Interrupted) as raised:
        dynbep.simulate(catalog.line(), save=times)
    run = raised.value.trajectory
    assert_one_ending([run])
    assert (run.t[:-1] == times[times < run.t[-1]]).all() and run.t[-1] < 1e4


@pytest.mark.usefixtures("compiled")
def test_the_default_horizon_does_not_depend_on_the_saved_times():
    runs = [dynbep.simulate(catalog.line(), flows.VanishingDamping(), save=save) for save in (1, [1.0, 2.0])]
    assert runs[0].stats == runs[1].stats and (runs[0].final == runs[1].final).all()


@pytest.mark.usefixtures("compiled")
def test_an_inclusion_is_accurate_between_long_steps():
    upper = bifunctions.Potential(functions.SquaredDistance([2.0]))
    problem = dynbep.BilevelProblem(bifunctions.Affine(1.0), upper, sets.Box(-9, 9), start=[1.0])

    def stop(t, x):
        return x[0] - 1e-3

    exact = solve_ivp(
        lambda t, z: [2 - (2 + t) * z[0], z[0]],
        (0, 1e4),
        [1, 0],
        "LSODA",
        events=stop,
        rtol=1e-11,
        atol=1e-14,
    )
    runs = [
        dynbep.simulate(problem, flows.Penalty(1, "n"), until=1e4, save=save, stop=stop) for save in SAVES
    ]
    assert_one_ending(runs)
    assert runs[0].t[-1] == pytest.approx(exact.t_events[0][0], rel=1e-5)
    assert runs[0].average[0] == pytest.approx(exact.y_events[0][0, 1] / exact.t_events[0][0], rel=1e-5)


def test_an_inclusion_jumps_into_its_domain():
    problem = dynbep.EquilibriumProblem(bifunctions.Affine(1.0), sets.Box(-1, 1), start=[5.0])
    path = dynbep.simulate(problem, flows.Penalty(1, 1), until=3)
    np.testing.assert_allclose(path.x[1:, 0], np.exp(-path.t[1:]), rtol=1e-5)
    assert path.x[0, 0] == 5 and path.average[0] == pytest.approx((1 - np.exp(-3)) / 3, rel=1e-5)


def test_a_stop_that_is_true_or_false():
    def stopped(stop):
        return dynbep.simulate(catalog.line(), until=100, stop=stop)

    assert stopped(lambda t, x: x[0] > 2).final[0] == pytest.approx(2, abs=1e-12)
    assert stopped(lambda t, x: x[0] > -1).t[-1] == 0
    assert stopped(lambda t, x: x[0] > 9).status == "completed"
    with pytest.warns(dynbep.DynbepWarning, match="host callback"):
        assert stopped(lambda t, x: t > 10 and x[0] > 0).t[-1] == pytest.approx(10, abs=1e-9)


def test_a_zero_just_before_a_stop_turns_nan_is_found_and_nan_alone_is_warned_of():
    def stopped(level):
        return dynbep.simulate(catalog.line(), stop=lambda t, x: jnp.sqrt(2 - x[0]) - level)

    assert stopped(1e-3).final[0] == pytest.approx(2 - 1e-6, abs=1e-12)
    with pytest.warns(dynbep.DynbepWarning, match="`stop` was NaN"):
        assert stopped(-1.0).status == "completed"


def test_a_stop_sees_x_jump_across_its_zero():
    problem = dynbep.BilevelProblem(bifunctions.Affine(1.0), bifunctions.Affine(1.0, -1.0), start=[0.5])
    flow = flows.RegularizedNewton(1.0, lambda t: jnp.where(t < 3, 1.0, 100.0))
    assert dynbep.simulate(problem, flow, until=9, stop=lambda t, x: x[0] - 0.2).t[-1] == pytest.approx(3)


def test_a_failed_run_under_jit_keeps_the_point_reached():
    def run(start):
        return dynbep.simulate(catalog.line(), start=start, max_steps=20, save=9, throw=False)

    traced, plain = jax.jit(run)(np.zeros(2)), run(np.zeros(2))
    assert traced.status == "max_steps" and np.isnan(traced.x[-2]).all()
    np.testing.assert_allclose([*traced.final, traced.t[-1]], [*plain.final, plain.t[-1]], rtol=1e-6)


@pytest.mark.parametrize("n", [1, 30])
@pytest.mark.parametrize("flow", [flows.FBF, flows.Penalty])
def test_the_late_speed_is_the_paths(flow, n):
    """Late in a run x is 1 + 1/(1 + β), where the field is mostly the error of x."""
    levels = bifunctions.Affine(1.0, -1.0), bifunctions.Affine(1.0, -2.0)
    problem = dynbep.BilevelProblem(*levels, sets.Box(-5, 5), start=np.zeros(n))
    path = dynbep.simulate(problem, flow("1/n^0.75", "0.9*n^0.75"))
    late = path.t > 1e4
    times = 1 + path.t[late]
    exact = n**0.5 * 0.675 * times**-0.25 / (1 + 0.9 * times**0.75) ** 2
    np.testing.assert_allclose(dynbep.measure(problem, path, "speed")[late], exact, rtol=0.05)


def test_a_speed_below_the_tolerance_is_withheld():
    problem = dynbep.EquilibriumProblem(bifunctions.Affine(1.0, -1.0), start=[0.0])
    path = dynbep.simulate(problem, flows.Penalty(1, 1), until=30)
    ratios = dynbep.measure(problem, path, "speed") / np.exp(-path.t)
    assert (
        np.isnan(ratios[-1]) and not np.isnan(ratios[path.t < 10]).any() and np.nanmax(abs(ratios - 1)) < 0.1
    )


@pytest.mark.parametrize(
    ("method", "name"),
    [
        (discrete.FBF(step=0.1), "step"),
        (discrete.FBF(penalty=3), "penalty"),
        (discrete.HybridSteepestDescent(upper_step=0.1), "upper_step"),
    ],
)
def test_an_argument_with_no_effect_is_warned_of(method, name):
    problem = dynbep.EquilibriumProblem(bifunctions.Affine(1.0), start=[1.0])
    with pytest.warns(dynbep.DynbepWarning, match=f"`{name}`.* no effect"):
        ignored = dynbep.iterate(problem, method, steps=3)
    np.testing.assert_allclose(ignored.x, dynbep.iterate(problem, type(method)(), steps=3).x)
    assert dynbep.iterate(problem, discrete.FBF(step=0.5, penalty=1), steps=1).final == 0.75
