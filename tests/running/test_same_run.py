"""Under a JAX transformation a run is the same run, and its derivatives are those of the path."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy.linalg import expm

import discrete
import dynbep
from dynbep import bifunctions, catalog, flows, functions, sets
from dynbep._problems.posed import pose
from dynbep.bifunctions import Affine, Potential

A = np.array([[1.0, 2.0, -1.0], [0.5, -1.0, 2.0]])
CHAIN = BCOO.from_scipy_sparse(scipy.sparse.diags_array([2.0, -1.0], offsets=[0, 1], shape=(1300, 1300)))
NEAREST = Potential(functions.SquaredDistance([1.0, 2.0, 3.0]))

# For each way in which a default takes its scale from the data, a problem whose data depend on s.
PROBLEMS = {
    "affine": lambda s: dynbep.BilevelProblem(Potential(functions.LeastSquares(s * A, [1, s**3])), NEAREST),
    "centred": lambda s: dynbep.BilevelProblem(Affine(s), Affine(1.0), start=s * jnp.ones(2)),
    "modulus": lambda s: dynbep.BilevelProblem(Affine(1.0), Affine(jnp.array([[s, 0.3], [0, 4]]), 1.0)),
    "slow": lambda s: dynbep.BilevelProblem(
        Affine(np.diag([1.0, 0])), Affine(jnp.diag(jnp.array([4, s / 99])))
    ),
    "smooth root": lambda s: dynbep.BilevelProblem(
        Potential(functions.LeastSquares(A, jnp.array([s**2, 1.0]))), Potential(functions.L1Norm())
    ),
    "kink": lambda s: dynbep.EquilibriumProblem(Potential(functions.Distance(jnp.array([s, 2 * s**2])))),
    "hinge": lambda s: dynbep.EquilibriumProblem(Potential(functions.Hinge(A + s, [1, 1]))),
    "bound": lambda s: dynbep.EquilibriumProblem(Affine(0.0, [-1.0, -2.0]), sets.Box(-1, s)),
    "rows": lambda s: dynbep.EquilibriumProblem(Affine(0.0, -np.ones(3)), sets.Polyhedron(s * A, [1.0, 5.0])),
    "sampled": lambda s: dynbep.EquilibriumProblem(
        bifunctions.Operator(lambda x: x**3 - s), start=[0.1, 0.2]
    ),
    "large": lambda s: dynbep.EquilibriumProblem(Affine(CHAIN * s, 1.0)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_constants_and_their_derivatives(name):
    def constants(s):
        posed = pose(PROBLEMS[name](s), feasible=False)
        return jnp.array([*map(posed.constant, ("L", "G", "D", "mu", "S")), posed.lengths.unit])

    value, slope = jax.jit(lambda s: jax.jvp(constants, (s,), (1.0,)))(1.3)
    np.testing.assert_allclose(value, constants(1.3), rtol=1e-9)
    np.testing.assert_allclose(slope, (constants(1.3001) - constants(1.2999)) / 2e-4, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
def test_a_gradient_counts_the_defaults():
    def final(s):
        lower = Potential(functions.LeastSquares(A, s * jnp.ones(2)))
        problem = dynbep.BilevelProblem(lower, Potential(functions.L1Norm()))
        return dynbep.iterate(problem, discrete.FBF(), steps=40, save=1).final.sum()

    value, slope = jax.value_and_grad(final)(1.0)
    assert slope == pytest.approx(float(value), rel=1e-6)  # the run is homogeneous in s


@pytest.mark.slow
@pytest.mark.parametrize(
    ("derivative", "solver", "domain"),
    [(jax.jacrev, None, None), (jax.jacfwd, diffrax.Tsit5(), None), (jax.jacfwd, None, sets.Box(-9, 9))],
    ids=["reverse", "forward with Diffrax", "inclusion"],
)
def test_a_derivative_where_the_path_rests(derivative, solver, domain):
    """The first two coordinates rest at 0, where their rotation shows in no error of x."""
    M = np.array([[0.02, 1, 0], [-1, 0.02, 0], [0, 0, 0.01]])

    def final(start):
        problem = dynbep.EquilibriumProblem(Affine(M), domain)
        return dynbep.simulate(
            problem, flows.Penalty(1, 1), start=start, until=30, save=1, solver=solver
        ).final

    np.testing.assert_allclose(derivative(final)(np.array([0, 0, 1.0])), expm(-30 * M), atol=3e-4)


@pytest.mark.slow
def test_the_time_of_a_stop_has_a_derivative_unless_it_is_true_or_false():
    def time(rate, stop):
        problem = dynbep.EquilibriumProblem(Affine(rate), start=[1.0])
        return dynbep.simulate(problem, flows.Penalty(1, 1), until=9, save=1, stop=stop).t[-1]

    slope = jax.jacfwd(time)(2.0, lambda t, x: x[0] - 0.5)
    assert slope == pytest.approx(-np.log(2) / 4, rel=1e-4)
    with pytest.raises(TypeError, match="true or false"):
        jax.grad(time)(2.0, lambda t, x: x[0] < 0.5)


@pytest.mark.slow
def test_second_derivatives():
    def final(step):
        problem = dynbep.EquilibriumProblem(Affine(1.0), start=[1.0])
        return dynbep.iterate(problem, discrete.ProximalPoint(step), steps=3, save=1).final[0]

    for second in (jax.hessian(final), jax.jacfwd(jax.jacfwd(final))):
        assert second(0.5) == pytest.approx(12 / 1.5**5)


@pytest.mark.slow
def test_forward_mode_through_a_methods_own_loop():
    def final(start):
        return dynbep.iterate(catalog.line(), discrete.LinesearchFBF(), start=start, steps=5, save=1).final

    start, change = np.array([0.2, 0.7]), np.array([1.0, -2.0])
    difference = (final(start + 1e-5 * change) - final(start - 1e-5 * change)) / 2e-5
    np.testing.assert_allclose(jax.jvp(final, (start,), (change,))[1], difference, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pulse",
    [
        lambda k: dynbep.Schedule("1e-9+k*exp(-(t-700)^2)/pi^0.5", k=k),
        lambda k: lambda t: 1e-9 + jnp.where((t > 700 * k) & (t < 700 * k + 1), k, 0.0),
    ],
    ids=["formula", "callable"],
)
def test_a_traced_schedule_keeps_its_pulse(pulse):
    def final(k):
        problem = dynbep.EquilibriumProblem(Affine(1.0), start=[1.0])
        return dynbep.simulate(problem, flows.Penalty(pulse(k), 1.0), until=5e3, save=1).final[0]

    heights = np.array([1.0, 2.0])
    np.testing.assert_allclose(jax.vmap(final)(heights), np.exp(-heights), rtol=1e-4)


def test_an_unsuited_flow_has_its_short_horizon_or_asks_for_one():
    def last_time(start, M):
        problem = dynbep.BilevelProblem(Affine(M), Affine(1.0))
        return dynbep.simulate(problem, flows.ForwardBackward(), start=start, save=1).t[-1]

    rotation = np.array([[0, 1.0], [-1, 0]])
    with pytest.warns(dynbep.DynbepWarning, match="cocoercive"):
        assert jax.jit(lambda start: last_time(start, rotation))(np.ones(2)) == 100
    with pytest.raises(TypeError, match="Give `until`"):
        jax.jit(last_time)(np.ones(2), rotation)


def test_a_split_problem_takes_its_length_from_its_second_half():
    halves = dynbep.bifunctions.Affine(0.0), dynbep.bifunctions.Affine(1.0, -1e6)
    problem = dynbep.SplitProblem(*map(dynbep.EquilibriumProblem, halves), [[2.0]])
    assert pose(problem).length == pytest.approx(5e5)


@pytest.mark.parametrize("layout", [{"n_batch": 1}, {"n_dense": 1}])
def test_a_bcoo_matrix_of_any_layout_is_the_same_matrix(layout):
    matrix = np.array([[1.0, 2, 0], [-2, 0, 0], [0, 0, 3]])
    found = dynbep.bifunctions.Affine(BCOO.fromdense(matrix, **layout)).operator([1.0, 2, 3])
    np.testing.assert_array_equal(found, matrix @ [1.0, 2, 3])
