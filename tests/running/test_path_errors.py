"""A path knows its error, is right by default, and yields no law that is the integrator's."""

import os
import threading

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm

import discrete
import dynbep
from dynbep import bifunctions, catalog, flows, functions
from tests.generators import known_paths

TURN = np.array([[0, 1.0], [-1, 0]])
PLAIN = flows.Penalty(1, 1)
DECAY = dynbep.EquilibriumProblem(bifunctions.Affine(1.0, -1.0), start=[0.0])
ROTATION = dynbep.EquilibriumProblem(bifunctions.Affine(TURN), start=[1.0, 0])


def circle(t):
    return np.c_[np.cos(t), np.sin(t)]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_drawn_path_is_right_and_knows_its_error(seed):
    found = known_paths.found(known_paths.spirals(seed))
    assert found.status == "completed" and found.error < 100 and 1 / 3 < found.ratio < 30, found


def test_errors_that_add_up_tighten_the_steps_in_every_kind_of_call():
    def run(start):
        return dynbep.simulate(ROTATION, PLAIN, start=start, until=5e3)

    plain = run(ROTATION.start)
    error = np.linalg.norm(plain.x - circle(plain.t), axis=1)
    assert plain.stats["tightening"] > 1 and error.max() < 1e-4
    assert error[-1] / 3 < plain.error_estimate[-1] < 30 * error[-1]
    for other in jax.jit(run)(ROTATION.start), dynbep.sweep(ROTATION, PLAIN, until=5e3)[0]:
        assert other.status == "completed" and other.stats["tightening"] == plain.stats["tightening"]
        np.testing.assert_allclose(other.error_estimate, plain.error_estimate, rtol=1e-2, atol=1e-12)


def test_a_path_that_cannot_be_made_right_says_so():
    steps = dynbep.simulate(ROTATION, PLAIN, until=5e3).stats["steps"]
    with pytest.raises(dynbep.SolverError, match="may be off") as raised:
        dynbep.simulate(ROTATION, PLAIN, until=5e3, max_steps=steps // 2)
    run = raised.value.trajectory
    assert run.status == "inaccurate" and run.t[-1] == 5e3
    assert 1e-4 < np.abs(run.x - circle(run.t)).max() < 3 * run.error_estimate.max()


class Lorenz(dynbep.Flow):
    def field(self, levels, t, x):
        a, b, c = x[:3]
        return jnp.zeros_like(x).at[:3].set([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c])


def test_a_costly_chaotic_run_stops_tightening_once_that_gains_nothing():
    def tightening(n):
        problem = dynbep.EquilibriumProblem(bifunctions.Potential(functions.SquaredDistance(np.ones(n))))
        run = dynbep.simulate(
            problem, Lorenz(), start=np.ones(n), until=80, throw=False, solver=diffrax.Tsit5()
        )
        assert run.status == "inaccurate" and run.t[-1] == 80
        return run.stats["tightening"]

    assert tightening(1000) == 32**2
    assert tightening(3) == 32**4


@pytest.mark.parametrize(
    ("size", "resting"), [(1e-3, 1), (1e-6, 1), pytest.param(1e6, 5000, marks=pytest.mark.slow)]
)
def test_a_pair_is_right_on_its_own_scale_beside_unknowns_that_rest(size, resting):
    block = 0.05 * np.eye(2) + TURN
    M = sp.block_diag([block, sp.eye_array(resting)], format="csr")
    answer = np.r_[size, size, np.full(resting, 1e6)]
    problem = dynbep.EquilibriumProblem(bifunctions.Affine(M, -M @ answer), start=np.r_[0, 0, answer[2:]])
    run = dynbep.simulate(problem, PLAIN, until=100)
    true = [1 - expm(-block * t) @ [1, 1] for t in run.t]
    np.testing.assert_allclose(run.x[:, :2] / size, true, atol=1e-4)


def test_an_unknown_that_is_zero_but_for_rounding_tightens_nothing():
    M = np.array([[1, 0, 0.1], [0, 3, -0.3], [-0.1, 0.3, 1]])
    problem = dynbep.EquilibriumProblem(bifunctions.Affine(M, -M @ [3, 1, 0]), start=[3, 1, 0])
    run = dynbep.simulate(problem, PLAIN)
    assert run.stats["tightening"] == 1 and run.final == pytest.approx([3, 1, 0], abs=1e-14)


def test_a_tolerance_for_each_unknown_and_the_estimate_are_saved_and_shown(tmp_path):
    run = dynbep.simulate(catalog.line(), atol=[1e-9, 1e-12], save="all")
    run.save(tmp_path / "run.npz")
    loaded = dynbep.load(tmp_path / "run.npz")
    assert (
        loaded.stats["atol"].tolist() == [1e-9, 1e-12] and (loaded.error_estimate == run.error_estimate).all()
    )
    assert f"up to {run.error_estimate.max():.1e}" in repr(loaded) and "up to" in loaded._repr_html_()
    assert dynbep.iterate(catalog.line(), discrete.FBF(), steps=1).error_estimate is None
    for wrong in [1e-9] * 3, [1e-9, 0]:
        with pytest.raises(ValueError, match=r"`atol`.* 2 unknowns"):
            dynbep.simulate(catalog.line(), atol=wrong)


def test_a_stopped_run_has_the_error_of_its_last_row():
    run = dynbep.simulate(ROTATION, PLAIN, stop=lambda t, x: t * x[0] - 100)
    error = np.linalg.norm(run.x - circle(run.t), axis=1)
    assert run.status == "stopped" and error[-1] / 3 < run.error_estimate[-1] < 30 * error[-1]


@pytest.mark.filterwarnings("ignore:There is too little")
@pytest.mark.usefixtures("compiled")
def test_a_faded_oscillation_is_not_read_as_linear_convergence():
    problem = dynbep.EquilibriumProblem(bifunctions.Potential(functions.SquaredDistance([1.0])), start=[0.0])
    comparison = dynbep.compare(problem, {"flow": flows.VanishingDamping()})
    row = comparison["flow"]
    assert row.rate == pytest.approx(3, abs=0.3) and np.isnan(row.errors[-1]) and 2.3e-10 < row.error < 1e-4
    assert " <" in comparison.table() and "lost in the integrator's error" in comparison.notes[-1]
    assert "not resolved beyond" in [each.get_text() for each in comparison.plot().axes[0].get_legend().texts]


@pytest.mark.parametrize(
    "quantity", ["error", "lower_residual", lambda x: 1 - x[0], lambda t, velocity: velocity[0]]
)
def test_a_measured_value_is_right_or_withheld(quantity, tmp_path):
    dynbep.simulate(DECAY, PLAIN, until=100).save(tmp_path / "run.npz")
    run = dynbep.load(tmp_path / "run.npz")
    ratios = dynbep.measure(DECAY, run, quantity) / np.exp(-run.t)
    assert (
        np.nanmax(np.abs(ratios - 1)) < 0.3
        and not np.isnan(ratios[run.t < 10]).any()
        and np.isnan(ratios[-1])
    )


def test_a_contracting_flow_shows_errors_below_its_tolerance():
    run = dynbep.simulate(catalog.line())
    errors = dynbep.measure(catalog.line(), run, "error")
    assert errors[-1] < 1e-6 and not np.isnan(errors).any()


def test_a_stall_far_below_the_start_is_a_stall():
    t = np.geomspace(1, 1e8, 200)
    with pytest.warns(dynbep.DynbepWarning, match="stalls"):
        assert abs(dynbep.rate(t, 1e6 / t**2 + 1e-4)) < 0.02


class ClosedLoop(dynbep.Flow):
    """ẍ + ‖ẋ‖ẋ = 1 from rest, so that x is log cosh t."""

    def initial(self, x):
        return x, 0 * x

    def field(self, levels, t, state):
        return state[1], 1 - jnp.linalg.norm(state[1]) * state[1]


def test_a_finite_field_whose_automatic_jacobian_is_nan():
    assert dynbep.simulate(DECAY, ClosedLoop(), until=3).final == pytest.approx(np.log(np.cosh(3)), rel=1e-5)


def test_a_start_so_steep_that_the_first_steps_are_below_any_fixed_floor():
    problem = dynbep.EquilibriumProblem(bifunctions.Operator(lambda x: jnp.exp(x) - 1), start=[70.0])
    assert dynbep.simulate(problem, PLAIN, until=1).final == pytest.approx(-np.log1p(-np.exp(-1)), rel=1e-4)


@pytest.mark.parametrize("frequency", [1e-6, 1.0, 1e6])
def test_an_impact_in_any_unit_of_time(frequency):
    """The ball falls from 1 to the wall at −½, loses its speed there, and swings on with that amplitude."""
    problem = dynbep.EquilibriumProblem(
        bifunctions.Affine(frequency**2), dynbep.sets.Box(-0.5, 2), start=[1.0]
    )
    run = dynbep.simulate(problem, flows.HeavyBall(1, 1, damping=0), until=7 / frequency)
    angle = frequency * run.t - 2 * np.pi / 3
    np.testing.assert_allclose(
        run.x[:, 0], np.where(angle < 0, np.cos(frequency * run.t), -np.cos(angle) / 2), atol=1e-4
    )


def test_a_ball_that_starts_outside_its_domain_gains_no_speed_from_that():
    problem = dynbep.EquilibriumProblem(bifunctions.Affine(1.0), dynbep.sets.Box(-0.5, 2), start=[-3.0])
    run = dynbep.simulate(problem, flows.HeavyBall(1, 1, damping=0), until=3)
    np.testing.assert_allclose(run.x[1:, 0], -np.cos(run.t[1:]) / 2, atol=1e-4)


@pytest.mark.parametrize("until", [50, 5e3])
@pytest.mark.usefixtures("compiled")
def test_the_check_gives_the_same_on_a_second_core(until, monkeypatch):
    def run(cores):
        monkeypatch.setattr(os, "cpu_count", lambda: cores)
        return dynbep.simulate(ROTATION, PLAIN, until=until)

    threads = threading.active_count()
    alone, beside = run(1), run(2)
    assert alone.stats == beside.stats and threading.active_count() <= threads
    np.testing.assert_array_equal(alone.error_estimate, beside.error_estimate)


def test_a_speed_that_fades_into_rounding_is_not_called_zero():
    class Fading(dynbep.Flow):
        def field(self, levels, t, x):
            return -4 * levels.lower.operator(x) / (1 + t)

    run = dynbep.simulate(DECAY, Fading())
    speed = dynbep.measure(DECAY, run, "speed")
    shown = np.isfinite(speed)
    assert shown.sum() > 40
    np.testing.assert_allclose(speed[shown], 4 * (1 + run.t[shown]) ** -5, rtol=0.3)
