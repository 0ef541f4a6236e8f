import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import discrete
import dynbep
from dynbep import (
    BilevelProblem,
    EquilibriumProblem,
    catalog,
    check_geometric_condition,
    check_hypotheses,
    flows,
    functions,
    sets,
)
from dynbep.bifunctions import Affine, General, Operator, Potential, Saddle

INF = np.inf
ROTATION = np.array([[0, 1], [-1, 0.0]])


def _power(r, turn, shift, x):
    return jnp.abs(turn[0] @ (x - shift)) ** r / r


def _saddle(turn, shift, x, y):
    (u, v), (s, t) = turn[:2] @ (x - shift), turn[:2] @ (y - shift)
    return s**2 * (1 + v) - u**2 * (1 + t)


def lower_level(name, turn, shift):
    """The level in the coordinates x = shift + turnᵀz. Where z has more than two, the rest are free."""
    top = turn[:2]

    def affine(M, q):
        return Affine(top.T @ M @ top, top.T @ (np.array(q) - M @ top @ shift))

    def box(low, high):
        return sets.Polyhedron(np.r_[top, -top], np.r_[high + top @ shift, -low - top @ shift])

    match name:
        case "potential":
            return Potential(
                0.5 * functions.LeastSquares([top.sum(axis=0)], 4 + top.sum(axis=0) @ shift)
            ), None
        case "gradient":
            return affine(np.full((2, 2), 0.5), [-2, -2]), None
        case "bilinear":
            return affine(ROTATION, [1, -1]), box(0, 1)
        case "quadratic saddle":
            return General(Partial(_saddle, turn, shift)), box(0, 1)
        case "quartic":
            return Potential(functions.Smooth(Partial(_power, 4, turn, shift))), None
        case "rotation":
            return affine(ROTATION, [0, 0]), box(-1, 1)
        case "free rotation":
            return affine(ROTATION, [0, 0]), None
    return Potential(functions.Distance(sets.Ball(shift, 1))), None


# The level, u, p, b, the integral, and the sum where it is known.
ROWS = [
    ("potential", [3, 1], [1, 1], 0.75, 4, 5.2247507),
    ("gradient", [3, 1], [1, 1], 0.75, 2, 2.6123753),
    ("gradient", [3, 1], [1, 1], 0.5, INF, INF),
    ("bilinear", [0, 1], [3, -2], 0.75, 4.0046524, 6.0540758),
    ("quadratic saddle", [0, 0.5], [1, 0], 0.75, 2 / 3, None),
    ("quartic", [0, 0], [1, 0], 0.75, INF, INF),
    ("quartic", [0, 0], [1, 0], 0.9, 4.7247039, None),
    ("rotation", [0, 0], [1, 2], 0.75, INF, INF),
    ("free rotation", [0, 0], [1, 2], 0.75, INF, INF),
    ("ball", [1, 0], [3, 0], 0.75, 0, 0),
]
SLOW_TO_COMPILE = ("bilinear", "quadratic saddle", "quartic", "ball")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "u", "p", "b", "integral", "total", "n"),
    [
        pytest.param(*row, n, id=f"{row[0]}, {row[3]}, {n}")
        for row in ROWS
        for n in ((6,) if row[0] in SLOW_TO_COMPILE else (2, 20))
    ],
)
def test_known_answers(name, u, p, b, integral, total, n):
    random = np.random.default_rng(0)
    moved = np.linalg.qr(random.normal(size=(n, n)))[0], 3 * random.normal(size=n)
    for (turn, shift), factor in (((np.eye(n), np.zeros(n)), 1.0), (moved, 1e4), (moved, 1e-4)):
        lower, domain = lower_level(name, turn, shift)
        # Scaling the level and p together scales the gap.
        pair = {"u": shift + turn[:2].T @ u, "p": factor * turn[:2].T @ p}
        check = functools.partial(
            check_geometric_condition, EquilibriumProblem(factor * lower, domain), **pair
        )
        verdict = "holds" if integral < INF else "fails"
        report = check(f"0.5*(1+t)^-{b}", f"(1+t)^{b}")
        assert report.verdict == verdict and report.total / factor == pytest.approx(
            integral, rel=1e-4, abs=1e-9
        )
        assert (report.witness is None) == (verdict == "holds")
        if (
            name == "quadratic saddle"
        ):  # its free directions make the noise erratic, which must not hide the law
            assert report.exponent == 2
        if name == "ball":
            assert report.finite_from == pytest.approx(6 ** (4 / 3) - 1, rel=1e-5)
        if total is not None:
            assert check(f"0.5/n^{b}", f"n^{b}", discrete=True).total / factor == pytest.approx(
                total, rel=1e-4, abs=1e-9
            )
    assert check(lambda t: 0.5 * (1 + t) ** -b, lambda t: (1 + t) ** b).verdict in (verdict, "inconclusive")


@pytest.mark.slow
@pytest.mark.parametrize("r", [1.5, 2.0, 3.0, 4.0])
def test_powers(r):
    problem = EquilibriumProblem(
        Potential(functions.Smooth(Partial(_power, np.array(r), np.eye(1), np.zeros(1))))
    )
    for change, verdict in ((-0.01, "fails"), (0.01, "holds")):
        b = (r - 1) / r + change
        report = check_geometric_condition(problem, f"0.5/n^{b}", f"n^{b}", u=[0], p=[1])
        assert report.verdict == verdict and report.exponent == pytest.approx(r / (r - 1), abs=0.02)


@pytest.mark.slow
def test_other_schedules_and_the_remark_on_concavity():
    check = functools.partial(check_geometric_condition, catalog.line(), u=[3, 1], p=[1, 1])
    assert check(0.5, 1).verdict == "fails"
    assert check("1/n", "log(1+n)").verdict == "fails"
    assert check("1/n", "log(e*n)^2").total == pytest.approx(4, rel=1e-4)
    assert check(1, "exp(t)").total == pytest.approx(4, rel=1e-4)
    problem = EquilibriumProblem(Operator(lambda x: x + jnp.tanh(x)))
    report = check_geometric_condition(problem, "1/n", "n", u=[0], p=[1])
    assert report.verdict == "holds" and "as it is at every sample" in " ".join(report.notes)
    saddle = EquilibriumProblem(Saddle(lambda u, v: u[0] ** 2 * (1 + v[0]), 1), sets.Box(0, 1))
    report = check_geometric_condition(saddle, "0.5/n^0.75", "n^0.75", u=[0, 0.5], p=[1, 0])
    assert report.total == pytest.approx(2 / 3, rel=1e-4) and "transform is exact" in " ".join(report.notes)


@pytest.mark.parametrize(
    ("u", "p", "message"),
    [
        ([3, 2], [1, 1], "`u` is not a solution"),
        ([3, 1], [1, 0.99], "`p` is not normal"),
        ([3, 1], None, "together"),
    ],
)
def test_a_false_pair_is_refused(u, p, message):
    with pytest.raises(ValueError, match=message):
        check_geometric_condition(catalog.line(), "1/n", "n", u=u, p=p)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "verdict"),
    [
        (catalog.line(), "holds"),
        (catalog.unit_ball(), "holds"),
        (catalog.matrix_game(), "fails"),
        (catalog.skew_box(4), "fails"),
        (catalog.skew_box(50), "fails"),
    ],
    ids=lambda each: getattr(each, "title", each)[:12] if not isinstance(each, str) else each,
)
def test_without_a_pair(problem, verdict):
    report = check_geometric_condition(problem, "0.5/n^0.75", "n^0.75")
    assert report.verdict == verdict
    if verdict == "fails":
        u, p = report.witness
        assert check_geometric_condition(problem, "0.5/n^0.75", "n^0.75", u=u, p=p).verdict == "fails"
        assert "tracking" in check_hypotheses(problem, flows.FBF()).summary


def test_maragal(cases):
    assert (
        check_geometric_condition(
            dynbep.read_problem(cases / "maragal" / "problem.toml"), "0.5/n^0.75", "n^0.75"
        ).verdict
        == "holds"
    )


@pytest.mark.parametrize("method", [flows.FBF, discrete.FBF])
def test_only_the_last_schedule_is_guaranteed(method):
    schedules = [(0.5, "n"), (0.5, 1), ("0.5/n^3", "n"), ("0.5*n^-0.75", "n^0.75")]
    reports = [check_hypotheses(catalog.line(), method(*each)) for each in schedules]
    assert [each.guaranteed for each in reports] == [False, False, False, True]
    assert "cannot be met" in str(reports[-1])


def test_inertia_averages_and_unchecked_theorems():
    line = catalog.line()
    for scheme, good, bad in (
        (discrete.ProxPenalization, 0.33, 0.34),
        (discrete.ProximalSplitting, 0.18, 0.19),
    ):
        assert check_hypotheses(line, scheme(inertia=good)).guaranteed
        failed = [
            each
            for each in check_hypotheses(line, scheme(inertia=bad)).theorems[-1].hypotheses
            if each.verdict == "fails"
        ]
        assert len(failed) == 1 and "inertia" in failed[0].statement
    report = check_hypotheses(catalog.hierarchical_quadratic(), discrete.FBF())
    assert report.guarantee == "averages" and not report.guaranteed
    for flow in (flows.ForwardBackward(), flows.Penalty(), flows.HeavyBall()):
        report = check_hypotheses(line, flow)
        assert report.theorems and report.guaranteed == any(
            each.verified and each.verdict == "holds" for each in report.theorems
        )
    assert not check_hypotheses(BilevelProblem(Affine(0, [1, 0]), line.upper), flows.FBF()).guaranteed


def findings(problem):
    return {
        each.statement.split()[-1]: each
        for each in reversed(check_hypotheses(problem, discrete.Extragradient()).assumptions)
    }


@pytest.mark.slow
def test_assumptions_come_with_counterexamples():
    problem = catalog.pseudomonotone_line()
    found = findings(problem)
    assert found["pseudomonotone"].verdict == "holds" and not found["pseudomonotone"].exact
    x, y = found["monotone"].counterexample
    assert (problem.lower.operator(x) - problem.lower.operator(y)) @ (x - y) < 0

    market = catalog.cournot()
    found = findings(market)
    assert found["monotone"].verdict == "holds" and found["monotone"].exact
    x, y = found["pseudomonotone"].counterexample
    assert market.lower(x, y) >= 0 and market.lower(y, x) > 0

    found = findings(EquilibriumProblem(Affine(ROTATION)))
    x, y = found["cocoercive"].counterexample
    assert abs(ROTATION @ (x - y) @ (x - y)) < 1e-12 < np.linalg.norm(x - y)
    assert findings(EquilibriumProblem(Operator(lambda x: x**3), start=[1.0]))["Lipschitz"].verdict == "fails"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["line", "matrix_game", "skew_box", "cournot"])
@pytest.mark.parametrize("kind", ["flow", "scheme"])
def test_energy(name, kind):
    problem = getattr(catalog, name)()
    run = dynbep.simulate(problem) if kind == "flow" else dynbep.iterate(problem, discrete.FBF())
    report = dynbep.check_energy(problem, run)
    assert report.verdict == "holds" and report.worst_violation == 0
    x = run.x.copy()
    x[-20] += 0.01 * np.linalg.norm(run.final) * np.eye(len(run.final))[1]
    assert dynbep.check_energy(problem, dataclasses.replace(run, x=x)).verdict == "fails"


def test_energy_sees_a_jump_whose_y_is_forged_too():
    problem = catalog.line()
    run = dynbep.simulate(problem)
    along = np.where(run.t[:, None] > 1e6, [0.1, -0.1], 0.0)
    steps = np.asarray(run.schedules["step"](run.t))[:, None]
    report = dynbep.check_energy(
        problem, dataclasses.replace(run, x=run.x + along, y=run.y + along / (1 + steps))
    )
    assert report.mismatch < 1e-12 and report.worst_violation > 0.5 and 5e5 < report.worst_at <= 1e6
