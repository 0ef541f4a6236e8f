"""Runs with noise, against their known moments. Each sample mean is allowed four standard errors."""

import concurrent.futures

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from pytest import approx

import discrete
import dynbep
from dynbep import bifunctions, catalog, flows, functions, sets

pytestmark = pytest.mark.filterwarnings("ignore:With these schedules the noise does not fade")


def separable(n, slope=0.0, domain=None, anchor=0.0):
    """Its coordinates are independent samples."""
    upper = bifunctions.Potential(functions.SquaredDistance(anchor))
    return dynbep.BilevelProblem(bifunctions.Affine(slope), upper, domain, start=np.zeros(n))


def assert_mean(samples, expected):
    assert abs(np.mean(samples) - expected) < 4 * np.std(samples) / np.sqrt(np.size(samples))


def test_the_variance_of_fbf_along_the_solutions():
    assert_mean(
        dynbep.iterate(separable(4000), discrete.FBF(0.2, 2.5), steps=60, noise=1).final ** 2, 0.840909
    )
    run = dynbep.iterate(
        separable(1000),
        discrete.FBF("n^-0.75", "0.9*n^0.75"),
        steps=10_000,
        save=[100, 1000, 10_000],
        noise=1,
    )
    for x, variance in zip(run.x, (12.050, 68.050, 390.80), strict=True):
        assert_mean(x**2, variance)


def square_errors(scheme, steps, **options):
    """Of 500 copies of B = diag(1, 0) and A = x − (1, 0)."""
    problem = separable(1000, np.diag(np.tile([1.0, 0.0], 500)), anchor=np.tile([1.0, 0.0], 500))
    run = dynbep.iterate(problem, scheme, steps=steps[-1], save=steps, noise=1, **options)
    return (run.x.reshape(len(steps), 500, 2) ** 2).sum(axis=2), run


def test_the_defaults_converge_under_noise():
    squares, run = square_errors(discrete.FBF(), [10_000])
    assert_mean(squares, 0.0162996)
    assert "no guarantee" in run.message and run.stats["seed"] == 0


@pytest.mark.slow
def test_the_defaults_follow_their_recursion_for_a_million_steps():
    """Of 150 copies, which an operator without a matrix makes cheap."""
    weights = np.tile([1.0, 0.0], 150)
    lower = bifunctions.Potential(functions.LeastSquares(scipy.sparse.diags_array(weights), 0 * weights))
    problem = dynbep.BilevelProblem(lower, separable(300, anchor=weights).upper, start=0 * weights)
    run = dynbep.iterate(problem, discrete.FBF(), steps=1e6, save=[1e5, 1e6], noise=1)
    for x, expected in zip(run.x, (0.00534218, 0.00172539), strict=True):
        assert_mean((x.reshape(-1, 2) ** 2).sum(axis=1), expected)


def test_a_growing_batch_gives_its_rate_and_counts_as_work():
    squares, run = square_errors(discrete.FBF("n^-0.75", "0.9*n^0.75"), [300, 3000], batch="n^2.25")
    assert np.log10(squares[0].mean() / squares[1].mean()) == approx(1.5, abs=0.1)
    assert run.stats["operator_calls"] == approx(2 * np.ceil(np.arange(1, 3001) ** 2.25).sum(), rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name",
    [
        "InertialForwardBackward",
        "ForwardReflectedBackward",
        "InertialFBF",
        "RegularizedExtragradient",
        "AnchoredExtragradient",
        "FastOGDA",
        "FastProximalGradient",
        "SequentialAveraging",
        "HybridSteepestDescent",
        "BilevelExtragradient",
    ],
)
def test_the_defaults_of_other_schemes_converge_too(name):
    problem = separable(40, np.diag(np.tile([1.0, 0.0], 20)), anchor=np.tile([1.0, 0.0], 20))
    run = dynbep.iterate(problem, getattr(discrete, name)(), steps=30_000, save=[300, 30_000], noise=1)
    early, late = (run.x**2).mean(axis=1)
    assert late < 0.6 * early and late < 0.1


def test_a_users_sample_is_averaged_over_the_batch():
    def sample(key, x):
        return jax.random.uniform(key, x.shape, minval=-(3**0.5), maxval=3**0.5)

    run = dynbep.iterate(separable(2000), discrete.FBF(0.2, 2.5), steps=60, noise=sample, batch=4)
    assert_mean(run.final**2, 0.840909 / 4)
    assert run.stats["operator_calls"] == 480


def test_what_noise_rules_out_is_said():
    line = catalog.line()
    with pytest.raises(ValueError, match="takes its resolvent"):
        dynbep.iterate(line, discrete.ProxPenalization(), noise=1)
    with pytest.warns(dynbep.DynbepWarning) as caught:
        run = dynbep.iterate(line, discrete.FBF("0.4/n", "n"), steps=9, noise=1, tol=1e3)
    said = " ".join(str(each.message) for each in caught)
    assert "does not fade" in said and "`tol` is turned off" in said and run.t[-1] == 9
    assert np.isnan(dynbep.measure(line, run, "error_bound")).all()
    with pytest.raises(ValueError, match="proved without"):
        dynbep.check_energy(line, run)


def test_a_scheme_has_a_fresh_key_at_each_iteration():
    class Walk(dynbep.Scheme):
        def update(self, levels, state, n):
            return state.x + jax.random.normal(state.key, state.x.shape)

    one, other = (dynbep.iterate(separable(3000), Walk(), steps=9, seed=seed).final for seed in (0, 1))
    assert_mean(one**2, 9)
    assert_mean(one * other, 0)
    with pytest.raises(ValueError, match="cannot flow"):
        dynbep.simulate(separable(1), dynbep.flow_of(Walk()))


@pytest.mark.parametrize(("h", "variance"), [(1.0, 1 / 12), (0.1, 1 / 3)])
def test_the_stationary_variance_of_a_noisy_spiral(h, variance):
    problem = dynbep.BilevelProblem(
        bifunctions.Affine([[0.0, 3], [-3, 0]]), separable(2).upper, start=[0.0, 0.0]
    )
    until = 2000 * h
    path = dynbep.simulate(
        problem, flows.Penalty(1, 1), until=until, save=h * np.arange(200, 2001, 10), noise=1, max_step=h
    )
    assert_mean((path.x**2).mean(axis=1), variance)


@pytest.mark.parametrize(("power", "variance"), [(1.0, 0.0099), (0.25, 4.0)])
def test_the_variance_under_a_fading_pull(power, variance):
    path = dynbep.simulate(separable(3000), flows.Penalty("1/n", 1), until=99, save=2, noise=f"n^-{power}")
    assert_mean(path.final**2, variance)
    assert path.stats["steps"] >= 1000 and np.isnan(path.error_estimate[-1])


def test_a_wall_reflects():
    path = dynbep.simulate(
        separable(3000, domain=sets.Box(0, np.inf)), flows.Penalty(1, 1), until=5, save=9, noise=1
    )
    assert_mean(path.final, 1 / np.sqrt(np.pi) - 0.35 * 0.005**0.5)
    assert path.x.min() == 0


class Brownian(dynbep.Flow):
    def field(self, levels, t, x):
        return jnp.zeros_like(x)

    def diffusion(self, levels, t, state):
        return 1.0


def test_one_brownian_path_serves_every_grid_and_has_the_right_law_between_nodes():
    times = [0.0004, 0.0027, 0.5, 1]
    coarse, fine = (
        dynbep.simulate(separable(1500), Brownian(), until=1, save=times, max_step=h, seed=3)
        for h in (1, 7e-4)
    )
    assert fine.x == approx(coarse.x, abs=1e-9) and fine.stats["steps"] > 1400
    for change, span in zip(np.diff(coarse.x, axis=0, prepend=0), np.diff(times, prepend=0), strict=True):
        assert_mean(change**2, span)
    run = dynbep.iterate(
        separable(1500), discrete.discretize(Brownian(), "explicit", 0.125), steps=8, save=[4, 8], seed=3
    )
    assert run.x == approx(coarse.x[2:], abs=1e-9)
    later = dynbep.simulate(separable(1500), Brownian(), start=coarse, until=2, save=2, seed=3)
    assert_mean((later.final - coarse.final) * coarse.final, 0)


def test_the_draws_are_normal_and_independent_across_entries_steps_and_seeds():
    runs = dynbep.sweep(separable(25), Brownian(), until=1, save=np.arange(201) / 1000, seeds=64)
    draws = np.diff([run.x for run in runs], axis=1) / 0.001**0.5
    assert scipy.stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    for power, moment in (2, 1), (4, 3), (8, 105):
        assert_mean(draws**power, moment)
    # Entries 13 apart share their bits.
    for axis, lag in (0, 1), (1, 1), (2, 1), (2, 13):
        products = np.delete(draws * np.roll(draws, lag, axis), range(lag), axis)
        assert_mean(products, 0)
        assert_mean(products**2, 1)


@pytest.mark.parametrize("max_step", [None, pytest.param(7e-4, marks=pytest.mark.slow)])
def test_an_event_does_not_take_a_run_off_its_brownian_path(max_step):
    class Lifted(Brownian):
        def event(self, levels, t, x):
            return x[0] + 0.01 - t

        def after_event(self, levels, t, x):
            return x + 0.1

    free, lifted = (
        dynbep.simulate(separable(1), each, until=2, max_step=max_step) for each in (Brownian(), Lifted())
    )
    assert len(lifted.events) > 5 and lifted.final == approx(free.final + 0.1 * len(lifted.events), abs=1e-9)


class Growth(Brownian):
    """dX = X dW, which is exp(W − t/2) in Itô's sense."""

    def diffusion(self, levels, t, state):
        return jnp.diag(state)


@pytest.mark.parametrize(
    ("solver", "accuracy"), [(None, 0.1), (diffrax.ItoMilstein(), 0.005)], ids=["own", "Milstein"]
)
def test_a_diffusion_is_read_in_itos_sense(solver, accuracy):
    walk = dynbep.simulate(separable(1), Brownian(), until=1, save=2).final
    path = dynbep.simulate(separable(1), Growth(), start=[1.0], until=1, save=2, solver=solver)
    assert path.final == approx(np.exp(walk - 0.5), rel=accuracy)


def test_a_solver_in_stratonovichs_sense_is_refused_where_that_differs():
    with pytest.raises(ValueError, match="Stratonovich"):
        dynbep.simulate(separable(1), Growth(), until=1, solver=diffrax.Heun())


def test_a_flow_of_second_order_gets_its_noise_in_the_velocity():
    path = dynbep.simulate(separable(1000), flows.HeavyBall(0.5, 1, 1), until=12, save=2, noise=1)
    for each in path.final, path.velocity[-1]:  # ẍ + ẋ + x = Ẇ
        assert_mean(each**2, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("domain", "order"), [(None, 1.0), (sets.Box(0, np.inf), 0.5)], ids=["free", "wall"])
def test_the_strong_order(domain, order):
    problem = separable(40, domain=domain)
    found = dynbep.refine(
        problem, flows.Penalty(1, 1), "implicit", h=[0.1, 0.05, 0.025], until=1, noise=1, seeds=4
    )
    assert found.order == approx(order, abs=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("method", [discrete.FBF(), flows.Penalty()], ids=["scheme", "flow"])
def test_a_seed_gives_the_same_path_alone_in_a_sweep_and_on_an_executor(method, tmp_path):
    line = catalog.line()
    swept = dynbep.sweep(line, method, until=50, noise=0.1, seeds=[4, 7])
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        (other,) = dynbep.sweep(line, method, until=50, noise=0.1, seeds=[7], executor=pool)
    run, length = (dynbep.simulate, "until") if isinstance(method, dynbep.Flow) else (dynbep.iterate, "steps")
    alone = run(line, method, **{length: 50}, noise=0.1, seed=7, save=3)
    assert alone.final == approx(swept[1].final, rel=1e-12) and np.array_equal(other.x, swept[1].x)
    assert abs(swept[0].final - swept[1].final).max() > 1e-4
    swept[1].save(tmp_path / "run.npz")
    assert dynbep.load(tmp_path / "run.npz").stats["seed"] == 7


@pytest.mark.slow
def test_a_comparison_over_seeds_has_the_root_mean_square_and_its_rate():
    problem = separable(2, np.diag([1.0, 0.0]), anchor=[1.0, 0.0])
    row = dynbep.compare(problem, {"FBF": discrete.FBF()}, noise=1, seeds=1000)["FBF"]
    assert abs(row.error - 0.0162996**0.5) < 4 * row.standard_error < 0.03
    assert row.rate == approx(0.25, abs=0.05)
    squares = dynbep.measure(problem, row.trajectories, "error") ** 2
    assert squares.mean(axis=0) == approx(row.errors**2) and dynbep.rate(row.times, squares) == approx(
        0.5, abs=0.1
    )
