"""Tasks of convex optimisation, each stated for dynbep and for CVXPY."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dynbep import BilevelProblem, EquilibriumProblem, functions, sets
from dynbep.bifunctions import Affine, BilinearSaddle, Potential


class Model(NamedTuple):
    """For CVXPY. Without an upper objective the lower one has one minimiser, and one solve is enough."""

    x: Any
    lower: Any
    upper: Any = None
    constraints: tuple[Any, ...] = ()


class Task(NamedTuple):
    name: str
    problem: Callable[[], Any]
    model: Callable[[], Model]


def _picture(side: int) -> np.ndarray:
    across, down = np.meshgrid(np.linspace(-1, 1, side), np.linspace(-1, 1, side))
    return 0.2 + 0.6 * (across**2 + down**2 < 0.3) + 0.2 * (abs(across - down) < 0.2)


def _variation(x: Any, side: int) -> Any:
    line = sp.diags_array([np.r_[-np.ones(side - 1), 0], np.ones(side - 1)], offsets=[0, 1])
    down, across = sp.kron(line, sp.eye_array(side), "csr"), sp.kron(sp.eye_array(side), line, "csr")
    return cp.sum(cp.norm(cp.vstack([down @ x, across @ x]), axis=0))


def _fit(rows: Any, target: np.ndarray) -> Potential:
    return Potential(functions.LeastSquares(rows, target))


def _nearest(point: Any) -> Potential:
    return Potential(functions.SquaredDistance(point))


def inpainting(side: int) -> Task:
    image, seen = _picture(side).ravel(), np.random.default_rng(side).random(side**2) < 0.5
    picks = sp.eye_array(side**2, format="csr")[seen]
    return Task(
        f"inpainting, {side}²",
        lambda: BilevelProblem(_fit(picks, image[seen]), Potential(functions.TotalVariation((side, side)))),
        lambda: Model(x := cp.Variable(side**2), cp.norm(picks @ x - image[seen]), _variation(x, side)),
    )


def denoising(side: int) -> Task:
    noisy = _picture(side).ravel() + 0.1 * np.random.default_rng(side).normal(size=side**2)
    return Task(
        f"denoising, {side}²",
        lambda: EquilibriumProblem(
            Potential(functions.SquaredDistance(noisy) + 0.1 * functions.TotalVariation((side, side)))
        ),
        lambda: Model(x := cp.Variable(side**2), cp.sum_squares(x - noisy) / 2 + 0.1 * _variation(x, side)),
    )


def cones(count: int = 20, size: int = 4) -> Task:
    random, n = np.random.default_rng(0), count * size
    inside = np.c_[np.full(count, 3.0), random.uniform(-1, 1, (count, size - 1))].ravel()
    rows, anchor = random.normal(size=(n // 4, n)), 2 * random.normal(size=n)

    def model() -> Model:
        x = cp.Variable(n)
        blocks = cp.reshape(x, (count, size), order="C")
        cone = cp.SOC(blocks[:, 0], blocks[:, 1:], axis=1)
        return Model(x, cp.norm(rows @ x - rows @ inside), cp.sum_squares(x - anchor), (cone,))

    return Task(
        f"{count} second-order cones",
        lambda: BilevelProblem(
            _fit(rows, rows @ inside), _nearest(anchor), sets.Product([sets.SecondOrderCone(size)] * count)
        ),
        model,
    )


def completion(side: int = 30) -> Task:
    random = np.random.default_rng(0)
    matrix = (random.normal(size=(side, 2)) @ random.normal(size=(2, side))).ravel()
    seen = random.random(side**2) < 0.6
    picks = sp.eye_array(side**2, format="csr")[seen]
    return Task(
        f"matrix completion, {side} × {side}",
        lambda: BilevelProblem(_fit(picks, matrix[seen]), Potential(functions.NuclearNorm((side, side)))),
        lambda: Model(
            x := cp.Variable(side**2),
            cp.norm(picks @ x - matrix[seen]),
            cp.normNuc(cp.reshape(x, (side, side), order="C")),
        ),
    )


def correlation(side: int = 25) -> Task:
    noise = np.random.default_rng(0).uniform(-1, 1, (side, side))
    target, diagonal = ((noise + noise.T) / 2).ravel(), np.eye(side**2)[:: side + 1]

    def model() -> Model:
        matrix = cp.Variable((side, side), PSD=True)
        x = cp.vec(matrix, order="C")
        return Model(x, cp.norm(diagonal @ x - 1), cp.sum_squares(x - target))

    return Task(
        f"nearest correlation matrix, {side} × {side}",
        lambda: BilevelProblem(_fit(diagonal, np.ones(side)), _nearest(target), sets.SemidefiniteCone(side)),
        model,
    )


def logistic(samples: int = 100, features: int = 200) -> Task:
    """The features have rank 15, so that the classes overlap and the loss has many minimisers."""
    random = np.random.default_rng(0)
    rows = random.normal(size=(samples, 15)) @ random.normal(size=(15, features)) / np.sqrt(features)
    labels = np.sign(rows[:, 0] + 0.5 * random.normal(size=samples))
    return Task(
        f"logistic loss and 1-norm, {samples} × {features}",
        lambda: BilevelProblem(Potential(functions.Logistic(rows, labels)), Potential(functions.L1Norm())),
        lambda: Model(
            x := cp.Variable(features), cp.sum(cp.logistic(-cp.multiply(labels, rows @ x))), cp.norm1(x)
        ),
    )


def _regression(samples: int, features: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    rows, truth = random.normal(size=(samples, features)), random.normal(size=features)
    return rows, rows @ (truth * (random.random(features) < 0.1)) + 0.1 * random.normal(size=samples)


def in_l1_ball(samples: int = 60, features: int = 100) -> Task:
    rows, target = _regression(samples, features)
    return Task(
        f"least squares in an L1 ball, {samples} × {features}",
        lambda: BilevelProblem(_fit(rows, target), _nearest(0), sets.L1Ball(0, 3)),
        lambda: Model(
            x := cp.Variable(features), cp.norm(rows @ x - target), cp.sum_squares(x), (cp.norm1(x) <= 3,)
        ),
    )


def basis_pursuit(samples: int, features: int) -> Task:
    rows, target = _regression(samples, features)
    return Task(
        f"basis pursuit, {samples} × {features}",
        lambda: BilevelProblem(_fit(rows, target), Potential(functions.L1Norm())),
        lambda: Model(x := cp.Variable(features), cp.norm(rows @ x - target), cp.norm1(x)),
    )


def lasso(samples: int, features: int) -> Task:
    rows, target = _regression(samples, features)
    return Task(
        f"lasso, {samples} × {features}",
        lambda: BilevelProblem(_fit(rows, target) + Potential(functions.L1Norm(5.0)), _nearest(0)),
        lambda: Model(
            x := cp.Variable(features),
            cp.sum_squares(rows @ x - target) / 2 + 5 * cp.norm1(x),
            cp.sum_squares(x),
        ),
    )


def margin(samples: int, features: int) -> Task:
    random = np.random.default_rng(0)
    rows = random.normal(size=(samples, features))
    labels = np.sign(rows @ random.normal(size=features))
    return Task(
        f"largest margin, {samples} × {features}",
        lambda: BilevelProblem(Potential(functions.Hinge(rows, labels)), _nearest(0)),
        lambda: Model(
            x := cp.Variable(features), cp.sum(cp.pos(1 - cp.multiply(labels, rows @ x))), cp.sum_squares(x)
        ),
    )


def transport(side: int) -> Task:
    """Costs are distances on a line, so that many plans are optimal."""
    masses = np.random.default_rng(0).dirichlet(np.ones(side), 2).ravel()
    cost = np.abs(np.subtract.outer(np.arange(side), np.arange(side))).ravel().astype(float)
    ones, identity = np.ones((1, side)), sp.eye_array(side)
    sums = sp.vstack([sp.kron(identity, ones), sp.kron(ones, identity)], format="csr")
    return Task(
        f"transport, {side} × {side}",
        lambda: BilevelProblem(
            Affine(0.0, cost), _nearest(0), sets.Polyhedron(A_eq=sums, b_eq=masses, lower=0)
        ),
        lambda: Model(
            x := cp.Variable(side**2, nonneg=True), cost @ x, cp.sum_squares(x), (sums @ x == masses,)
        ),
    )


def game(side: int) -> Task:
    """Each strategy comes twice, so that there are many equilibria. CVXPY minimises the duality gap."""
    payoff = np.kron(np.ones((2, 2)), np.random.default_rng(0).normal(size=(side // 2, side // 2)))

    def model() -> Model:
        x = cp.Variable(2 * side, nonneg=True)
        u, v = x[:side], x[side:]
        return Model(
            x, cp.max(payoff.T @ u) - cp.min(payoff @ v), cp.sum_squares(x), (cp.sum(u) == 1, cp.sum(v) == 1)
        )

    return Task(
        f"matrix game, {side} × {side}",
        lambda: BilevelProblem(BilinearSaddle(payoff), _nearest(0), sets.Product([sets.Simplex(side)] * 2)),
        model,
    )


def tasks() -> list[Task]:
    return [
        *map(inpainting, (8, 16, 32, 64)),
        *map(denoising, (8, 16, 32, 64)),
        cones(),
        completion(),
        correlation(),
        logistic(),
        in_l1_ball(),
        *(make(*size) for make in (basis_pursuit, lasso) for size in ((20, 50), (100, 300))),
        margin(60, 3),
        margin(400, 40),
        *map(transport, (10, 40)),
        *map(game, (10, 100)),
    ]
