"""The verifier: its independence, mistakes planted in the routes, and certificates that were tampered with."""

import ast
import dataclasses
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import distance

import dynbep
from dynbep import BilevelProblem, EquilibriumProblem, SplitProblem, catalog, functions, sets, solve, verify
from dynbep._inequalities import faces, lifting
from dynbep._solving import ruling, solution_set
from dynbep._solving.estimates import path as path_estimate
from dynbep._solving.routes import path, two_stage
from dynbep._verifying.certificate import Certificate, Claim, Escape, Normal, Tikhonov
from dynbep.bifunctions import Affine, BilinearSaddle, Operator, Potential


def nearest(point):
    return Potential(functions.SquaredDistance(point))


LINE = Affine(np.ones((2, 2)), -4)


def test_the_verifier_imports_no_solver():
    room = Path(dynbep.__file__).parent / "_verifying"
    for file in room.glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
                words = {word for name in names for word in name.split(".")}
                solvers = {"_solving", "host", "host_matrices", "factors", "resolvent", "newton", "ascent"}
                assert not words & (solvers | {"clarabel", "highspy", "qdldl", "linalg", "optimize"}), file


# Each takes a change, which moves the answer by about that much.
FAMILIES = {
    "line": lambda change: (BilevelProblem(LINE, nearest([4 + 2 * change, 2])), [3 + change, 1 - change]),
    "tied costs": lambda change: (
        BilevelProblem(Affine(0.0, [1, 1, 2]), nearest([1 + 2 * change, 0.6, 3]), sets.Simplex(3)),
        [0.7 + change, 0.3 - change, 0],
    ),
    "a row": lambda change: (
        BilevelProblem(
            Affine(np.diag([2.0, 0, 0]), [-2, 0, 0]),
            nearest([0, 3, 1]),
            sets.Halfspace([0, 1, 1], 2 + 2 * change),
        ),
        [1, 2 + change, change],
    ),
    "game": lambda change: (
        BilevelProblem(BilinearSaddle([[1], [1]], 0, -1 - change), nearest([2, 0, 3]), sets.Box(0, 5)),
        [1 + change, 0, 0],
    ),
    "basis pursuit": lambda change: (
        BilevelProblem(
            Potential(functions.LeastSquares([[1, 2]], 4 + 2 * change)), Potential(functions.L1Norm())
        ),
        [0, 2 + change],
    ),
    "lasso": lambda change: (
        EquilibriumProblem(Potential(functions.SquaredDistance([3 + change, 0.5]) + functions.L1Norm())),
        [2 + change, 0],
    ),
    "ball": lambda change: (
        BilevelProblem(Affine(np.diag([0, 1.0]), 0), nearest([3, 1]), sets.Ball(0, 1 + change)),
        [1 + change, 0],
    ),
    "quartic": lambda change: (
        BilevelProblem(
            Potential(functions.Smooth(lambda x: (x.sum() - 4) ** 4)), nearest([4 + 2 * change, 2])
        ),
        [3 + change, 1 - change],
    ),
    "split": lambda change: (
        SplitProblem(EquilibriumProblem(LINE), EquilibriumProblem(nearest([2 + 2 * change])), [[1, -1]]),
        [3 + change, 1 - change],
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_certificate_holds_for_its_own_problem_and_point_only(name, tmp_path):
    problem, answer = FAMILIES[name](0.0)
    solution = solve(problem)
    assert distance(solution.x, answer) < 1e-8 and verify(problem, solution).verdict == "holds"
    for change in (1e-3, -1e-3):
        other, moved = FAMILIES[name](change)
        assert verify(other, solution).verdict == "fails"
        assert verify(problem, dataclasses.replace(solution, x=np.array(moved))).verdict == "fails"
    solution.save(tmp_path / "answer.npz")
    for copy in (dynbep.load(tmp_path / "answer.npz"), pickle.loads(pickle.dumps(solution))):
        assert verify(problem, copy) == verify(problem, solution) and str(copy) == str(solution)
        assert copy.is_unique == solution.is_unique


def test_prices_statuses_and_forms_are_checked_too():
    problem = FAMILIES["tied costs"](0.0)[0]
    solution = solve(problem)
    assert verify(problem, dataclasses.replace(solution, prices=solution.prices + 1e-6)).verdict == "fails"
    assert verify(problem, dataclasses.replace(solution, status="unbounded")).verdict == "fails"
    assert verify(catalog.line(), solution).verdict == "fails"
    assert verify(FAMILIES["game"](0.0)[0], solution).verdict == "fails"
    assert verify(problem, solve(problem, time_limit=1e-9, throw=False)).verdict == "inconclusive"
    assert verify(problem, solve(problem, tol=1e-300, throw=False, time_limit=1)).verdict == "inconclusive"
    with pytest.raises(TypeError, match="must be a Solution"):
        verify(problem, solution.x)


def after(owner, name, change):
    """The mistake of passing a function's result through `change`."""

    def plant(patch):
        original = getattr(owner, name)
        patch.setattr(owner, name, lambda *given, **named: change(original(*given, **named), *given))

    return plant


def before(owner, name, change):
    def plant(patch):
        original = getattr(owner, name)
        patch.setattr(owner, name, lambda *given, **named: original(*change(*given), **named))

    return plant


def on_the_path(plant):
    def both(patch):
        patch.setattr(two_stage, "propose", lambda *_: iter(()))
        plant(patch)

    return both


def constraints(**changes):
    def changed(found, *_):
        return found._replace(**{name: change(getattr(found, name)) for name, change in changes.items()})

    return after(solution_set, "_constraints", changed)


MISTAKES = {
    "selection forgets the forces": constraints(forces=lambda each: 0 * each),
    "selection forgets what is pinned": constraints(fixed=lambda each: each & False),
    "selection fixes the first coordinate": constraints(
        fixed=lambda each: each | (np.arange(len(each)) == 0)
    ),
    "selection forgets the curvature": constraints(curvature=lambda each: 0 * each),
    "selection scales the offset": after(
        solution_set, "_laid_out", lambda found, *_: found.replace(offset=1.001 * found.offset)
    ),
    "selection drops the curved sets": before(
        two_stage, "selection", lambda model, witness, with_curved: (model, witness, False)
    ),
    "a face sees no null direction": after(faces.Face, "null_directions", lambda found, *_: 0 * found),
    "the lifting drops the rows": before(
        lifting.Lifting,
        "multipliers",
        lambda self, level, matrix, first, shift, *rest: (self, level, matrix, first, shift + 1e-3, *rest),
    ),
    "the lifting halves a term": before(
        lifting.Lifting, "_add_term", lambda self, level, weight, *rest: (self, level, weight / 2, *rest)
    ),
    "the lifting flips the upper offset": after(
        lifting.Lifting,
        "inequality",
        lambda found, _, level: found.replace(offset=-found.offset) if level == "upper" else found,
    ),
    "the lifting transposes": after(
        lifting.Lifting, "inequality", lambda found, *_: found.replace(matrix=found.matrix.T)
    ),
    "the lifting widens the box": after(
        lifting.Lifting, "inequality", lambda found, *_: found.replace(lower=found.lower - 1e-4)
    ),
    "the path rests at once": on_the_path(
        lambda patch: patch.setattr(path._Follower, "point", _resting(path._Follower.point))
    ),
    "the limit is extrapolated wrongly": on_the_path(
        after(
            path_estimate,
            "limit_of",
            lambda found, *_: found._replace(weights=np.eye(len(found.weights))[0], last=0),
        )
    ),
}


def _resting(point):
    return lambda self, epsilon, earlier, start: (
        earlier[-1] if earlier else point(self, epsilon, earlier, start)
    )


def wrong_points():
    for name in ("line", "tied costs", "a row", "game", "lasso", "ball"):
        problem, answer = FAMILIES[name](0.0)
        solution = solve(problem, throw=False, time_limit=5)
        if solution.status != "inaccurate" and not distance(solution.x, answer) < 1e-7:
            yield name


@pytest.mark.parametrize("mistake", MISTAKES)
def test_no_planted_mistake_converges(mistake, monkeypatch):
    MISTAKES[mistake](monkeypatch)
    assert list(wrong_points()) == []
    # Without the verifier, the mistake does give a wrong answer.
    monkeypatch.setattr(ruling, "check", lambda *_: dynbep.Verification("holds", "unchecked", 0.0, 0.0, 0.0))
    assert next(wrong_points(), None)


def solution_with(certificate, status):
    numbers = dict.fromkeys(("lower_residual", "upper_residual", "error_estimate"), 0)
    return dynbep.Solution(
        x=certificate.point,
        multiplier=certificate.point,
        status=status,
        message="",
        prices=certificate.prices,
        certificate=certificate,
        **numbers,
    )


def forged(problem, status, claim, point, evidence, prices=()):
    point, prices = np.array(point, float), np.array(prices, float)
    certificate = Certificate(claim, point, 0 * point, 1.0, prices, np.zeros(0), evidence, 0 * point)
    return verify(problem, solution_with(certificate, status)).verdict


def test_a_tiny_epsilon_or_a_tiny_price_proves_nothing():
    problem, none = BilevelProblem(Affine(np.ones((2, 2)), -4), nearest([4, 2])), np.zeros(0)
    at_rest = Tikhonov(1e-20, np.array([2.0, 2.0]), none, none, none)
    assert forged(problem, "converged", Claim.ANSWER, [2, 2], at_rest) == "inconclusive"
    # The row x₁ ≤ 2 touches the line at (2, 2), and the upper level pulls away from it.
    problem = BilevelProblem(problem.lower, nearest([0, 4]), sets.Halfspace([1, 0], 2))
    normal = Normal(none, np.zeros(2), np.full(2, 0.5), np.array([-4.0]), none)
    assert forged(problem, "converged", Claim.ANSWER, [2, 2], normal, prices=[1e-18]) == "fails"


def test_huge_multipliers_and_far_points_buy_no_loose_test():
    twice = sets.Polyhedron(A_eq=[[1, 1], [1, 1]], b_eq=[2, 2])
    assert (
        forged(
            EquilibriumProblem(nearest([3, 0]), twice), "converged", Claim.ANSWER, [1, 1], None, [1e16, -1e16]
        )
        == "inconclusive"
    )
    none, unsolvable = np.zeros(0), BilevelProblem(Affine([[1, -1], [-1, 1]], -1), Affine(0.0))
    flat = Normal(none, np.zeros(2), np.zeros(2), none, none)
    assert forged(unsolvable, "converged", Claim.ANSWER, [1e17, 1e17], flat) == "inconclusive"


@pytest.mark.parametrize(
    ("lower", "bound", "verdict"),
    [
        (Affine(0.0, [-1, 1]), np.inf, "holds"),
        (Affine(0.0, [-1, 1]), 1e30, "fails"),
        (Affine(0.0, [0, 1]), np.inf, "fails"),
        (Affine(1e-20, [-1, 1]), np.inf, "fails"),
        (Affine([[0, 1], [-1, 0]], [-1, 1]), np.inf, "fails"),
        (Operator(lambda x: jnp.tanh(x) - 2), np.inf, "holds"),
        (Operator(lambda x: 1e-20 * x - 1), np.inf, "fails"),
        (Operator(lambda x: -jnp.exp(-x)), np.inf, "inconclusive"),
        (Operator(lambda x: jnp.array([x[1] - 1, -x[0]])), np.inf, "inconclusive"),
        (Operator(lambda x: -1 / x), np.inf, "inconclusive"),
    ],
)
def test_directions(lower, bound, verdict):
    problem, escape = (
        EquilibriumProblem(lower, sets.Box([0, 0], bound)),
        Escape(np.array([1.0, 0]), np.zeros(0)),
    )
    assert forged(problem, "no_solution", Claim.LOWER_ESCAPES, [0, 0], escape) == verdict


@pytest.mark.parametrize(
    ("operator", "domain", "point"),
    [
        (lambda x: jnp.tanh(x) - 0.5, None, [-1e60, 0]),
        (lambda x: jnp.tanh(x) - 0.5, None, [1e-60, 0]),
        (lambda x: jnp.array([x[1] - 1, 1 - x[0]]), None, [1e-30, 0]),
        (lambda x: jnp.array([jnp.minimum(x[1], 0), 0]), sets.Box(0, np.inf), [0, -5]),
    ],
    ids=["from far behind", "a tiny length", "a rotation and a tiny length", "off the domain"],
)
def test_where_a_ray_begins_hides_no_solution(operator, domain, point):
    problem = EquilibriumProblem(Operator(operator), domain)
    escape = Escape(np.array([1.0, 0]), np.zeros(0))
    assert forged(problem, "no_solution", Claim.LOWER_ESCAPES, point, escape) in ("fails", "inconclusive")


def test_a_sampled_ray_must_begin_in_a_curved_set():
    disc_times_line = sets.Product([sets.Box([-np.inf], [np.inf]), sets.Ball([0, 0], 1)])
    lower = Operator(lambda x: jnp.array([jnp.minimum(x[1] + 1, 0), 0, 0]))
    point = np.array([0.0, -5, 0])
    escape = Escape(np.array([1.0, 0, 0]), np.zeros(0))
    certificate = Certificate(
        Claim.LOWER_ESCAPES, point, 0 * point, 1.0, np.zeros(0), np.zeros(2), escape, 0 * point
    )
    solution = solution_with(certificate, "no_solution")
    assert verify(EquilibriumProblem(lower, disc_times_line), solution).reason == "the point is off a set"


def test_an_answer_of_zero_cannot_name_its_own_length():
    problem = EquilibriumProblem(nearest([0, 0]))
    solution = solve(problem)
    loose = dataclasses.replace(solution.certificate, error=np.full(2, 1e7), length=1e18)
    assert (
        verify(EquilibriumProblem(nearest([1, 1])), dataclasses.replace(solution, certificate=loose)).verdict
        != "holds"
    )


def test_underflow_is_no_zero():
    none, problem = np.zeros(0), BilevelProblem(Affine(0.0), Operator(lambda x: -jnp.exp(-x)), start=[0.0])
    flat = Normal(none, np.zeros(1), np.zeros(1), none, none)
    assert forged(problem, "converged", Claim.ANSWER, [1e5], flat) == "inconclusive"
    dead_zone = BilevelProblem(Affine(0.0), Operator(lambda x: jnp.minimum(x - 1, 0)), start=[0.0])
    assert forged(dead_zone, "converged", Claim.ANSWER, [1e5], flat) == "holds"


@pytest.mark.parametrize("kind", ["operator", "potential", "matrix"])
def test_a_level_that_is_monotone_on_its_domain_only(kind):
    """On the simplex the force is the same in each coordinate, so every point is a solution. J + Jᵀ is indefinite."""
    c = np.array([1.0, 2, 4])
    if kind == "operator":
        lower = Operator(lambda x: c @ x + c * (x.sum() - 1))
    elif kind == "matrix":
        lower = Affine(np.add.outer(c, c), -c, check=False)
    else:
        lower = Potential(functions.Smooth(lambda x: (c @ x) * (x.sum() - 1)))
    solution = solve(BilevelProblem(lower, nearest([0.6, 0.3, 0.1]), sets.Simplex(3)))
    assert distance(solution.x, [0.6, 0.3, 0.1]) < 1e-8


def flat_on_simplex(x):
    c = np.array([1.0, 2, 4])
    return c @ x + c * (x.sum() - 1)


@pytest.mark.parametrize(
    ("weight", "slopes", "level"),
    [
        (1e-8, np.ones(1), 1.0),
        (1.0, np.ones(1), 1e5),
        (1.0, np.geomspace(1, 1e4, 60), 1.0),
        pytest.param(1.0, np.geomspace(1, 1e2, 510), 1.0, marks=pytest.mark.slow),
    ],
    ids=["a weak block", "mixed units", "a wide spectrum", "too large to write out"],
)
def test_other_coordinates_do_not_hide_that(weight, slopes, level):
    lower = Operator(lambda x: jnp.concatenate([weight * flat_on_simplex(x[:3]), slopes * (x[3:] - level)]))
    domain = sets.Product(sets.Simplex(3), sets.Reals(len(slopes)))
    solution = solve(BilevelProblem(lower, nearest(np.r_[0.6, 0.3, 0.1, 0 * slopes]), domain))
    assert np.abs(solution.x[:3] - [0.6, 0.3, 0.1]).max() < 1e-7


def test_a_curved_set_may_have_no_interior_either():
    plane = sets.Projected(lambda x: x - (x.sum() - 1) / 3, 3)
    solution = solve(BilevelProblem(Operator(flat_on_simplex), nearest([0.6, 0.3, 0.1]), plane))
    assert distance(solution.x, [0.6, 0.3, 0.1]) < 1e-8
    # At a symmetric matrix the force is skew, and so normal to the cone.
    skew, weights = np.array([0, 1.0, -1, 0]), np.array([1, 0.5, 0.5, 2])
    lower = Operator(lambda x: skew * (weights @ x) + weights * (skew @ x))
    solution = solve(BilevelProblem(lower, nearest([2, 0.5, 0.5, 1]), sets.SemidefiniteCone(2)))
    assert distance(solution.x, [2, 0.5, 0.5, 1]) < 1e-8


def test_a_large_function_is_certified_along_its_domain(tmp_path):
    """Each of 260 pairs of roads shares a demand, and only the first roads' total is priced."""
    first = np.tile([1.0, 0], 260)
    lower = Operator(lambda x: first * jnp.sinh(first @ x / 130 - 1))
    wishes = np.linspace(-0.2, 1.2, 260)  # symmetric about ½, so that clipped they add up to 130
    target = np.c_[wishes + 0.1, 0.9 - wishes].ravel()
    problem = BilevelProblem(lower, nearest(target), sets.Product([sets.Simplex(2)] * 260))
    solution = solve(problem)
    assert distance(solution.x[::2], wishes.clip(0, 1)) < 1e-8
    assert len(solution.certificate.evidence.base) == 520
    solution.save(tmp_path / "roads.npz")
    assert verify(problem, dynbep.load(tmp_path / "roads.npz")).verdict == "holds"


@pytest.mark.parametrize("is_lower", [True, False])
def test_a_level_that_is_monotone_on_its_domain_only_hides_no_tie(is_lower):
    c = np.array([1.0, 3])
    levels = [Operator(lambda x: c @ x + c * (x.sum() - 1)), Affine(0.0)]
    problem = BilevelProblem(*(levels if is_lower else levels[::-1]), sets.Simplex(2))
    assert solve(problem).is_unique is not True
    assert solve(BilevelProblem(levels[0], Affine(1.0), sets.Simplex(2))).is_unique is True


def test_an_inaccurate_solution_without_prices_is_judged_by_those_of_its_certificate():
    problem = BilevelProblem(
        Affine(0.0, [-1.0, -1.0]),
        Potential(functions.SquaredDistance([4, 2])),
        sets.Polyhedron([[1, 1]], [4]),
    )
    solution = solve(problem)
    unpriced = dataclasses.replace(solution, prices=np.array([np.nan]))
    assert verify(problem, unpriced).verdict == "fails"
    given_up = dataclasses.replace(unpriced, status=dynbep.Status.INACCURATE)
    assert verify(problem, given_up).verdict == "inconclusive"
