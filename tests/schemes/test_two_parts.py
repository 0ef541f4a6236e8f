"""A lower level that is a smooth part plus a term with a known prox."""

import cvxpy
import jax.numpy as jnp
import numpy as np
import pytest

import discrete
import dynbep
from dynbep import bifunctions, flows, functions, sets

random = np.random.default_rng(3)
A = random.normal(size=(6, 3))[:, [0, 1, 2, 0, 1]]
B_VECTOR, TARGET, WEIGHT = A @ [1, -1, 0, 1, -1] + random.normal(size=6), random.normal(size=5), 1.5
L = np.linalg.norm(A, 2) ** 2
UPPER = bifunctions.Potential(functions.SquaredDistance(TARGET))
SQUARES = functions.LeastSquares(A, B_VECTOR)
LASSO = dynbep.BilevelProblem(bifunctions.Potential(SQUARES + WEIGHT * functions.L1Norm()), UPPER)


@pytest.fixture(scope="module")
def answer():
    """All solutions of a lasso share Ax and ‖x‖₁."""
    x = cvxpy.Variable(5)
    cost = cvxpy.sum_squares(A @ x - B_VECTOR) / 2 + WEIGHT * cvxpy.norm1(x)
    cvxpy.Problem(cvxpy.Minimize(cost)).solve("CLARABEL")
    solutions = [A @ x == A @ x.value, cvxpy.norm1(x) <= np.abs(x.value).sum() + 1e-8]
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - TARGET)), solutions).solve("CLARABEL")
    return x.value


def B(x):
    return A.T @ (A @ x - B_VECTOR)


def prox(v, c):
    return np.sign(v) * np.maximum(np.abs(v) - c * WEIGHT, 0)


def J(v, step, c):
    """The resolvent of step·g + c·h."""
    return prox((v + step * TARGET) / (1 + step), c / (1 + step))


def fbf(x, before, n, kept, c=0.9 / L, step=1.0):
    y = J(x - c * B(x), step / n**0.75, c)
    return y + c * (B(x) - B(y))


def inertial_fbf(x, before, n, kept):
    return fbf(x + 0.1 * (x - before), before, n, kept, c=0.7 / L, step=0.7)


def linesearch_fbf(x, before, n, kept):
    c, penalty = kept.get("c", 1 / L), n**0.75 / L
    while True:
        y = J(x - c * B(x), c / penalty, c)
        if c * np.linalg.norm(B(y) - B(x)) <= 0.9 * np.linalg.norm(y - x):
            kept["c"] = 1.05 * c
            return y + c * (B(x) - B(y))
        c /= 2


def reflected(x, before, n, kept, c=0.45 / L):
    return J(x - c * (2 * B(x) - B(before)), 0.5 / n**0.75, c)


def golden_ratio(x, before, n, kept):
    c, theta, mean = kept.get("all", (1 / L, 1.0, x))
    if n > 1:
        safe = 1.5 * theta * np.sum((x - before) ** 2) / (4 * c * np.sum((B(x) - B(before)) ** 2))
        following = min((1 / 1.5 + 1 / 1.5**2) * c, safe)
        c, theta = following, 1.5 * following / c
    mean = (0.5 * x + mean) / 1.5
    kept["all"] = c, theta, mean
    return J(mean - c * B(x), c * L / n**0.75, c)


def regularized(x, before, n, kept, c=0.5 / L):
    y = prox(x - c * B(x) - 0.5 / n**0.75 * (x - TARGET), c)
    return prox(x - c * B(y) - 0.5 / n**0.75 * (y - TARGET), c)


def anchored(x, before, n, kept, c=0.9 / L):
    y = prox(x - c * B(x) - 2 / (n + 2) * (x - TARGET), c)
    return J(x - c * B(y), 2 / (n + 3), c)


def fast_ogda(x, before, n, kept, c=0.2 / L):
    def force(z):
        return c * B(z) + 2 / (n + 50) * (z - TARGET)

    (last, normal), a = kept.get("all", (force(x), 0)), n / (n + 10)
    y = x + a * (x - before) - (1 - a) * (last + normal)
    v = y - (1 + a) * (force(y) - last - normal)
    following = prox(v, (1 + a) * c)
    kept["all"] = force(y), (v - following) / (1 + a)
    return following


def forward_backward(x, before, n, kept, c=0.9 / L):
    return J(x + 0.1 * (x - before) - c * B(x), 1 / n**0.75, c)


def fista(x, before, n, kept):
    w = x + (n - 1) / (n + 5) * (x - before)
    return J(w - B(w) / L, 1 / n**1.5, 1 / L)


def big_sam(x, before, n, kept):
    return min(1, 2 / n) * TARGET + (1 - min(1, 2 / n)) * prox(x - B(x) / L, 1 / L)


def bi_sg(x, before, n, kept):
    y = prox(x - B(x) / L, 1 / L)
    return y - (y - TARGET) / n**0.75


SCHEMES = {
    discrete.FBF: fbf,
    discrete.InertialFBF: inertial_fbf,
    discrete.LinesearchFBF: linesearch_fbf,
    discrete.ForwardReflectedBackward: reflected,
    discrete.GoldenRatio: golden_ratio,
    discrete.RegularizedExtragradient: regularized,
    discrete.AnchoredExtragradient: anchored,
    discrete.FastOGDA: fast_ogda,
    discrete.InertialForwardBackward: forward_backward,
    discrete.FastProximalGradient: fista,
    discrete.SequentialAveraging: big_sam,
    discrete.HybridSteepestDescent: bi_sg,
}


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_explicit_scheme_follows_its_formula_to_the_answer(scheme, answer):
    run = dynbep.iterate(LASSO, scheme(), steps=200_000, save=np.r_[0:31, 200_000])
    points, kept = [np.zeros(5)] * 2, {}
    for n in range(1, 31):
        points.append(SCHEMES[scheme](points[-1], points[-2], n, kept))
    np.testing.assert_allclose(run.x[:31], points[1:], atol=1e-11)
    np.testing.assert_allclose(run.final, answer, atol=5e-3)


@pytest.mark.parametrize("flow", [flows.ForwardBackward(), flows.VanishingDamping(hessian_damping=1)])
def test_each_explicit_flow_has_the_answer_as_its_limit(flow, answer):
    final = dynbep.iterate(LASSO, discrete.discretize(flow, "explicit", 0.25), steps=100_000).final
    np.testing.assert_allclose(final, answer, atol=1e-2)


@pytest.mark.slow
def test_the_fbf_flow_nears_the_answer_within_its_bound_and_its_energy_inequality(answer):
    path = dynbep.simulate(LASSO)
    np.testing.assert_allclose(path.final, answer, atol=1e-4)
    error, bound = (dynbep.measure(LASSO, path, each) for each in ("error", "error_bound"))
    assert (error <= bound).all() and bound[-1] < 1e-3
    assert dynbep.check_energy(LASSO, path).verdict == "holds"


class Reflected(dynbep.Penalized, dynbep.Scheme):
    """Its theorem was written for a smooth level."""

    default_step, default_product, requires = "0.5/(G*n^0.75)", "0.45/L", ("smooth",)

    def update(self, levels, state, n):
        push = self.step(n) * self.penalty(n) * levels.lower.operator(2 * state.x - state.previous)
        return levels.upper.resolvent(state.x - push, self.step(n), self.penalty(n))

    def theorems(self, facts):
        hypotheses = [*facts.selecting(self.step, self.penalty), facts.lower.lipschitz]
        return [dynbep.Theorem("Mine", hypotheses, "x → the solution", basis="proved")]


class Projected(dynbep.Penalized, dynbep.Scheme):
    """Its last projection must not take h a second time."""

    requires = ("smooth",)

    def update(self, levels, state, n):
        c, Bx = self.step(n) * self.penalty(n), levels.lower.operator(state.x)
        y = levels.upper.resolvent(state.x - c * Bx, self.step(n), self.penalty(n))
        return levels.lower.project(y + c * (Bx - levels.lower.operator(y)))


class Averaging(dynbep.Scheme):
    step: dynbep.Schedule = dynbep.parameter("1/L")
    requires = ("smooth",)

    def update(self, levels, state, n):
        x, a = state.x, jnp.minimum(1, 2 / n)
        y = levels.lower.project(x - self.step(n) * levels.lower.operator(x), self.step(n))
        return a * (x - levels.upper.operator(x)) + (1 - a) * y


class OwnFlow(dynbep.Penalized, dynbep.Flow):
    requires = ("smooth",)

    def field(self, levels, t, x):
        return (
            levels.upper.resolvent(
                x - self.step(t) * self.penalty(t) * levels.lower.operator(x), self.step(t), self.penalty(t)
            )
            - x
        )


@pytest.mark.parametrize(
    "own, formula",
    [
        (Reflected(), reflected),
        (Projected(), fbf),
        (Averaging(), big_sam),
        (
            discrete.discretize(OwnFlow(), "explicit"),
            lambda x, before, n, kept: forward_backward(x, x, n, kept),
        ),
    ],
)
def test_a_users_method_gets_the_term_where_it_gives_a_weight(own, formula):
    points = [np.zeros(5)] * 2
    for n in range(1, 21):
        points.append(formula(points[-1], points[-2], n, {}))
    np.testing.assert_allclose(dynbep.iterate(LASSO, own, steps=20, save="all").x, points[1:], atol=1e-12)


def test_a_method_that_gives_the_term_no_weight_is_refused():
    class Halved(Reflected):
        def update(self, levels, state, n):
            return levels.upper.resolvent(state.x - levels.lower.operator(state.x) / (3 * L), self.step(n))

    class OnlySaved(OwnFlow):
        def field(self, levels, t, x):
            return -levels.lower.operator(x)

        def auxiliary(self, levels, t, x):
            return levels.lower.project(x, 1.0)

    for method in Halved(), OnlySaved(), discrete.discretize(OnlySaved(), "explicit"):
        with pytest.raises(ValueError, match=r"resolvent\(x, step, penalty\)"):
            (dynbep.simulate if isinstance(method, dynbep.Flow) else dynbep.iterate)(LASSO, method)
    with pytest.raises(ValueError, match="not smooth"):
        dynbep.iterate(LASSO, discrete.PrimalDual())


def test_only_a_theorem_that_covers_the_term_guarantees_anything():
    report = dynbep.check_hypotheses(LASSO, discrete.FBF())
    assert report.guaranteed and "smooth part" in str(report)
    assert dynbep.check_hypotheses(LASSO, discrete.SequentialAveraging()).guaranteed
    assert not dynbep.check_hypotheses(
        LASSO, discrete.FBF(penalty=f"1.1*n^0.75/{L}", step="1/n^0.75")
    ).guaranteed
    for method in Reflected(), flows.HeavyBall(), discrete.PrimalDual():
        assert dynbep.check_hypotheses(LASSO, method).guarantee == "nothing"
    assert dynbep.check_hypotheses(
        dynbep.BilevelProblem(bifunctions.Potential(SQUARES), UPPER), Reflected()
    ).guaranteed


def test_the_term_and_a_domain_share_the_backward_step():
    lower = bifunctions.Potential(functions.LeastSquares([[1, 1]], [4]) + functions.L1Norm())
    problem = dynbep.BilevelProblem(
        lower, bifunctions.Potential(functions.SquaredDistance([4, 2])), sets.Box(0, 2)
    )
    # The solutions have x₁ + x₂ = 3.
    np.testing.assert_allclose(
        dynbep.iterate(problem, discrete.FastProximalGradient()).final, [2, 1], atol=1e-4
    )
