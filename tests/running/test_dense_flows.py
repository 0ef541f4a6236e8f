"""The compiled BDF path against SciPy, and Rodas4 along a kink."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from helpers import distance
from scipy.integrate import solve_ivp

import dynbep
from dynbep import bifunctions, flows, functions, sets
from dynbep._linalg import dense
from dynbep._running import driver, stretches
from tests.generators.box_problems import Case, error_of, family, grid, with_scipy

N = 30


def mixed(seed, unit=1.0, cost=1.0, spread=0.0):
    """A singular rotation with some friction, on a box with loose, missing and equal bounds."""
    random = np.random.default_rng(seed)
    basis = random.normal(size=(N, N // 2)) * 10 ** random.uniform(-spread, 0, (N, 1))
    turn, friction = random.normal(size=(N // 2, N // 2)), random.normal(size=(N // 2, 3))
    S = cost * basis @ (turn - turn.T + friction @ friction.T) @ basis.T
    q, c = -unit * S @ random.uniform(-1.2, 1.2, N), unit * random.normal(size=N)
    lower, upper = (
        unit * np.r_[-1e9, -np.inf, 0.5, -np.ones(N - 3)],
        unit * np.r_[1, np.inf, 0.5, np.ones(N - 3)],
    )
    nearest = bifunctions.Potential(functions.SquaredDistance(c))
    problem = dynbep.BilevelProblem(bifunctions.Affine(S, q), nearest, sets.Box(lower, upper))
    return Case("mixed", problem, S, q, c, lower, upper, 0.9, 0.9 / np.linalg.norm(S, 2))


@pytest.mark.parametrize(
    "scales", [{}, {"unit": 1e-7}, {"unit": 1e8, "cost": 1e-6}, {"cost": 1e9}, {"spread": 2.0}], ids=str
)
def test_scaled_data_match_scipy(scales):
    case = mixed(0, **scales)
    run = dynbep.simulate(case.problem, flows.FBF(*case.schedules))
    atol = 1e-11 * scales.get("unit", 1.0)
    exact = solve_ivp(
        case.field, (0, 1e8), case.start, "LSODA", run.t, rtol=1e-9, atol=atol, jac=case.jacobian
    )
    assert run.stats["solver"] == "BDF with kept inverses" and error_of(run.x, exact.y.T) < 1e-5


def test_few_unknowns_with_many_rows_keep_their_jacobian():
    random = np.random.default_rng(0)
    A, b = random.normal(size=(3000, 8)) / 60, random.normal(size=3000)
    problem = dynbep.EquilibriumProblem(bifunctions.Potential(functions.LeastSquares(A, b)))
    run = dynbep.simulate(problem, flows.Penalty(1.0, 1.0), until=3, save=[3])
    exact = (np.eye(8) - scipy.linalg.expm(-3 * A.T @ A)) @ np.linalg.lstsq(A, b)[0]
    assert run.stats["solver"] == "BDF with kept inverses"
    np.testing.assert_allclose(run.final, exact, atol=2e-5)


def test_a_fading_rotation_does_not_hold_the_steps_back():
    case = family(50)
    run = dynbep.simulate(case.problem, flows.FBF(*case.schedules), max_steps=1200)
    assert error_of(run.x, with_scipy(case, run.t, "LSODA", 1e-9)) < 5e-6


@pytest.mark.slow
def test_a_jump_a_changing_product_a_stop_and_an_average():
    case, weights = mixed(1), np.linspace(0, 2, N)
    upper = bifunctions.Affine(np.diag(weights), -case.c)
    problem = dynbep.BilevelProblem(case.problem.lower, upper, case.problem.domain)

    def step(t):
        return 0.1 + 0.5 * (t > 20)

    def field(t, state):
        x, c = state[:N], step(t) * 1.5 * case.product / (1 + t) ** 0.3
        y = np.clip(
            (x - c * (case.S @ x + case.q) + step(t) * case.c) / (1 + step(t) * weights),
            case.lower,
            case.upper,
        )
        return np.r_[y - x - c * (case.S @ (y - x)), step(t) * x, step(t)]

    flow = flows.FBF(step, f"{1.5 * case.product}/n^0.3")
    run = dynbep.simulate(
        problem, flow, since=2, until=90, jumps=[20], save="all", rtol=1e-9, stop=lambda t, x: t - 40.5
    )
    start = np.r_[case.start, np.zeros(N + 1)]
    exact = solve_ivp(field, (2, 40.6), start, t_eval=run.t, rtol=1e-10, atol=1e-12, max_step=0.5).y.T
    assert run.status == "stopped" and run.t[-1] == pytest.approx(40.5, abs=1e-12) and 20 in run.t
    assert "BDF" in run.stats["solver"] and error_of(run.x, exact[:, :N]) < 1e-7
    assert distance(run.average, exact[-1, N:-1] / exact[-1, -1]) < 1e-7


def test_failures_and_ctrl_c_keep_the_run(monkeypatch):
    case = mixed(2)
    flow = flows.FBF(*case.schedules)
    short = dynbep.simulate(case.problem, flow, max_steps=50, throw=False)
    assert short.status == "max_steps" and 0 < short.t[-1] < 1e8 and np.isfinite(short.x).all()
    unbounded = sets.Box(np.full(N, -np.inf), np.full(N, np.inf))
    steep = dynbep.BilevelProblem(
        bifunctions.Affine(np.eye(N) + 0.01, np.ones(N)), case.problem.upper, unbounded
    )
    with pytest.warns(dynbep.DynbepWarning, match="stable"):
        lost = dynbep.simulate(steep, flows.FBF("1.0/n^0.75", "30.0*n^0.75"), throw=False)
    assert lost.status == "diverged" and np.isfinite(lost.x).all()

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(stretches, "first_attempts", lambda n: 12)
    stretches._last_speed.cache_clear()
    monkeypatch.setattr(driver, "_show_progress", interrupt)
    with pytest.raises(dynbep.Interrupted) as raised:
        dynbep.simulate(case.problem, flow)
    assert 0 < raised.value.trajectory.t[-1] < 1e8


@pytest.mark.slow
def test_sweeps_and_transformations_give_the_same_run():
    case, start = mixed(3), np.linspace(-1, 1, N)
    flow = flows.FBF(*case.schedules)

    def states(start):
        return dynbep.simulate(case.problem, flow, start=start, until=1e4).x

    swept = dynbep.sweep(case.problem, flow, starts=[0 * start, start])[1]
    assert error_of(swept.x, states(start)) < 1e-5
    assert error_of(np.asarray(jax.jit(states)(start)), states(start)) < 1e-5


@pytest.mark.parametrize("n", [25, 28, 260, 261])
def test_the_inverse_without_pivoting(n):
    random = np.random.default_rng(n)
    half = random.normal(size=(n, n))
    P = np.eye(n) - 0.9 * (half - half.T) / np.linalg.norm(half - half.T, 2)
    matrix = np.eye(n) + 1e7 * (P - P * random.integers(0, 2, n) @ P)
    assert np.abs(jax.jit(dense.monotone_inverse)(matrix) @ matrix - np.eye(n)).max() < 1e-6


@pytest.mark.parametrize(("seed", "rtol"), [(158, 1e-6), (294, 1e-4)])
def test_rodas4_along_a_kink_does_not_stall(seed, rtol):
    case = grid(4, seed)
    run = dynbep.simulate(case.problem, flows.FBF(*case.schedules), rtol=rtol, max_steps=2000)
    exact = with_scipy(case, run.t, "Radau", 1e-8)
    assert run.stats["solver"] == "Rodas4" and error_of(run.x, exact) < 10 * rtol


@pytest.mark.slow
@pytest.mark.parametrize(("n", "solver"), [(25, "kept inverses"), (600, "sparse factors")])
def test_factors_from_a_stiff_time_do_not_hold_the_path_afterwards(n, solver):
    """x rests under a huge penalty, which drops to 1 at t = 50."""
    slopes, times = np.linspace(1, 10, n), np.linspace(2, 200, 100)
    turn = sp.kron(sp.eye_array(n // 5), np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0], "csr")
    matrix = turn @ sp.diags_array(slopes) @ turn.T
    pull = turn.T @ np.ones(n)
    levels = bifunctions.Affine(matrix, -matrix @ np.ones(n)), bifunctions.Affine(1.0, -2.0)
    for huge in 10.0 ** np.arange(3, 11):
        before, after = pull / (1 + huge * slopes), pull / (1 + slopes)
        exact = after + (before - after) * np.exp(-0.01 * (1 + slopes) * np.maximum(times - 50, 0)[:, None])
        flow = flows.Penalty(0.01, lambda t, huge=huge: jnp.where(t < 50, huge, 1.0))
        for max_step in (None, 5.0):
            problem = dynbep.BilevelProblem(*levels, start=1 + turn @ before)
            run = dynbep.simulate(problem, flow, until=200, save=times, max_step=max_step)
            assert solver in run.stats["solver"]
            np.testing.assert_allclose(run.x, 1 + exact @ turn.T, atol=3e-5)


@pytest.mark.parametrize("damping", [0.005, 0.02])
def test_steps_grow_once_a_slow_rotation_has_faded(damping):
    for seed in range(2, 6):
        random = np.random.default_rng(seed)
        turn = random.normal(size=(N, N)) / np.sqrt(N)
        matrix, rest = turn - turn.T + damping * np.eye(N), random.normal(size=N)
        problem = dynbep.EquilibriumProblem(bifunctions.Affine(matrix, -matrix @ rest), start=np.ones(N))
        run = dynbep.simulate(
            problem, flows.Penalty(0.4, 1), atol=1e-8, max_steps=80_000, save=[50, 500, 1e8]
        )
        exact = [rest + scipy.linalg.expm(-0.4 * t * matrix) @ (1 - rest) for t in (50, 500)]
        np.testing.assert_allclose(run.x, [*exact, rest], atol=1e-4 * np.abs(rest - 1).max())


def test_a_fine_tolerance_keeps_a_high_order():
    random = np.random.default_rng(1)
    A = random.normal(size=(N // 2, N)) / np.sqrt(N)
    levels = bifunctions.Affine(A.T @ A, A[0]), bifunctions.Affine(1.0, random.normal(size=N))
    problem = dynbep.BilevelProblem(*levels, start=np.ones(N))
    coarse, fine = (dynbep.simulate(problem, until=1e6, rtol=rtol, atol=rtol / 100) for rtol in (1e-8, 1e-11))
    # Order 5 needs 1000^(1/6) = 3.2 times the steps, and order 3 would need 5.6 times.
    assert fine.stats["steps"] < 4 * coarse.stats["steps"]
