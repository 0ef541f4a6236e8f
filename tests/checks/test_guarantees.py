"""A guarantee is given only where a run bears it out, and the error stays under its bound."""

import dataclasses
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import discrete
import dynbep
from dynbep import BilevelProblem, Schedule, catalog, check_hypotheses, flows, functions, measure, sets
from dynbep.bifunctions import Affine, Operator, Potential

LINE = catalog.line()
ROTATION = BilevelProblem(
    Affine([[0, 1], [-1, 0]]), Potential(functions.SquaredDistance([1.0, 0])), start=[1, 1]
)
METHODS = [
    value
    for module in (flows, discrete)
    for name in module.__all__
    if isinstance(value := getattr(module, name), type) and name != "Flow"
]


def run(problem, method, horizon=20_000, **options):
    with warnings.catch_warnings(action="ignore", category=dynbep.DynbepWarning):
        if isinstance(method, dynbep.Flow):
            return dynbep.simulate(problem, method, until=horizon, throw=False, **options)
        return dynbep.iterate(problem, method, steps=horizon, throw=False, **options)


def unmet(report, verdicts=("fails", "inconclusive")):
    return {
        each.statement
        for theorem in report.theorems
        for each in theorem.hypotheses
        if each.verdict in verdicts
    }


@pytest.mark.slow
def test_which_defaults_are_guaranteed():
    problems = {"split": catalog.split_planes()}
    reports = {cls: check_hypotheses(problems.get(cls.solves, LINE), cls()) for cls in METHODS}
    assert {cls.__name__ for cls, report in reports.items() if not report.guaranteed} == {
        "VanishingDamping",
        "TRIGS",
        "FastOGDA",
        "FastProximalGradient",
        "GoldenRatio",
        "PrimalDual",
    }
    assert not any(report.reservation for report in reports.values())


def test_a_start_that_overflows_is_not_guaranteed():
    scheme = discrete.FBF("1/n^0.75", "2*n^0.7")  # λβL = 2/n^0.05
    report, last = check_hypotheses(LINE, scheme), run(LINE, scheme).t[-1]
    assert not report.guaranteed and report.stable_from == pytest.approx(2**20, rel=1e-3)
    assert f"overflows after {last} steps" in report.reservation and report.reservation in report.notes


@pytest.mark.parametrize(
    ("method", "since"),
    [
        (discrete.FBF("1/n^0.75", "(0.5+4.9/n)*n^0.75"), 10),
        (discrete.HybridSteepestDescent(upper_step="20.5/n"), 11),
        (discrete.HalpernSubgradientExtragradient(anchor_weight="20.5/n"), 11),
    ],
)
def test_a_start_that_recovers_has_a_reservation(method, since):
    report = check_hypotheses(LINE, method)
    assert report.guaranteed and report.stable_from == since and "unstable start" in report.summary


WAVE, WOBBLE = "(1+0.5*cos(2*pi*t))", "(1+0.1*cos(n^0.55/0.55*0.8))"


@pytest.mark.parametrize(
    "method",
    [
        flows.Penalty(f"{WAVE}/n^0.75", f"2*pi*n^0.75/{WAVE}"),
        flows.Penalty("1/n^0.75", lambda t: (1 + t) ** 0.75 * (1.5 + jnp.cos(2 * jnp.pi * t))),
        discrete.FBF(f"0.1*{WOBBLE}/n^0.8", f"8*n^0.35/{WOBBLE}"),
        discrete.FBF("1/n^0.75", lambda n: 0.5 * 2 ** jnp.floor(0.5 * jnp.log2(n))),
    ],
    ids=["wave", "callable wave", "slow wobble", "staircase"],
)
def test_a_penalty_is_read_at_every_time(method):
    report = check_hypotheses(ROTATION, method)
    assert not report.guaranteed and "β′/(βλ) → 0" in unmet(report)


def test_a_wobble_is_harmless_while_the_lower_step_stays_positive_and_short():
    short, long = (discrete.FBF("1/n^0.75", f"{size}*n^0.75*{WOBBLE}") for size in (0.9, 0.91))
    assert "vanishing upper step" in check_hypotheses(ROTATION, short).summary
    assert np.linalg.norm(run(ROTATION, short).final) < 1e-3
    assert not check_hypotheses(ROTATION, long).guaranteed
    assert not check_hypotheses(ROTATION, flows.FBF("1/n^0.75", "0.8*n^0.75*(1-0.5*sin(2*pi*t))")).guaranteed


@pytest.mark.parametrize(
    "method",
    [
        discrete.LinesearchExtragradient(shrink="1/(n+1)^2"),
        discrete.LinesearchFBF(growth=0.9),
        discrete.InertialFBF(relaxation="1/n"),
        discrete.DouglasRachford(relaxation="1/n"),
        discrete.SequentialAveraging(upper_step="1/n"),
        discrete.ProxPenalization(inertia="0.1+0.5*exp(-(n-7777)^2)"),
    ],
    ids=lambda each: type(each).__name__,
)
def test_every_parameter_is_among_the_hypotheses(method):
    report = check_hypotheses(LINE, method)
    assert not report.guaranteed and unmet(report, ["fails"])


@pytest.mark.slow
def test_a_run_that_leaves_for_where_the_operator_is_undefined():
    lower = Operator(lambda x: jnp.log(x / 15) * jnp.array([1.0, 0]))
    for target, stays in ((-100.0, False), (14.0, True)):
        problem = BilevelProblem(lower, Potential(functions.SquaredDistance([target, 12])), sets.Box(10, 20))
        assert check_hypotheses(problem, discrete.BilevelExtragradient()).guaranteed == stays


@pytest.mark.slow
def test_an_entropy_has_no_multiplier_on_a_face():
    problem = BilevelProblem(Affine(0.0, [1.0, 0, 0]), Potential(functions.Entropy()), sets.Simplex(3))
    report = check_hypotheses(problem, discrete.FBF())
    assert not report.guaranteed
    assert {"the solution has a multiplier", "the upper level has locally bounded subgradients"} <= unmet(
        report
    )


@pytest.mark.parametrize(
    "scheme",
    [
        discrete.InertialFBF(inertia=0.3),
        discrete.InertialFBF(relaxation=1.8),
        discrete.DouglasRachford(relaxation=2.5),
        discrete.Extragradient(1.5),
        discrete.BilevelExtragradient(upper_step="200/n^0.3"),
        discrete.RegularizedExtragradient("100/n^0.5"),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_run_that_diverges_was_warned(scheme):
    problem = (
        dynbep.EquilibriumProblem(ROTATION.lower, start=[1, 1]) if scheme.solves != "bilevel" else ROTATION
    )
    with pytest.warns(dynbep.DynbepWarning, match="stable"):
        assert dynbep.iterate(problem, scheme, throw=False).status == "diverged"


@pytest.mark.parametrize(
    "cls", [discrete.FBF, discrete.ForwardReflectedBackward, discrete.InertialFBF, flows.FBF]
)
def test_the_bound_is_sharp_on_the_line(cls):
    trajectory = run(LINE, cls())
    error, bound = (measure(LINE, trajectory, each) for each in ("error", "error_bound"))
    assert (error <= bound).all() and bound[-1] < 1.3 * error[-1]


def test_the_bound_is_the_recursion_on_the_exact_path():
    n = np.arange(1.0, 2002)
    step, penalty = n**-0.75, 0.9 * n**0.75
    path = np.array([3, 1]) + 1 / (1 + penalty[:, None])
    rate, e = 1 / (1 / 0.19 + 1 / (2 * step)), np.linalg.norm(path[0] - [0, 0.5])
    for k in range(2000):
        e = np.sqrt(1 - rate[k]) * e + np.linalg.norm(path[k + 1] - path[k])
    exact = (e + np.linalg.norm(path[-1] - [3, 1])) / np.sqrt(10)
    assert exact <= measure(LINE, run(LINE, discrete.FBF(), 2000), "error_bound")[-1] < 1.02 * exact


def test_the_bound_is_nan_where_no_theorem_gives_one(tmp_path):
    class Changed(discrete.FBF):
        pass

    for problem, method in ((LINE, Changed()), (catalog.hierarchical_quadratic(), discrete.FBF())):
        assert np.isnan(measure(problem, run(problem, method, 50), "error_bound")).all()
    late = run(LINE, discrete.FBF("1/n^0.75", "(0.5+4.9/n)*n^0.75"), 50, save="all")
    bound = measure(LINE, late, "error_bound")
    assert np.isnan(bound[:9]).all() and (measure(LINE, late, "error") <= bound)[9:].all()
    late.save(tmp_path / "run.npz")
    np.testing.assert_allclose(measure(LINE, dynbep.load(tmp_path / "run.npz"), "error_bound"), bound)


def drawn(random, cls, kind):
    """A problem in a box, and the method's defaults with one parameter changed."""
    first, second, target = random.normal(size=(3, 3))
    inner, box = random.uniform(0.2, 0.8, 3), sets.Box(np.zeros(3), np.ones(3))
    matrix = np.outer(first, first) + random.integers(2) * (np.outer(first, second) - np.outer(second, first))
    lower, upper = Affine(matrix, -matrix @ inner), random.uniform(0.5, 1, 3)
    problem = BilevelProblem(lower, Affine(np.diag(upper), -upper * target), box, start=random.random(3))
    if cls.solves == "split":
        halves = (
            dynbep.EquilibriumProblem(lower, box),
            dynbep.EquilibriumProblem(Affine([[1.0]], [-target @ inner])),
        )
        problem = dynbep.SplitProblem(*halves, [target], start=random.random(3))
    usual = cls()
    names = [each.name for each in dataclasses.fields(cls) if isinstance(getattr(usual, each.name), Schedule)]
    odd, given = random.choice(names), {}
    for name in names:
        wobble, excess = (name == odd) * np.array(
            {"constant": (0, 0), "wobbling": (0.1, 0), "unstable": (0, 20)}[kind]
        )
        given[name] = getattr(usual, name) * Schedule("(1+w*cos(n))*(1+u/n)", w=wobble, u=excess)
    return problem, cls(**given)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cls", [discrete.InertialFBF, discrete.AnchoredExtragradient, discrete.SplitExtragradient]
)
def test_seeded_draws(cls):
    random, promised = np.random.default_rng(0), 0
    for kind in ("constant", "wobbling", "unstable") * 2:
        problem, method = drawn(random, cls, kind)
        report, trajectory = check_hypotheses(problem, method), run(problem, method, 10_000)
        error = measure(problem, trajectory, "error" if cls.solves == "bilevel" else "lower_residual")
        assert not (error > measure(problem, trajectory, "error_bound")).any()
        if report.guaranteed and not report.reservation:
            promised += 1
            assert trajectory.ok and error[-1] < max(error[trajectory.t < 100][-1] / 2, 1e-9)
    assert promised >= 2
