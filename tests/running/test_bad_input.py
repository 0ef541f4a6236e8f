import jax.numpy as jnp
import numpy as np
import pytest

import discrete
import dynbep
from dynbep import bifunctions, catalog, flows, functions, sets

LINE = catalog.line()
NEAREST = bifunctions.Potential(functions.SquaredDistance(0))

REFUSED = [
    (lambda: bifunctions.Affine([[1, 2, 3], [4, 5, 6]]), "`M` must be square"),
    (lambda: bifunctions.Affine(np.eye(2), [1, 2, 3]), "`q` has dimension 3"),
    (lambda: bifunctions.Affine([[1, np.nan], [0, 1]]), "`M` holds NaN at index 0, 1"),
    (lambda: bifunctions.Affine([[1, 0], [0, -1]]), "`M` is not monotone"),
    (lambda: bifunctions.Affine([[1, 2], [3]]), "rows differ"),
    (lambda: bifunctions.Affine([[1j]]), "complex"),
    (lambda: bifunctions.Mixed(-2 * np.eye(2), np.eye(2)), "not monotone"),
    (lambda: bifunctions.BilinearSaddle(np.ones((2, 3)), b=[1, 2]), "`b` has 2 entries"),
    (lambda: functions.Quadratic([[-1]]), "`Q`.*not convex"),
    (lambda: -1 * functions.L1Norm(), "`factor` must be positive"),
    (lambda: sets.Box([0, 2], 1), "empty.*index 1"),
    (lambda: sets.Ball(0, -1), "`radius`"),
    (lambda: sets.Halfspace([0, 0], 1), "`normal` is zero"),
    (lambda: sets.Polyhedron([[1, 1], [-1, -1]], [1, -2]), "empty"),
    (lambda: sets.Polyhedron(A_ub=[[1, 1]]), "`b_ub`"),
    (lambda: sets.Intersection(sets.Ball([0, 0], 1), sets.Ball([3, 0], 1)), "empty"),
    (lambda: sets.Product(sets.Box(0, 1)), "no dimension"),
    (lambda: dynbep.BilevelProblem(functions.L1Norm(), NEAREST), "`lower`.*Potential"),
    (lambda: dynbep.BilevelProblem(LINE.lower, NEAREST, sets.Simplex(3)), "`domain` has dimension 3"),
    (lambda: flows.FBF(step=-1), "`step` must be positive"),
    (lambda: flows.FBF(penalty=float("nan")), "`penalty` holds NaN"),
    (lambda: flows.FBF(step="1/m"), "`step`.*'m' is unknown"),
    (lambda: dynbep.simulate(LINE, flows.FBF(penalty="10-t")), "must be positive"),
    (lambda: dynbep.simulate(LINE, flows.FBF(step="1/t")), "`step`.*t = 0"),
    (lambda: dynbep.simulate(LINE, start=[1, 2, 3]), "`start` has 3"),
    (lambda: dynbep.simulate(LINE, until=-1), "`until`"),
    (lambda: dynbep.simulate(LINE, until=1, save=[0, 2]), "`save`"),
    (lambda: dynbep.simulate(LINE, discrete.FBF()), "`flow`.*iterate"),
    (lambda: dynbep.simulate(LINE, solver="Tsit5"), "`solver`"),
    (lambda: dynbep.simulate(catalog.unit_ball()), "`lower` is not smooth.*ProxPenalization"),
    (lambda: dynbep.simulate(dynbep.BilevelProblem(NEAREST, NEAREST)), "dimension.*`start`"),
    (
        lambda: dynbep.simulate(
            dynbep.EquilibriumProblem(bifunctions.Operator(lambda x: x[:1])), start=[1, 2]
        ),
        "`fn` must return",
    ),
    (lambda: dynbep.iterate(LINE, discrete.FBF), "`scheme`"),
    (lambda: dynbep.iterate(LINE, discrete.FBF(), steps=1.5), "`steps`"),
    (lambda: dynbep.iterate(LINE, discrete.SplitExtragradient()), "SplitProblem"),
    (lambda: dynbep.iterate(catalog.split_planes(), discrete.FBF()), "SplitProblem"),
    (lambda: discrete.discretize(flows.FBF(), "splitting"), "not such a sum"),
    (lambda: discrete.discretize(flows.FBF(), "midpoint"), "`rule`"),
    (
        lambda: dynbep.iterate(catalog.segment(), discrete.discretize(flows.Penalty(), "explicit")),
        "inclusion",
    ),
]


@pytest.mark.parametrize(("call", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_refused_before_anything_compiles(call, message, compilations):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
    assert not compilations


@pytest.mark.parametrize("method", [flows.FBF(0.5, "n"), discrete.FBF(0.5, "n")], ids=["flow", "scheme"])
def test_a_diverging_run_warns_and_keeps_its_trajectory(method):
    run = dynbep.simulate if isinstance(method, flows.FBF) else dynbep.iterate
    with (
        pytest.warns(dynbep.DynbepWarning, match="λβL < 1"),
        pytest.raises(dynbep.SolverError, match="Shorten") as caught,
    ):
        run(LINE, method)
    kept = caught.value.trajectory
    assert kept.status == "diverged" and np.isfinite(kept.x).all()
    assert np.abs(kept.final).max() > 1e90 and np.array_equal(kept.x[-1], kept.final)
    assert kept.t[0] == 0 and 10 < kept.t[-1] < 54


def test_a_failed_inner_solve_has_its_own_status():
    jump = bifunctions.Operator(jnp.sign)
    run = dynbep.iterate(
        dynbep.EquilibriumProblem(jump), discrete.ProximalPoint(1.0), start=[3.5], save="all", throw=False
    )
    assert run.status == "inner_solver_failed"
    np.testing.assert_allclose(run.x[:, 0], [3.5, 2.5, 1.5, 0.5])
    problem = dynbep.BilevelProblem(bifunctions.Affine(0.0), jump)
    path = dynbep.simulate(problem, flows.FBF(1.0, 0.5), start=[3.5], until=10, throw=False)
    assert path.status == "inner_solver_failed" and path.final[0] == pytest.approx(1, abs=1e-3)


def test_nan_and_an_exhausted_budget_are_named():
    problem = dynbep.EquilibriumProblem(bifunctions.Operator(lambda x: 1 + 0 * jnp.sqrt(x), lipschitz=0.1))
    assert dynbep.simulate(problem, flows.FBF(1, 1), start=[2.0], throw=False).status == "not_finite"
    assert dynbep.iterate(problem, discrete.FBF(1, 1), start=[2.5], throw=False).status == "not_finite"
    assert dynbep.simulate(LINE, max_steps=20, throw=False).status == "max_steps"


def test_an_exceeded_lipschitz_constant_is_noticed():
    problem = dynbep.BilevelProblem(
        bifunctions.Operator(lambda x: 1.05 * x, lipschitz=1), NEAREST, start=[1.0]
    )
    with pytest.warns(dynbep.DynbepWarning, match="slope of 1.05"):
        dynbep.iterate(problem, discrete.FBF(), steps=10)
    assert (
        "estimated by sampling"
        in dynbep.iterate(catalog.quadratic_saddle(), discrete.FBF(), steps=10).message
    )


def test_a_diverging_run_names_its_own_methods_limit():
    with pytest.warns(dynbep.DynbepWarning, match="stable"):
        run = dynbep.iterate(LINE, discrete.ForwardReflectedBackward(1, 3), throw=False)
    assert run.status == "diverged" and "keep λβL below 0.5" in run.message
