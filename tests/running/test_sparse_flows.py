"""BDF with sparse factors, against SciPy."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import distance
from scipy.integrate import solve_ivp

import dynbep
from dynbep import bifunctions, flows, functions, sets
from dynbep._base.arrays import DENSE_LIMIT
from dynbep._linalg import host_factors, krylov
from dynbep._running import driver, loops, stretches
from tests.generators.box_problems import error_of, grid, with_scipy
from tests.steppers import stepper_of


def factorisations(monkeypatch):
    """A list that gains an entry each time that factors are made."""
    made = []
    renew = host_factors._Factors.renew
    monkeypatch.setattr(host_factors._Factors, "renew", lambda *given: made.append(1) or renew(*given))
    return made


@pytest.mark.parametrize(("side", "solver"), [(4, "Rodas4"), (10, "sparse factors")])
def test_the_grid_matches_scipy(side, solver):
    case = grid(side)
    run = dynbep.simulate(case.problem, flows.FBF(*case.schedules))
    assert solver in run.stats["solver"] and error_of(run.x, with_scipy(case, run.t, "BDF", 1e-6)) < 1e-5


@pytest.mark.slow
def test_a_path_along_a_kink_does_not_stall():
    case = grid(16, seed=1)
    run = dynbep.simulate(case.problem, flows.FBF(*case.schedules), max_steps=2000)
    assert distance(run.final, dynbep.solve(case.problem).x) < 1e-3


@pytest.mark.slow
def test_a_rotation_with_uneven_weights_a_jump_and_an_average():
    random, n = np.random.default_rng(0), 160
    half = sp.diags_array(random.uniform(0.1, 0.45, n - 1), offsets=1)
    S, q, weights, c = (
        (half - half.T).tocsr(),
        0.3 * random.normal(size=n),
        random.uniform(0.1, 2, n),
        random.normal(size=n),
    )
    problem = dynbep.BilevelProblem(
        bifunctions.Affine(S, q), bifunctions.Affine(sp.diags_array(weights), -c), sets.Box(-1, np.inf)
    )

    def field(t, state):
        x, step = state[:n], 0.1 + max(0, 1 - abs(t - 20))
        move = np.maximum((x - 0.9 * (S @ x + q) + step * c) / (1 + step * weights), -1) - x
        return np.r_[move - 0.9 * (S @ move), step * x, step]

    step = "(0.1 + max(0, 1 - abs(t - 20)))"
    run = dynbep.simulate(
        problem, flows.FBF(step, f"0.9/{step}"), start=np.zeros(n), since=2, until=40, save="all", rtol=1e-8
    )
    exact = solve_ivp(
        field, (2, 40), np.zeros(2 * n + 1), t_eval=run.t, rtol=1e-9, atol=1e-11, max_step=0.5
    ).y.T
    assert "BDF" in run.stats["solver"] and error_of(run.x, exact[:, :n]) < 1e-6
    assert distance(run.average, exact[-1, n:-1] / exact[-1, -1]) < 1e-6


def test_failures_and_ctrl_c_keep_the_run(monkeypatch):
    case = grid(10)
    flow = flows.FBF(*case.schedules)
    short = dynbep.simulate(case.problem, flow, max_steps=50, throw=False)
    assert short.status == "max_steps" and 0 < short.t[-1] < 1e8 and np.isfinite(short.x).all()
    with pytest.warns(dynbep.DynbepWarning, match="stable"):
        assert (
            dynbep.simulate(case.problem, flows.FBF("1.0/n^0.75", "30.0*n^0.75"), throw=False).status
            == "diverged"
        )

    def interrupt(_clock, _request, t):
        if t > 10:
            raise KeyboardInterrupt

    monkeypatch.setattr(stretches, "first_attempts", lambda n: 1)
    monkeypatch.setattr(stretches, "STRETCH_SECONDS", 0.0)  # one attempt at a time
    monkeypatch.setattr(driver, "_show_progress", interrupt)
    with pytest.raises(dynbep.Interrupted) as raised:
        dynbep.simulate(case.problem, flow)
    assert 10 < raised.value.trajectory.t[-1] < 100


@pytest.mark.slow
@pytest.mark.parametrize("n", [DENSE_LIMIT, DENSE_LIMIT + 1])
def test_gradients_on_both_sides_of_the_dense_limit(n):
    M = sp.diags_array([-0.4, 0.5, 0.4], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    x, weights = np.cos(np.arange(n)), np.sin(np.arange(n))
    level = bifunctions.Affine(M)
    gradient = jax.grad(lambda x: weights @ level.resolvent(x, 2.0, sets.Box(-9, 9)))(x)
    assert distance(gradient, sp.linalg.spsolve((sp.eye_array(n) + 2 * M.T).tocsc(), weights)) < 1e-8
    if n == DENSE_LIMIT:
        return  # a flow of this size has the dense gradient that the small ones test
    problem = dynbep.BilevelProblem(level, bifunctions.Potential(functions.SquaredDistance(0.0)))
    flow, options = flows.Penalty(1.0, 1.0), {"until": 0.02, "save": 2, "solver": dynbep.Rodas4()}
    gradient = jax.grad(lambda x: weights @ dynbep.simulate(problem, flow, start=x, **options).final)(x)
    assert distance(gradient, sp.linalg.expm_multiply(-0.02 * (sp.eye_array(n) + M.T), weights)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "symmetric", "until", "factorises"),
    [(450, False, 1e6, True), (1500, False, 2000, False), (2500, True, 2000, False)],
)
def test_products_replace_factors_that_would_fill_in(monkeypatch, n, symmetric, until, factorises):
    random, made = np.random.default_rng(0), factorisations(monkeypatch)
    half = sp.random_array((n, n), density=3 / n, rng=random, format="csr")
    S = (
        (half + half.T) / 20 + 0.4 * sp.eye_array(n)
        if symmetric
        else (half - half.T) / 4 + 0.1 * sp.eye_array(n)
    )
    q, c = random.normal(size=(2, n))
    upper = bifunctions.Potential(functions.SquaredDistance(c))
    problem = dynbep.BilevelProblem(bifunctions.Affine(S, q), upper, sets.Box(-30, 30))

    def field(t, x):
        step = 1 / (1 + t)
        move = np.clip((x - 0.9 * (S @ x + q) + step * c) / (1 + step), -30, 30) - x
        return move - 0.9 * (S @ move)

    run = dynbep.simulate(problem, flows.FBF("1/(1 + t)", "0.9*(1 + t)"), start=np.zeros(n), until=until)
    method = "LSODA" if factorises else "RK45"
    exact = solve_ivp(field, (0, until), np.zeros(n), method, run.t, rtol=1e-9, atol=1e-9).y.T
    assert "sparse" in run.stats["solver"] and error_of(run.x, exact) < 1e-5
    assert bool(made) == factorises


@pytest.mark.slow
def test_mild_steps_of_an_unsymmetric_flow_need_no_factors(monkeypatch):
    case, made = grid(10), factorisations(monkeypatch)

    def field(t, x):
        return np.clip(case.unclipped(t, x), -1, 1) - x

    run = dynbep.simulate(case.problem, flows.ForwardBackward(*case.schedules), until=100)
    exact = solve_ivp(field, (0, 100), case.start, t_eval=run.t, rtol=1e-10, atol=1e-12).y.T
    assert "sparse" in run.stats["solver"] and error_of(run.x, exact) < 1e-5
    assert not made


@pytest.mark.slow
def test_factors_from_a_stiffer_time_are_not_trusted():
    """The lower level fades at a constant step, so that old factors would hold the state where it is."""
    case = grid(10)
    problem = dynbep.BilevelProblem(case.problem.lower, case.problem.upper)
    flow = flows.Penalty(1e-5, lambda t: 1e9 / (1 + jax.numpy.exp((t - 2e4) / 300)))
    values, vectors = np.linalg.eigh(case.S.toarray())
    values = np.where(values > 1e-12, values, 0.0)
    offset, anchor = (values > 0) * (case.q @ vectors), case.c @ vectors

    def product(t):
        return 1e4 / (1 + np.exp((t - 2e4) / 300))

    run = dynbep.simulate(problem, flow, until=1e5, save=np.linspace(1e4, 1e5, 10), max_step=3000)
    exact = solve_ivp(
        lambda t, z: -product(t) * (values * z + offset) - 1e-5 * (z - anchor),
        (0, 1e5),
        case.start @ vectors,
        "Radau",
        run.t,
        jac=lambda t, z: sp.diags_array(-product(t) * values - 1e-5).tocsc(),
        rtol=1e-9,
        atol=1e-12,
    )
    assert "sparse" in run.stats["solver"] and error_of(run.x, exact.y.T @ vectors.T) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["n^4", "n^6"])
def test_a_step_so_stiff_that_rounding_spoils_new_factors_is_not_accepted(penalty):
    """The lower level leaves the mean alone, so that has a closed form however large the penalty is."""
    n = 200
    differences = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")
    anchor = np.random.default_rng(0).normal(size=n) + 3
    upper = bifunctions.Potential(functions.SquaredDistance(anchor))
    problem = dynbep.BilevelProblem(bifunctions.Affine(differences.T @ differences), upper)
    flow = flows.Penalty("0.1/n", penalty)
    run = dynbep.simulate(problem, flow, start=np.zeros(n), max_steps=2000, throw=False)
    assert "sparse" in run.stats["solver"] and run.t[-1] > 1000
    np.testing.assert_allclose(run.x.mean(axis=1), anchor.mean() * (1 - (1 + run.t) ** -0.1), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_hub_that_makes_every_row_of_newtons_matrix_long(sign):
    n, spokes = 200, sp.lil_array((200, 200))
    spokes[0, 1:] = 0.02
    S = (spokes + sign * spokes.T + 0.5 * sp.eye_array(n)).tocsr()
    q, c = np.random.default_rng(0).normal(size=(2, n))
    problem = dynbep.BilevelProblem(
        bifunctions.Affine(S, q), bifunctions.Potential(functions.SquaredDistance(c))
    )
    run = dynbep.simulate(problem)
    assert "sparse" in run.stats["solver"] and distance(run.final, np.linalg.solve(S.toarray(), -q)) < 1e-4


class OwnCopy(dynbep.Penalized, dynbep.Flow):
    def field(self, levels, t, x):
        c, Bx = self.step(t) * self.penalty(t), levels.lower.operator(x)
        y = levels.upper.resolvent(x - c * Bx, self.step(t))
        return y - x + c * (Bx - levels.lower.operator(y))


@pytest.mark.slow
def test_a_flow_of_ones_own_in_a_sweep_has_the_same_solver():
    case = grid(10)
    (run,) = dynbep.sweep(case.problem, OwnCopy(lambda t: 0.9 * (1 + t) ** -0.75, "n^0.75"), until=1e8)
    assert "sparse" in run.stats["solver"] and error_of(run.x, with_scipy(case, run.t, "BDF", 1e-6)) < 1e-5
    assert not host_factors._FACTORS


@pytest.mark.slow
def test_a_large_grid_keeps_sparse_factors_and_a_small_state():
    """The state is copied for each stretch, so it must be a few vectors."""
    case = grid(180)
    stepper = stepper_of(case.problem, flows.FBF(*case.schedules), 1e8)
    assert stepper.integrator.name == "BDF with sparse factors"
    state = jax.tree.leaves(loops.begin(stepper.frozen, stepper.data))
    assert sum(leaf.size for leaf in state) < 30 * len(case.q)


@pytest.mark.parametrize("symmetric", [True, False])
def test_updated_factors_solve_with_the_updated_matrix(symmetric):
    random, n = np.random.default_rng(0), 30
    matrix = sp.diags_array([-1.0, 4.0, -1.0 if symmetric else 1.0], offsets=[-1, 0, 1], shape=(n, n))
    stored = sp.csc_array(sp.triu(matrix) if symmetric else matrix)
    pattern, matrix, right = host_factors.Pattern(stored.indices, stored.indptr), matrix.toarray(), np.ones(n)
    with host_factors.kept():
        number = host_factors.factor(0, pattern, stored.data, symmetric, False)
        for column, row in random.normal(size=(40, 2, n)) / 10:
            number, matrix = host_factors.subtract(number, column, row), matrix - np.outer(column, row)
        assert distance(host_factors.solve(number, right), np.linalg.solve(matrix, right)) < 1e-12


def test_ctrl_c_inside_a_callback_keeps_the_run(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    case = grid(10)
    monkeypatch.setattr(stretches, "first_attempts", lambda n: 1)
    stretches._last_speed.cache_clear()
    monkeypatch.setattr(host_factors._Factors, "renew", interrupt)
    with pytest.raises(dynbep.Interrupted) as raised:
        dynbep.simulate(case.problem, flows.FBF(*case.schedules))
    run = raised.value.trajectory
    assert run.t[-1] > 0 and (run.final == run.x[-1]).all()


@pytest.mark.parametrize("iteration", [krylov.conjugate_gradients, krylov.stabilised_biconjugate_gradients])
def test_the_preconditioner_undoes_mixed_units(iteration):
    random, n = np.random.default_rng(0), 60
    units, coupling = np.geomspace(1, 1e4, n), random.normal(size=(n, n)) / 50
    matrix, right = (
        units[:, None] * (np.eye(n) + coupling + coupling.T) * units,
        units * random.normal(size=n),
    )
    task = krylov.Task(lambda v: matrix @ v, right, weights=1e10 / units, most=60, diagonal=np.diag(matrix))
    found = iteration(task)
    assert task.is_solved(found.residual) and distance(found.solution, np.linalg.solve(matrix, right)) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wall", "flow"), [("ball", "FBF"), ("half-space", "ForwardBackward"), ("hyperplane", "FBF")]
)
def test_a_wall_keeps_the_factors_sparse(wall, flow, monkeypatch):
    random, n = np.random.default_rng(0), 160
    A = sp.diags_array(random.uniform(0.2, 0.5, (2, n // 2)), offsets=[0, 1], shape=(n // 2, n)).tocsr()
    b, c = A @ random.uniform(-0.5, 0.5, n), random.normal(size=n)
    a = c / np.linalg.norm(c)
    domain, project = {
        "ball": (sets.Ball(0.1, 5), lambda z: 0.1 + (z - 0.1) * min(1, 5 / np.linalg.norm(z - 0.1))),
        "half-space": (sets.Halfspace(3 * a, 12), lambda z: z - a * max(a @ z - 4, 0)),
        "hyperplane": (sets.Hyperplane(3 * a, 12), lambda z: z - a * (a @ z - 4)),
    }[wall]
    levels = bifunctions.Affine(A.T @ A, -A.T @ b), bifunctions.Affine(1.0, -c)

    def field(t, x):
        step = 0.5 / (1 + t) ** 0.75
        move = project((x - 0.5 * A.T @ (A @ x - b) + step * c) / (1 + step)) - x
        return move - 0.5 * A.T @ (A @ move) if flow == "FBF" else move

    made = factorisations(monkeypatch)
    method = getattr(flows, flow)("0.5/n^0.75", "n^0.75")
    run = dynbep.simulate(dynbep.BilevelProblem(*levels, domain), method, until=1e6, save=20)
    path = solve_ivp(field, (0, 1e6), run.x[0], "LSODA", run.t, rtol=1e-9, atol=1e-11).y.T
    assert run.stats["solver"] == "BDF with sparse factors" and made and run.stats["steps"] < 1000
    assert np.abs(run.x - path).max() < 1e-4
    assert np.linalg.norm(project(run.final + 1e-3 * c) - run.final - 1e-3 * c) > 1e-5  # it ends on the wall
