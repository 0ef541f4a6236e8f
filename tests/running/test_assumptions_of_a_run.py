"""What a run assumes is watched: its constant, its horizon, its domain, and data that it could not see."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import discrete
import dynbep
from dynbep import bifunctions, catalog, flows, functions, sets
from dynbep._running import outlook

LINE = catalog.line()
ROTATION = dynbep.EquilibriumProblem(bifunctions.Affine([[0, 1.0], [-1, 0]]), start=[1.0, 0])


@pytest.mark.parametrize(
    "scheme", [discrete.SequentialAveraging(), discrete.FBF()], ids=["one call", "two calls"]
)
def test_a_sampled_constant_that_the_run_exceeds_is_raised(scheme):
    lower = bifunctions.Operator(lambda x: 0.05 * (x - 5) + jnp.tanh(30 * (x - 5)))
    problem = dynbep.BilevelProblem(lower, bifunctions.Potential(functions.SquaredDistance([0.0, 0])))
    for run in dynbep.iterate(problem, scheme), dynbep.sweep(problem, scheme)[0]:
        assert 30 < run.stats["lipschitz"] < 35 and run.final == pytest.approx(5, abs=1e-2)


@pytest.mark.parametrize("points", [50, 700])
def test_the_default_step_selects_where_the_upper_level_is_a_differential_operator(points):
    """−u″ = 1 on (0, ½) and 3 on (½, 1), with the halves glued by the lower level, has u(½) = ¼."""
    h = 0.5 / points
    half = sp.diags_array(
        [-1, np.r_[np.full(points - 1, 2.0), 1], -1], offsets=[-1, 0, 1], shape=(points, points)
    )
    load = h * np.r_[np.ones(points - 1), 0.5]
    gap = sp.csr_array(([1.0, -1], ([0, 0], [points - 1, 2 * points - 1])), shape=(1, 2 * points))
    energy = functions.Quadratic(sp.block_diag([half, half], format="csr") / h, -np.r_[load, 3 * load])
    problem = dynbep.BilevelProblem(*map(bifunctions.Potential, (functions.LeastSquares(gap, [0.0]), energy)))
    # G is 4/h, and the modulus along the solutions is π²h.
    step = dynbep.iterate(problem, discrete.FBF(), steps=1).schedules["step"](1)
    assert 1 / step == pytest.approx(max(30 * np.pi**2 * h, 4e-4 / h), rel=0.05)
    if points < 100:
        assert dynbep.simulate(problem).final[points - 1] == pytest.approx(0.25, abs=0.01)


def test_a_flat_direction_that_the_lower_level_holds_leaves_the_default_step_alone():
    upper = bifunctions.Affine(np.diag([1, 1e-6]), -1.0)
    problem = dynbep.BilevelProblem(bifunctions.Affine(np.diag([0, 1.0])), upper)
    assert dynbep.iterate(problem, discrete.FBF(), steps=1).schedules["step"](1) == pytest.approx(1)


def test_a_cap_that_cannot_reach_the_horizon_is_refused_unless_the_run_may_stop():
    with pytest.raises(ValueError, match=r"1e\+08 steps"):
        dynbep.simulate(LINE, max_step=1)
    assert dynbep.simulate(LINE, max_step=1, stop=lambda t, x: t - 9).status == "stopped"


def test_a_horizon_out_of_reach_is_cut_if_it_is_the_default_and_else_warned_of(monkeypatch):
    monkeypatch.setattr(outlook, "_LONG_FROM", 0)
    run = dynbep.simulate(ROTATION, flows.Penalty(1, 1), max_steps=1e5)
    assert (
        run.t[-1] == 100
        and run.final == pytest.approx([np.cos(100), np.sin(100)], abs=1e-4)
        and "cut" in run.message
    )
    with pytest.raises(dynbep.DynbepWarning, match="will use all of `max_steps`"):
        dynbep.simulate(ROTATION, flows.Penalty(1, 1), until=1e8, max_steps=1e5)
    assert dynbep.simulate(ROTATION, flows.Penalty(1, 1), until=3e3, max_steps=3e5).ok


class Descent(dynbep.Flow):
    def field(self, levels, t, x):
        return -levels.lower.operator(x)


class Forward(dynbep.Scheme):
    def update(self, levels, state, n):
        return state.x - 0.5 * levels.lower.operator(state.x)


@pytest.mark.parametrize(
    "run", [lambda each: dynbep.simulate(each, Descent()), lambda each: dynbep.iterate(each, Forward())]
)
def test_a_method_that_ignores_the_domain_is_told_once_it_leaves(run):
    def towards(point):
        return dynbep.EquilibriumProblem(bifunctions.Affine(1.0, [-point]), sets.Box(0, 1))

    with pytest.warns(dynbep.DynbepWarning, match="never projects.* ended 2 outside"):
        run(towards(3.0))
    assert run(towards(0.5)).final == pytest.approx(0.5)


def test_a_traced_schedule_out_of_its_range_fails_its_own_run_alone():
    def run(a):
        return dynbep.iterate(LINE, discrete.FBF(dynbep.Schedule("a/n", a=a)), steps=9, throw=False)

    runs = jax.vmap(run)(np.array([0.5, -0.3]))
    assert runs.status.tolist() == ["completed", "error"] and np.isnan(runs.final[1]).all()
    np.testing.assert_allclose(runs.final[0], run(0.5).final)


@pytest.mark.parametrize(
    ("result", "fault"),
    [
        (lambda s: sets.Ball(0, s).project(np.ones(2)), "`radius`"),
        (lambda s: sets.Box(0, s).project(np.ones(2)), "empty"),
        (lambda s: functions.L1Norm(s)(np.ones(2)), "`weights`"),
        (lambda s: bifunctions.Affine(jnp.diag(jnp.array([1, s]))).operator(np.ones(2)), "not monotone"),
        (lambda s: functions.Quadratic(s)(np.ones(2)), "not monotone"),
    ],
)
def test_traced_data_that_a_plain_call_refuses(result, fault):
    compiled = jax.jit(result)
    np.testing.assert_allclose(compiled(0.5), result(0.5))
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=fault):
        compiled(-0.5).block_until_ready()
