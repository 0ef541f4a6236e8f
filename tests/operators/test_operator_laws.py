"""One list of laws for every set, function and bifunction. CVXPY states each a second time."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import monotone_matrix, optimum

from dynbep import L2, bifunctions, functions, sets

N = 4
_random = np.random.default_rng(0)
M, PSD = monotone_matrix(_random, N), monotone_matrix(_random, N, skew=0)
A, V = _random.normal(size=(3, N)), _random.normal(size=N)
ROWS = np.vstack([A, 2 * A[0], A[0] + A[1]])
BOUNDS = np.array([1, 1, 1, 2, 2.0])
TALL, LABELS = _random.normal(size=(16, N)), _random.choice([-1.0, 1.0], 16)


def square(x):
    return cp.reshape(x, (2, 2), order="C")


SETS = {
    "reals": (sets.Reals(N), lambda x: []),
    "box": (
        sets.Box([-1, 0, -np.inf, 0.5], [1, np.inf, 2, 0.5]),
        lambda x: [cp.abs(x[0]) <= 1, x[1] >= 0, x[2] <= 2, x[3] == 0.5],
    ),
    "ball": (sets.Ball(V, 2), lambda x: [cp.norm(x - V) <= 2]),
    "halfspace": (sets.Halfspace(V, 1), lambda x: [V @ x <= 1]),
    "hyperplane": (sets.Hyperplane(V, 1), lambda x: [V @ x == 1]),
    "simplex": (sets.Simplex(N, 2), lambda x: [x >= 0, cp.sum(x) == 2]),
    "polyhedron": (
        sets.Polyhedron(ROWS, BOUNDS, [V, 3 * V], [0, 0], -2, 2),
        lambda x: [ROWS @ x <= BOUNDS, V @ x == 0, cp.abs(x) <= 2],
    ),
    "product": (
        sets.Product(sets.Ball([0], 1), sets.Simplex(2), sets.Box([0], 3)),
        lambda x: [cp.abs(x[0]) <= 1, x[1:] >= 0, x[1] + x[2] == 1, x[3] <= 3],
    ),
    "intersection": (
        sets.Intersection(sets.Ball(0, 1), sets.Box(-0.3, 0.8), sets.Halfspace(V, 0)),
        lambda x: [cp.norm(x) <= 1, x >= -0.3, x <= 0.8, V @ x <= 0],
    ),
    "l1_ball": (sets.L1Ball(V, 1.5), lambda x: [cp.norm1(x - V) <= 1.5]),
    "second_order_cone": (sets.SecondOrderCone(N), lambda x: [cp.norm(x[1:]) <= x[0]]),
    "semidefinite_cone": (sets.SemidefiniteCone(2), lambda x: [x[1] == x[2], square(x) >> 0]),
    "projected": (sets.Projected(lambda x: jnp.clip(x, -1, 1), N), lambda x: [cp.abs(x) <= 1]),
}

FUNCTIONS = {
    "quadratic": (functions.Quadratic(PSD, V), lambda x: cp.quad_form(x, cp.psd_wrap(PSD)) / 2 + V @ x),
    "least_squares": (functions.LeastSquares(A, 1), lambda x: cp.sum_squares(A @ x - 1) / 2),
    "to_point": (functions.SquaredDistance(V), lambda x: cp.sum_squares(x - V) / 2),
    "to_set": (
        functions.SquaredDistance(sets.Box(-1, 1)),
        lambda x: cp.sum_squares(cp.pos(cp.abs(x) - 1)) / 2,
    ),
    "distance": (functions.Distance(sets.Ball(V, 1)), lambda x: cp.pos(cp.norm(x - V) - 1)),
    "l1": (functions.L1Norm(), cp.norm1),
    "weighted_l1": (functions.L1Norm([1, 0.5, 2], A), lambda x: np.array([1, 0.5, 2]) @ cp.abs(A @ x)),
    "total_variation": (
        functions.TotalVariation((2, 2)),
        lambda x: cp.norm(cp.hstack([x[1] - x[0], x[2] - x[0]])) + cp.abs(x[3] - x[1]) + cp.abs(x[3] - x[2]),
    ),
    "anisotropic": (
        functions.TotalVariation((2, 2), False),
        lambda x: cp.norm1(x[[1, 2, 3, 3]] - x[[0, 0, 1, 2]]),
    ),
    "nuclear": (functions.NuclearNorm((2, 2)), lambda x: cp.normNuc(square(x))),
    "groups": (functions.GroupNorm([[0, 3], [1, 2]]), lambda x: cp.norm(x[[0, 3]]) + cp.norm(x[1:3])),
    "overlapping": (functions.GroupNorm([[0, 1, 2], [2, 3]]), lambda x: cp.norm(x[:3]) + cp.norm(x[2:])),
    "max_affine": (functions.MaxAffine(TALL, 0.1 * LABELS), lambda x: cp.max(TALL @ x + 0.1 * LABELS)),
    "huber": (functions.Huber(TALL, 1, 0.5), lambda x: cp.sum(cp.huber(TALL @ x - 1, 0.5)) / 2),
    "hinge": (functions.Hinge(TALL, LABELS > 0), lambda x: cp.sum(cp.pos(1 - cp.multiply(LABELS, TALL @ x)))),
    "logistic": (
        functions.Logistic(TALL, LABELS),
        lambda x: cp.sum(cp.logistic(-cp.multiply(LABELS, TALL @ x))),
    ),
    "entropy": (functions.Entropy(), lambda x: -cp.sum(cp.entr(x))),
    "smooth": (
        functions.Smooth(lambda x: jnp.sum(jnp.logaddexp(x, -x))),
        lambda x: cp.sum(cp.logistic(2 * x) - x),
    ),
    "sum": (
        2 * functions.L1Norm() + functions.LeastSquares(A, 1) / 2,
        lambda x: 2 * cp.norm1(x) + cp.sum_squares(A @ x - 1) / 4,
    ),
}

BIFUNCTIONS = {
    "affine": (bifunctions.Affine(M, V), "polyhedron"),
    "affine, factorised": (bifunctions.Affine(M, V), "reals"),
    "operator": (bifunctions.Operator(lambda x: M @ x + jnp.tanh(x)), "simplex"),
    "nonsmooth potential": (bifunctions.Potential(FUNCTIONS["sum"][0]), "intersection"),
    "mixed": (bifunctions.Mixed(PSD + M, PSD, V), "ball"),
    "saddle": (bifunctions.Saddle(lambda u, v: jnp.sum(u**4) + u @ v - jnp.sum(jnp.cosh(v)), 2), "product"),
    "bilinear": (bifunctions.BilinearSaddle(A[:2, :2], [1, 0], [0, -1]), "projected"),
    "nash": (
        bifunctions.Nash([lambda x: x[0] ** 2 + x[0] * x[1], lambda x: x[1:] @ x[1:] - x[0] * x[1]], [1, 3]),
        "halfspace",
    ),
    "general": (
        bifunctions.General(lambda x, y: (M @ x) @ (y - x) + jnp.sum(jnp.exp(y) - jnp.exp(x))),
        "box",
    ),
    "sum": (0.5 * bifunctions.Affine(M) + bifunctions.Potential(FUNCTIONS["distance"][0]), "hyperplane"),
}


def points(count, seed=1):
    return 2 * np.random.default_rng(seed).normal(size=(count, N))


def assert_firmly_nonexpansive(inputs, outputs):
    moves, changes = np.diff(inputs, axis=0), np.diff(outputs, axis=0)
    assert np.all(np.sum(changes**2, axis=1) <= np.sum(changes * moves, axis=1) + 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS)
def test_set(name):
    region, constraints = SETS[name]
    xs, y = points(8), cp.Variable(N)
    nearest = np.array([region.project(x) for x in xs])
    assert_firmly_nonexpansive(xs, nearest)
    for x, z in zip(xs[:3], nearest, strict=False):
        assert np.linalg.norm(x - z) == pytest.approx(
            optimum(cp.Minimize(cp.norm(y - x)), constraints(y)), abs=1e-7
        )
        y.value = z
        assert all(np.max(each.violation()) < 1e-12 for each in constraints(y))
        assert region.contains(z) and region.contains(x) == np.allclose(x, z)
        for p in (x, x - z):
            assert region.support(p) == pytest.approx(optimum(cp.Maximize(p @ y), constraints(y)), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_function(name):
    phi, expression = FUNCTIONS[name]
    xs, y = points(6), cp.Variable(N)
    nearest = np.array([phi.prox(x, 0.7) for x in xs])
    assert_firmly_nonexpansive(xs, nearest)
    for x, z in zip(xs[:3], nearest, strict=False):
        least = optimum(cp.Minimize(0.7 * expression(y) + cp.sum_squares(y - x) / 2))
        assert 0.7 * phi(z) + np.sum((z - x) ** 2) / 2 == pytest.approx(least, abs=1e-7)
        for p in ((x - z) / 0.7 * 0.9 + 0.1 * V * (name == "quadratic"), 3 * x):
            assert phi.conjugate(p) == pytest.approx(
                optimum(cp.Maximize(p @ y - expression(y))), rel=1e-6, abs=1e-6
            )


@pytest.mark.slow
@pytest.mark.parametrize("name", BIFUNCTIONS)
def test_bifunction(name):
    f, domain = BIFUNCTIONS[name][0], SETS[BIFUNCTIONS[name][1]][0]
    xs, inside = points(6), np.array([domain.project(x) for x in points(6, seed=2)])
    at = inside[0]
    for step in (0.3, 40.0):
        resolved = np.array([f.resolvent(x, step, domain) for x in xs])
        assert_firmly_nonexpansive(xs, resolved)
        for x, z in zip(xs[:3], resolved, strict=False):
            nearest = f.prox(at, x, step, domain)
            assert domain.contains(z) and domain.contains(nearest)
            for y in (*inside[:3], *(z + 1e-3 * (inside[3:] - z))):
                assert step * f(z, y) + (z - x) @ (y - z) >= -1e-9
                assert step * (f(at, y) - f(at, nearest)) + (nearest - x) @ (y - nearest) >= -1e-9
    assert abs(f(at, at)) < 1e-14
    assert all(f(at, y) >= f.operator(at) @ (y - at) - 1e-10 for y in inside)
    transform = f.fitzpatrick(at, V, domain)
    assert all(transform >= V @ y + f(y, at) - 1e-9 for y in inside)  # y = at gives F(u, q) ≥ ⟨q, u⟩


@pytest.mark.parametrize("name", ["reals", "box", "polyhedron"])
def test_affine_fitzpatrick_transform_is_a_quadratic_program(name):
    (domain, constraints), y, u = SETS[name], cp.Variable(N), points(1)[0]
    for q in (M @ u + V + (M + M.T) @ V, points(2)[1]):
        gain = (q - V + M.T @ u) @ y + V @ u - cp.quad_form(y, cp.psd_wrap((M + M.T) / 2))
        assert bifunctions.Affine(M, V).fitzpatrick(u, q, domain) == pytest.approx(
            optimum(cp.Maximize(gain), constraints(y)), abs=1e-6
        )


def test_a_bounded_domain_never_gives_an_infinite_transform():
    rotation = bifunctions.Affine([[0, 1], [-1, 0]])
    assert rotation.fitzpatrick([0, 0], [1e-9, -2e-9], sets.Box(-1, 1)) == pytest.approx(3e-9)
    assert rotation.fitzpatrick([0, 0], [1e-9, -2e-9]) == np.inf


@pytest.mark.parametrize("shortest", [1, 6], ids=["of any length", "equally long"])
def test_hundreds_of_simplices_are_one_operation(shortest):
    import jax

    random = np.random.default_rng(0)
    sizes, totals = random.integers(shortest, 7, 500), random.uniform(0.1, 5, 500)
    product, x = sets.Product(*map(sets.Simplex, sizes, totals)), 3 * random.normal(size=sizes.sum())
    cuts = np.cumsum(sizes)[:-1]
    for own, found, total in zip(
        np.split(x, cuts), np.split(np.asarray(product.project(x)), cuts), totals, strict=True
    ):
        level = ((np.cumsum(np.sort(own)[::-1]) - total) / np.arange(1, len(own) + 1)).max()
        np.testing.assert_allclose(found, np.maximum(own - level, 0), atol=1e-13)
    assert len(str(jax.make_jaxpr(lambda x: product.project(x))(x)).splitlines()) < 400


def test_a_simplex_that_is_one_point_has_no_slope_in_x():
    import jax

    point = sets.Simplex(3, total=0)
    for domain in (point, sets.Product(point, point), sets.Product(point, sets.Simplex(2, total=0))):
        assert not jax.jacrev(lambda x, domain=domain: domain.project(x))(np.zeros(domain.dim)).any()


def test_l2_coordinates_are_euclidean():
    space = L2(1, 3, 16)
    x = space.coordinates(np.exp)
    assert x @ space.coordinates(lambda t: t) == pytest.approx(2 * np.exp(3))
    assert space.function(x)(1.234) == pytest.approx(np.exp(1.234))


@pytest.mark.parametrize(
    "text",
    [
        "Product(Simplex(2), Reals(dim=1))",
        "Product(Box([0], [1]), Reals(dim=2), Box([-inf], [3]), Simplex(2))",
    ],
)
def test_a_product_shows_its_free_coordinates_as_reals(text):
    assert repr(eval(text, {**vars(sets), "inf": np.inf})) == text
