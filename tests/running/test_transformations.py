"""jit, vmap and grad through runs, and large problems."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from helpers import distance
from jax.experimental.sparse import BCOO

import discrete
import dynbep
from dynbep import bifunctions, catalog, flows, functions, sets

NUMBERS = np.array([0.1, 0.3, 1.2, 0.5, 0.7, 1.1])


def outcome(numbers, kind, inner):
    """A number that depends on the start, both levels' data and a schedule. The bound 1 on x₁ becomes active."""
    start, (slope, step, power, pull) = numbers[:2], numbers[2:]
    lower = bifunctions.Affine(jnp.array([[0.5, 0.2], [-0.2, 0.3]]) * slope, [-1, -0.1])
    upper = bifunctions.Potential(functions.SquaredDistance([2, pull / 3]))
    domain = sets.Polyhedron([[1, 0.2], [2, 0.4]], [1, 2]) if inner else sets.Box(-1, 1)
    problem = dynbep.BilevelProblem(lower, upper, domain)
    if kind == "flow":
        flow = flows.FBF(dynbep.Schedule("a/n^b", a=step, b=power))
        run = dynbep.simulate(problem, flow, start=start, until=3, save=3, rtol=1e-11, atol=1e-13)
    else:
        run = dynbep.iterate(problem, discrete.FBF(lambda n: step / n**power), start=start, steps=6, save=3)
    return run.final @ jnp.array([1.0, 2.0]) + run.x[1, 0] + run.average[1]


@pytest.mark.slow
@pytest.mark.parametrize("inner", [False, True], ids=["closed form", "inner solver"])
@pytest.mark.parametrize("kind", ["flow", "scheme"])
def test_gradients(kind, inner):
    # Reverse mode through both a flow and an inner solver takes a minute to compile. The other three cases cover each.
    derivative = jax.jacfwd if kind == "flow" and inner else jax.grad
    gradient = derivative(outcome)(NUMBERS, kind, inner)
    differences = [
        (outcome(NUMBERS + h, kind, inner) - outcome(NUMBERS - h, kind, inner)) / 2e-4
        for h in 1e-4 * np.eye(6)
    ]
    assert distance(gradient, np.array(differences)) < 1e-5 and np.abs(gradient).min() > 1e-3


@pytest.mark.slow
def test_vmap_and_returned_trajectories():
    problem, starts = catalog.segment(), np.array([[0, 0], [4, 3.0], [np.nan, 0]])
    runs = jax.vmap(lambda start: dynbep.simulate(problem, start=start, until=50, throw=False))(starts)
    assert list(runs.status) == ["completed", "completed", "not_finite"]
    np.testing.assert_allclose(runs.x[1], dynbep.simulate(problem, start=starts[1], until=50).x, atol=1e-8)


@pytest.mark.slow
def test_gradient_with_respect_to_a_closure_through_an_inner_solver():
    def final(a):
        problem = dynbep.EquilibriumProblem(bifunctions.Operator(lambda x: a * x**3), start=[2.0])
        return dynbep.iterate(problem, discrete.ProximalPoint(1.0), steps=1).final[0]

    assert jax.grad(final)(1.0) == pytest.approx(-1 / 4)  # z + a·z³ = 2 at z = 1


def sparse_data(n):
    random = np.random.default_rng(0)
    half = scipy.sparse.random_array((n, n), density=3 / n, rng=random, format="csr")
    return (half - half.T) / 4 + scipy.sparse.eye_array(n) * 0.1, random.normal(size=n), random.normal(size=n)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["scipy", "bcoo", "lineax", "linear operator", "function"])
def test_large_operators(form):
    """At this size a dense matrix would take 320 GB."""
    S, q, c = sparse_data(n := 200_000)
    stored = BCOO.from_scipy_sparse(S)
    lower = {
        "scipy": lambda: bifunctions.Affine(S, q),
        "bcoo": lambda: bifunctions.Affine(stored, q),
        "lineax": lambda: bifunctions.Affine(
            lineax.FunctionLinearOperator(lambda x: stored @ x, jax.ShapeDtypeStruct((n,), float)), q
        ),
        "linear operator": lambda: bifunctions.Affine(scipy.sparse.linalg.aslinearoperator(S), q),
        "function": lambda: bifunctions.Operator(lambda x: stored @ x + q, lipschitz=1.5),
    }[form]()
    problem = dynbep.BilevelProblem(
        lower, bifunctions.Potential(functions.SquaredDistance(c)), sets.Box(-1, 1)
    )
    x = np.zeros(n)
    for k in range(1, 6):
        y = np.clip((x - 0.5 * (S @ x + q) + c / k) / (1 + 1 / k), -1, 1)
        x = y + 0.5 * S @ (x - y)
    assert distance(dynbep.iterate(problem, discrete.FBF("1/n", "0.5*n"), steps=5, save=2).final, x) < 1e-12


@pytest.mark.slow
def test_large_resolvents_flows_and_checks():
    S, q, c = sparse_data(n := 3000)
    lower = bifunctions.Affine(S, q)
    for step in (1.0, 1e6):
        z = np.asarray(lower.resolvent(c, step, sets.Box(-1, 1)))
        assert np.abs(z - np.clip(z - (z - c) / step - (S @ z + q), -1, 1)).max() < 1e-9
    with pytest.raises(ValueError, match="not monotone"):
        bifunctions.Affine(S - scipy.sparse.diags_array(np.eye(1, n, 7)[0]))
    problem = dynbep.BilevelProblem(lower, bifunctions.Potential(functions.SquaredDistance(c)))
    path = dynbep.simulate(problem, save=2, rtol=1e-4)
    assert path.stats["lipschitz"] == pytest.approx(scipy.sparse.linalg.svds(S, 1)[1][0], rel=0.02)
    assert path.stats["steps"] < 10_000 and np.linalg.norm(S @ path.final + q) < 1e-4 * np.linalg.norm(q)
