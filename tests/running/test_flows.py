import math
import signal
import subprocess
import sys

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from helpers import distance
from scipy.integrate import solve_ivp

import discrete
import dynbep
from dynbep import bifunctions, catalog, flows, functions, sets

SCHEDULES = ("0.9/n^0.75", "n^0.75")
TIMES = np.linspace(0, 100, 41)


def numpy_data(problem):
    zero = np.zeros(problem.dim)
    q = np.asarray(problem.lower.operator(zero))
    return (
        np.array([problem.lower.operator(unit) - q for unit in np.eye(problem.dim)]).T,
        q,
        -np.asarray(problem.upper.operator(zero)),
    )


def reference_path(problem, times=TIMES):
    S, q, c = numpy_data(problem)

    def field(t, x):
        step = 0.9 * (1 + t) ** -0.75
        y = np.clip((x - 0.9 * (S @ x + q) + step * c) / (1 + step), -1, 1)
        return y - x + 0.9 * S @ (x - y)

    return solve_ivp(
        field, (0, times[-1]), np.zeros(problem.dim), "DOP853", times, rtol=1e-12, atol=1e-13
    ).y.T


def test_rodas4_has_order_four_and_its_dense_output_order_four():
    term, errors = diffrax.ODETerm(lambda t, y, _: {"a": -2 * t * y["a"] ** 2}), []
    for h in (0.05, 0.025):
        saveat = diffrax.SaveAt(ts=np.linspace(0, 2, 1001))
        found = diffrax.diffeqsolve(term, dynbep.Rodas4(), 0.0, 2.0, h, {"a": jnp.ones(1)}, saveat=saveat)
        error = np.abs(found.ys["a"][:, 0] - 1 / (1 + found.ts**2))
        errors.append(np.array([error[-1], error.max()]))
    np.testing.assert_allclose(np.log2(errors[0] / errors[1]), 4, atol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("n", [20, 50])
def test_fbf_agrees_with_dop853(n):
    problem = catalog.skew_box(n, seed=1)
    path = dynbep.simulate(problem, flows.FBF(*SCHEDULES), until=100, save=TIMES, rtol=1e-10, atol=1e-12)
    assert np.abs(path.x - reference_path(problem)).max() < 1e-6
    assert np.abs(path.y).max() == 1  # a bound is active


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [diffrax.Dopri8(), diffrax.Kvaerno5(), diffrax.Euler(), diffrax.KenCarp4()],
    ids=lambda s: type(s).__name__,
)
def test_other_solvers(solver):
    problem = catalog.skew_box(4)
    path = dynbep.simulate(problem, flows.FBF(*SCHEDULES), until=100, save=TIMES, rtol=1e-8, solver=solver)
    assert np.abs(path.x - reference_path(problem)).max() < (
        1e-3 if isinstance(solver, diffrax.Euler) else 1e-5
    )
    assert path.stats["steps"] < 10_000 or isinstance(solver, diffrax.Euler)


def test_saved_points_between_long_stiff_steps_keep_the_tolerance():
    rough, fine = (dynbep.simulate(catalog.line(), rtol=rtol, atol=rtol / 1e3) for rtol in (1e-6, 1e-11))
    assert np.abs(rough.x - fine.x).max() < 1e-5
    assert rough.t[0] == 0 and rough.t[-1] == 1e8 and len(rough.t) == 200 and rough.stats["steps"] < 400


def test_average_and_save_all():
    problem = dynbep.EquilibriumProblem(bifunctions.Affine(1.0), start=[1.0])
    path = dynbep.simulate(problem, flows.Penalty("1/n", "n"), until=3, save="all", rtol=1e-9)
    assert len(path.t) == path.stats["steps"] + 1 and path.t[0] == 0 and path.y is None
    np.testing.assert_allclose(path.x[:, 0], np.exp(-path.t), rtol=1e-7)
    fine = np.linspace(0, 3, 20001)
    assert path.average[0] == pytest.approx(
        np.trapezoid(np.exp(-fine) / (1 + fine), fine) / np.log(4), rel=1e-6
    )


@pytest.mark.parametrize("name", ["segment", "quadratic_saddle"])
def test_scaling_a_level_changes_nothing(name):
    problem = getattr(catalog, name)()

    def path(lower, upper):
        return dynbep.simulate(
            dynbep.BilevelProblem(lower * problem.lower, upper * problem.upper, problem.domain, start=[1, 0])
        ).x

    for factors in ((1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6)):
        assert distance(path(*factors), path(1, 1)) < 1e-4


@pytest.mark.usefixtures("compiled")
def test_other_numbers_compile_nothing(compilations):
    def run(seed, b, horizon):
        problem, start = catalog.skew_box(6, seed), np.full(6, b)
        dynbep.simulate(problem, flows.FBF(f"{b}/n^{b}", f"n^{b}"), start=start, until=horizon)
        dynbep.iterate(problem, discrete.FBF(f"{b}/n^{b}", f"n^{b}"), start=start, steps=horizon, save="all")

    run(0, 0.75, 10)
    assert compilations
    compilations.clear()
    run(1, 0.6, 3000)
    assert not compilations


def test_a_short_run_of_a_large_scheme_compiles_for_a_long_one(compilations):
    problem = dynbep.EquilibriumProblem(bifunctions.Affine(1.0), start=np.ones(6000))
    dynbep.iterate(problem, discrete.ProximalPoint(0.01), steps=1)
    compilations.clear()
    final = dynbep.iterate(problem, discrete.ProximalPoint(0.01), steps=200).final
    assert not compilations
    np.testing.assert_allclose(final, 1.01**-200)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["netlib/afiro", "maragal"])
def test_real_cases(cases, name):
    path = dynbep.simulate(dynbep.read_problem(cases / name / "problem.toml"))
    assert distance(path.final, np.loadtxt(cases / name / "answer.csv")) < 2e-4


def test_cournot():
    assert (
        distance(
            dynbep.simulate(catalog.cournot()).final,
            [46.65232, 32.14671, 15.00109, 25.14653, 10.83399, 10.83399],
        )
        < 1e-3
    )


@pytest.mark.slow
def test_an_upper_level_that_needs_an_inner_solver():
    assert distance(dynbep.simulate(catalog.matrix_game()).final, [0.5, 0.35, 0.15, 0.5, 0.5]) < 1e-5
    segment = catalog.segment()
    upper = bifunctions.Affine(
        [[2, 1], [-1, 1]], [-8, 1]
    )  # at (3, 1) it is −(1, 1), which is normal to the segment
    problem = dynbep.BilevelProblem(segment.lower, upper, sets.Polyhedron([[1, 0], [2, 0]], [4, 8]))
    assert distance(dynbep.simulate(problem).final, [3, 1]) < 1e-5


def test_inclusions_match_closed_forms():
    times = np.linspace(0, 4, 21)
    l1 = dynbep.EquilibriumProblem(
        bifunctions.Potential(functions.L1Norm()) + bifunctions.Affine(1.0), start=[2.0]
    )
    path = dynbep.simulate(l1, flows.Penalty(1, 1), until=4, save=times)
    np.testing.assert_allclose(path.x[:, 0], np.maximum(3 * np.exp(-times) - 1, 0), atol=1e-5)
    # A ball thrown at a wall, against gravity: it stops dead there, and falls back.
    thrown = dynbep.EquilibriumProblem(bifunctions.Affine(0.0, 1.0), sets.Box(-np.inf, 1.5), start=[0.0])
    path = dynbep.simulate(thrown, flows.HeavyBall(1, 1, damping=0, velocity=2), until=4, save=times)
    np.testing.assert_allclose(
        path.x[:, 0], np.where(times < 1, 2 * times - times**2 / 2, 1.5 - (times - 1) ** 2 / 2), atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "flow", [flows.ForwardBackward(), flows.Penalty(), flows.HeavyBall()], ids=lambda f: type(f).__name__
)
@pytest.mark.parametrize("name", ["line", "segment"])
def test_each_flow_selects(flow, name):
    assert distance(dynbep.simulate(getattr(catalog, name)(), flow).final, [3, 1]) < 1e-5


def test_a_heavy_ball_at_rest_copes_with_tight_tolerances():
    flow = flows.HeavyBall("10/n^0.75", "n^1.25", 9)
    inclusion, ode = (
        dynbep.simulate(problem, flow, start=[0.2, 2.6], until=2, rtol=1e-8, atol=1e-11, max_steps=20_000)
        for problem in (catalog.segment(), catalog.line())  # the box is never met
    )
    assert distance(inclusion.x, ode.x) < 1e-6


def test_numpy_callables_work_with_one_warning_each():
    lower = bifunctions.Operator(lambda x: np.ones(2) * np.tanh(np.sum(x) - 4), lipschitz=2)
    problem = dynbep.BilevelProblem(lower, catalog.line().upper, start=[0, 0])
    with pytest.warns(dynbep.DynbepWarning, match="host callback") as caught:
        path = dynbep.simulate(problem, flows.FBF(lambda t: math.pow(1 + t, -0.75)), until=1e4)
    assert len(caught) == 2 and distance(path.final, [3, 1]) < 1e-3


def test_a_redefined_variable_is_not_answered_from_stale_code():
    def operator(x):
        return x - target

    for target in (np.array([1.0]), np.array([2.0])):
        problem = dynbep.EquilibriumProblem(bifunctions.Operator(operator, 1), start=[0.0])
        assert dynbep.iterate(problem, discrete.Extragradient(), steps=200).final == pytest.approx(target)


ENDLESS = """
import sys, discrete, dynbep
sys.stderr.isatty = lambda: True
try:
    dynbep.iterate(dynbep.catalog.line(), discrete.FBF(), steps=10**12)
except KeyboardInterrupt as stop:
    print(stop.trajectory.status, stop.trajectory.t[-1] > 1000, abs(stop.trajectory.final[0] - 3) < 0.01)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_progress_shows_and_ctrl_c_keeps_the_run():
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + ENDLESS
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        try:
            shown = child.stderr.read(60)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0].split() == [b"interrupted", b"True", b"True"]
            assert b"FBF scheme" in shown
        finally:
            child.kill()


def held_back(kind, size, domain):
    """x₁ and x₂ turn about the origin, while a huge force presses x₃ against 1."""
    push = np.array([0, 0, size])
    lower = bifunctions.Affine([[0, 1, 0], [-1, 0, 0], [0, 0, 0]], -push * (kind == "cost"))
    upper = bifunctions.Potential(functions.SquaredDistance(push * (kind == "anchor")))
    return dynbep.BilevelProblem(lower, upper, domain, start=[1, 0, 1])


BOUND, ROW = sets.Box(None, [np.inf, np.inf, 1]), sets.Polyhedron([[0, 0, 1]], [1])


@pytest.mark.parametrize("kind", ["cost", "anchor"])
@pytest.mark.parametrize(("size", "domain"), [(1e6, BOUND), (1e9, BOUND), (1e12, BOUND), (1e9, ROW)])
def test_a_huge_force_that_the_domain_holds_does_not_loosen_the_tolerance(kind, size, domain):
    problem = held_back(kind, size, domain)
    run = dynbep.simulate(problem, flows.FBF("0.1/n^0.75", "n^0.75"), until=100, save=[100])

    def field(t, z):
        y = (z + 0.1j * z) / (1 + 0.1 / (1 + t) ** 0.75)
        return y - z - 0.1j * (z - y)

    z = scipy.integrate.solve_ivp(field, (0, 100), [1 + 0j], rtol=1e-11, atol=1e-13).y[0, -1]
    np.testing.assert_allclose(run.final, [z.real, z.imag, 1], atol=1e-5)
