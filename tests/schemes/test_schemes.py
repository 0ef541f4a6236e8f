import contextlib

import jax.numpy as jnp
import numpy as np
import pytest
import transcriptions
from helpers import distance, monotone_matrix
from transcriptions import ARGUMENTS, Level

import discrete
import dynbep
from dynbep import bifunctions, catalog, flows, sets

EXTRAGRADIENT = [
    "Extragradient",
    "HalpernSubgradientExtragradient",
    "BilevelExtragradient",
    "LinesearchExtragradient",
    "InertialSubgradientExtragradient",
]
PROXIMAL = ["ProximalPoint", "RegularizedProximalPoint", "ProxPenalization", "ProximalSplitting"]


def says_it_is_single_level(scheme):
    return (
        pytest.warns(dynbep.DynbepWarning, match="single-level")
        if scheme.solves == "equilibrium"
        else contextlib.nullcontext()
    )


def as_general(level):
    return bifunctions.General(lambda x, y: (level.P @ x + level.Q @ y + level.q) @ (y - x))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "state"),
    [
        *((name, lambda level: bifunctions.Mixed(*level)) for name in ARGUMENTS),
        ("InertialSubgradientExtragradient", as_general),
    ],
)
def test_matches_its_transcription(name, state):
    random = np.random.default_rng(3)

    def level(n, q):
        Q = 0.3 * monotone_matrix(random, 3)[:n, :n] + 0.1 * np.eye(n)
        return Level(Q + monotone_matrix(random, 3)[:n, :n], Q, np.array(q))

    f, g, h, A = (
        level(3, [-3, 0.2, 0.1]),
        level(3, [0.5, -1, 0.3]),
        level(2, [2.5, -0.1]),
        random.normal(size=(2, 3)),
    )
    box, scheme = sets.Box(-1, 1), getattr(discrete, name)(*ARGUMENTS[name])
    problem = dynbep.BilevelProblem(state(f), state(g), box)
    if scheme.solves == "split":
        problem = dynbep.SplitProblem(*(dynbep.EquilibriumProblem(state(each), box) for each in (f, h)), A)
    start, previous = np.array([0.9, -0.8, 0.5]), np.array([0.2, -0.5, 0.9])
    with says_it_is_single_level(scheme):
        run = dynbep.iterate(problem, scheme, start=start, previous=previous, steps=25, save="all")
    np.testing.assert_allclose(
        run.x, transcriptions.run(name, f, g, h, A, start, previous, 25), rtol=0, atol=1e-10
    )
    assert f.resolvent(run.final, 1.0)[0] == 1  # a bound is active
    np.testing.assert_array_equal(run.t, np.arange(26))


@pytest.mark.slow
@pytest.mark.parametrize("name", ARGUMENTS)
def test_defaults_reach_the_limit_that_the_theorem_names_and_are_guaranteed(name):
    scheme = getattr(discrete, name)()
    # On the line, the selected point (3, 1), the start's projection and the least-norm point (2, 2) all differ.
    problem, limit = (
        catalog.line(),
        {"bilevel": [3, 1], "equilibrium": [1.75, 2.25], "split": [1.5, 0.5, 1]}[scheme.solves],
    )
    problem = catalog.split_planes() if scheme.solves == "split" else problem
    with says_it_is_single_level(scheme):
        final = dynbep.iterate(problem, scheme, steps=100_000).final
    if name == "SplitExtragradient":
        assert [final.sum(), final[0] - final[1]] == pytest.approx([3, 1])
    else:
        assert distance(final, limit) < 5e-4
    report = dynbep.check_hypotheses(problem, scheme)
    assert report.guaranteed and not report.reservation


@pytest.mark.parametrize("name", EXTRAGRADIENT)
def test_pseudomonotone(name):
    scheme, problem = getattr(discrete, name)(), catalog.pseudomonotone_line()
    with says_it_is_single_level(scheme):
        final = dynbep.iterate(problem, scheme, steps=100_000).final
    assert distance(final, [3, 1] if scheme.solves == "bilevel" else [1.75, 2.25]) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", PROXIMAL)
def test_unit_ball(name):
    scheme = getattr(discrete, name)()
    with says_it_is_single_level(scheme):
        final = dynbep.iterate(catalog.unit_ball(), scheme, steps=50_000).final
    assert distance(final, np.zeros(5) if scheme.solves == "bilevel" else np.full(5, 5**-0.5)) < 1e-3


def test_published_figures():
    run = dynbep.iterate(
        catalog.hierarchical_quadratic(), discrete.ProxPenalization("1/n", "1+n", 0.1), steps=100
    )
    np.testing.assert_allclose(run.final, [2.9999319, 1.0000681], rtol=0, atol=5e-8)
    run = dynbep.iterate(catalog.unit_ball(), discrete.ProximalSplitting("1/n", "1+n", 0.1), steps=20)
    assert np.linalg.norm(run.final) == pytest.approx(1.3596308e-3, abs=5e-11)


def test_l2_results_do_not_depend_on_the_nodes():
    t, found = np.linspace(0.05, 0.95, 7), []
    for nodes in (32, 128):
        space = dynbep.L2(0, 1, nodes)
        run = dynbep.iterate(
            catalog.l2_hyperplane(nodes),
            discrete.InertialSubgradientExtragradient(),
            start=space.coordinates(np.exp),
            steps=500,
        )
        found.append(space.function(run.final)(t))
    np.testing.assert_allclose(*found, rtol=0, atol=1e-10)


def test_tol_tests_a_residual_and_not_the_step_length():
    problem = catalog.line()
    run = dynbep.iterate(problem, discrete.FBF(), steps=10**6, tol=1e-3)
    assert run.status == "converged" and run.t[-1] < 10**6 and np.linalg.norm(run.final - [3, 1]) < 2e-3
    # These stall: at the wrong penalty, and on an equilibrium that is not the selected one.
    assert dynbep.iterate(problem, discrete.FBF("0.5/n^0", "1*n^0"), tol=1e-3).status == "completed"
    assert (
        dynbep.iterate(problem, discrete.FBF("1e-9/n^3", "5e8*n^3"), start=[2, 2], tol=1e-3).status
        == "completed"
    )


def test_saved_points_and_average():
    every = dynbep.iterate(catalog.line(), discrete.FBF("0.5/n^0.75", "n^0.75"), steps=1000, save="all")
    some = dynbep.iterate(catalog.line(), discrete.FBF("0.5/n^0.75", "n^0.75"), steps=1000, save=[3, 700])
    np.testing.assert_array_equal(some.x, every.x[[3, 700]])
    np.testing.assert_array_equal(some.final, every.x[-1])
    np.testing.assert_allclose(
        some.average, np.average(every.x[:-1], axis=0, weights=np.arange(1, 1001) ** -0.75)
    )
    assert (some.stats["operator_calls"], some.stats["resolvent_calls"]) == (2000, 1000)


class _RecordsItsStep(discrete.InertialSubgradientExtragradient):
    def update(self, levels, state, n):
        step = super().update(levels, state, n)
        return step._replace(y=jnp.full_like(step.x, step.memory["step"]))


@pytest.mark.parametrize("kind", ["affine", "general"])
def test_the_self_adaptive_step_does_not_collapse(kind):
    M, z = np.array([[1, 0.7], [-0.7, 0.2]]), np.array([1e3 / 3, -1e3 / 7])
    lower = (
        bifunctions.Affine(M, -M @ z)
        if kind == "affine"
        else bifunctions.General(lambda x, y: (M @ x - M @ z) @ (y - x) + 1e3 - 1e3)
    )
    problem = dynbep.BilevelProblem(lower, bifunctions.Affine(1.0, -z))  # the iterates reach z to rounding
    run = dynbep.iterate(problem, _RecordsItsStep(step=5.0, safety=0.5), steps=10**6)
    assert distance(run.final, z) < 1e-14 and 0.5 / np.linalg.norm(M, 2) * 0.999 <= run.y[-1, 0] < 5


STEP, PENALTY = "0.4/n^0.6", "n^0.6"
IDENTITIES = [
    (flows.FBF(STEP, PENALTY), "explicit", discrete.FBF(STEP, PENALTY)),
    (flows.ForwardBackward(STEP, PENALTY), "explicit", discrete.InertialForwardBackward(STEP, PENALTY, 0)),
    (flows.Penalty(STEP, PENALTY), "implicit", discrete.ProxPenalization(STEP, PENALTY, 0)),
    (flows.Penalty(STEP, PENALTY), "splitting", discrete.ProximalSplitting(STEP, PENALTY, 0)),
    (flows.HeavyBall(STEP, PENALTY, 3), "implicit", discrete.ProxPenalization(STEP, PENALTY, 0.25)),
    (flows.HeavyBall(STEP, PENALTY, 3), "splitting", discrete.ProximalSplitting(STEP, PENALTY, 0.25)),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flow", "rule", "named"),
    IDENTITIES,
    ids=lambda each: each if isinstance(each, str) else type(each).__name__,
)
def test_identities(flow, rule, named):
    assert type(discrete.discretize(flow, rule)) is type(named)
    # An h that is not exactly 1 takes the general route, and must give the same iterates.
    schemes = (named, discrete.discretize(flow, rule), discrete.discretize(flow, rule, 1 + 1e-15))
    expected, *found = (dynbep.iterate(catalog.line(), each, steps=50, save="all").x for each in schemes)
    np.testing.assert_allclose(found, [expected] * 2, rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "flow",
    [
        flows.FBF(STEP, PENALTY),
        flows.ForwardBackward(STEP, PENALTY),
        flows.Penalty(STEP, PENALTY),
        flows.HeavyBall(STEP, PENALTY, 3, [1, -2]),
    ],
    ids=lambda flow: type(flow).__name__,
)
def test_each_discretization_has_order_one(flow):
    target = dynbep.simulate(catalog.line(), flow, until=2, rtol=1e-10).final
    for rule in (
        "explicit",
        "implicit",
        *(["splitting"] if isinstance(flow, flows.Penalty | flows.HeavyBall) else []),
    ):
        runs = (
            dynbep.iterate(catalog.line(), discrete.discretize(flow, rule, h), steps=round(2 / h))
            for h in (0.01, 0.005)
        )
        coarse, fine = (distance(run.final, target) for run in runs)
        assert np.log2(coarse / fine) == pytest.approx(1, abs=0.05), rule


def test_implicit_fbf_is_stable_at_large_h():
    problem = catalog.skew_box(8, seed=1)
    run = dynbep.iterate(problem, discrete.discretize(flows.FBF(), "implicit", 1e4), steps=1000)
    assert distance(run.final, dynbep.solve(problem).x) < 1e-3
    assert (
        dynbep.iterate(problem, discrete.discretize(flows.FBF(), "explicit", 1e4), throw=False).status
        == "diverged"
    )
