"""Every function and set, made to fit a given point, with its subgradients and normals there written in NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from dynbep import functions, sets

SIDE = 3
N = SIDE**2
_LINE = np.r_[np.diff(np.eye(SIDE), axis=0), np.zeros((1, SIDE))]
_DIFFERENCES = np.r_[np.kron(_LINE, np.eye(SIDE)), np.kron(np.eye(SIDE), _LINE)]
_GROUPS, _OVERLAPPING = [[0, 1, 2], [3, 4], [5, 6, 7]], [[0, 1, 2, 3], [3, 4, 5], [5, 6, 7, 8]]


class Fitted(NamedTuple):
    function: functions.Function
    expression: Callable[[Any], Any]
    # Each call draws a subgradient at the point, inside the subdifferential where that has an inside.
    subgradient: Callable[[], np.ndarray]
    # Rows whose image is the same at all solutions of a lower level that holds the function.
    strict_rows: np.ndarray = np.zeros((0, N))


class Region(NamedTuple):
    domain: sets.ConvexSet
    # The constraints that have no price.
    constraints: Callable[[Any], list[Any]]
    # A normal at the point without the rows' share, and the rows. All of them hold with equality there.
    normal: np.ndarray
    rows: np.ndarray = np.zeros((0, N))
    equality: np.ndarray = np.zeros(0, bool)


def point_for(name: str, random: np.random.Generator) -> np.ndarray:
    """A point at which the function or set of this name has its kinks."""
    x = random.normal(size=N)
    if name in ("Simplex", "Entropy"):
        return random.uniform(0.2, 2, N) * (
            (random.random(N) < 0.7) | (name == "Entropy") | (np.arange(N) == 0)
        )
    if name in ("SemidefiniteCone", "NuclearNorm"):
        factor = random.normal(size=(SIDE, int(random.integers(1, SIDE))))
        return (
            factor @ (factor.T if name == "SemidefiniteCone" else random.normal(size=factor.T.shape))
        ).ravel()
    if name in ("SecondOrderCone", "Product"):
        blocks = x.reshape(1 if name == "SecondOrderCone" else SIDE, -1)
        blocks[:, 0] = np.linalg.norm(blocks[:, 1:], axis=1)
    elif "TotalVariation" in name:
        x[[1, 3, 4]] = x[0]
    else:
        x[[3, 4, 5]] = 0.0
    return x


def _norms(random: np.random.Generator, blocks: list[np.ndarray], x: np.ndarray) -> Callable[[], np.ndarray]:
    """A subgradient of Σ‖block·x‖."""

    def one(block: np.ndarray) -> np.ndarray:
        image, inside = block @ x, random.normal(size=len(block))
        if np.linalg.norm(image) > 1e-12:
            return image / np.linalg.norm(image) @ block
        return random.uniform(0, 0.9) * inside / np.linalg.norm(inside) @ block

    return lambda: sum(map(one, blocks))


def _shrink(x: Any, step: Any) -> Any:
    return x - jnp.clip(x, -step, step)


def fitted(name: str, x: np.ndarray, random: np.random.Generator) -> Fitted:
    A, target = random.normal(size=(4, N)) / 2, x + random.normal(size=N)
    b, labels = A @ x + random.normal(size=4), random.choice([-1.0, 1.0], 4)
    eye, away = np.eye(N), (x - target) / np.linalg.norm(x - target)

    def of_norms(function: functions.Function, blocks: list[np.ndarray]) -> Fitted:
        return Fitted(
            function, lambda z: sum(cp.norm(block @ z) for block in blocks), _norms(random, blocks, x)
        )

    match name:
        case "Quadratic":
            return Fitted(
                functions.Quadratic(A.T @ A), lambda z: cp.sum_squares(A @ z) / 2, lambda: A.T @ A @ x, A
            )
        case "LeastSquares":
            return Fitted(
                functions.LeastSquares(A, b),
                lambda z: cp.sum_squares(A @ z - b) / 2,
                lambda: (A @ x - b) @ A,
                A,
            )
        case "SquaredDistance":
            box, gap = sets.Box(target - 0.5, target + 0.5), x - np.clip(x, target - 0.5, target + 0.5)
            return Fitted(
                functions.SquaredDistance(box),
                lambda z: cp.sum_squares(cp.pos(cp.abs(z - target) - 0.5)) / 2,
                lambda: gap,
                eye[gap != 0],
            )
        case "Distance":
            return Fitted(functions.Distance(target), lambda z: cp.norm(z - target), lambda: away)
        case "Distance to a ball":
            radius = np.linalg.norm(x - target) * random.choice([0.5, 1.0, 2.0])
            slope = np.heaviside(np.linalg.norm(x - target) - radius, 0.5)
            return Fitted(
                functions.Distance(sets.Ball(target, radius)),
                lambda z: cp.pos(cp.norm(z - target) - radius),
                lambda: slope * away,
            )
        case "L1Norm":
            return of_norms(functions.L1Norm(), list(eye[:, None]))
        case "Proximal":
            return of_norms(functions.Proximal(lambda z: jnp.abs(z).sum(), _shrink), list(eye[:, None]))
        case "L1Norm of a matrix":
            A[:2] -= np.outer(A[:2] @ x, x) / (x @ x)
            return of_norms(functions.L1Norm(1.0, A), list(A[:, None]))
        case "TotalVariation":
            return of_norms(functions.TotalVariation((SIDE, SIDE)), [_DIFFERENCES[k::N] for k in range(N)])
        case "anisotropic TotalVariation":
            return of_norms(functions.TotalVariation((SIDE, SIDE), False), list(_DIFFERENCES[:, None]))
        case "GroupNorm" | "overlapping GroupNorm":
            groups = _GROUPS if name == "GroupNorm" else _OVERLAPPING
            return of_norms(functions.GroupNorm(groups), [eye[group] for group in groups])
        case "NuclearNorm":
            left, values, right = np.linalg.svd(x.reshape(SIDE, SIDE))
            return Fitted(
                functions.NuclearNorm((SIDE, SIDE)),
                lambda z: cp.normNuc(cp.reshape(z, (SIDE, SIDE), order="C")),
                lambda: (
                    left * np.where(values > 1e-12, 1.0, random.uniform(-0.9, 0.9, SIDE)) @ right
                ).ravel(),
            )
        case "MaxAffine":
            b = -A @ x - [0, 0, 0, 1]
            return Fitted(
                functions.MaxAffine(A, b),
                lambda z: cp.max(A @ z + b),
                lambda: random.dirichlet([3, 3, 3]) @ A[:3],
            )
        case "Huber":
            return Fitted(
                functions.Huber(A, b),
                lambda z: cp.sum(cp.huber(A @ z - b)) / 2,
                lambda: np.clip(A @ x - b, -1, 1) @ A,
                A[np.abs(A @ x - b) < 1],
            )
        case "Hinge":
            A[:2] += np.outer(labels[:2] - A[:2] @ x, x) / (x @ x)
            return Fitted(
                functions.Hinge(A, labels),
                lambda z: cp.sum(cp.pos(1 - cp.multiply(labels, A @ z))),
                lambda: -(labels * np.r_[random.uniform(0.1, 0.9, 2), (labels * (A @ x) < 1)[2:]]) @ A,
            )
        case "Logistic":
            return Fitted(
                functions.Logistic(A, labels),
                lambda z: cp.sum(cp.logistic(-cp.multiply(labels, A @ z))),
                lambda: -(labels / (1 + np.exp(labels * (A @ x)))) @ A,
                A,
            )
        case "Entropy":
            return Fitted(functions.Entropy(), lambda z: -cp.sum(cp.entr(z)), lambda: np.log(x) + 1, eye)
    return Fitted(
        functions.Smooth(lambda z: jnp.sum(jnp.exp(A @ z - b))),
        lambda z: cp.sum(cp.exp(A @ z - b)),
        lambda: np.exp(A @ x - b) @ A,
        A,
    )


FUNCTIONS = (
    *("Quadratic", "LeastSquares", "SquaredDistance", "Distance", "Distance to a ball", "L1Norm", "Proximal"),
    *(
        "L1Norm of a matrix",
        "TotalVariation",
        "anisotropic TotalVariation",
        "GroupNorm",
        "overlapping GroupNorm",
    ),
    *("NuclearNorm", "MaxAffine", "Huber", "Hinge", "Logistic", "Entropy", "Smooth"),
)
SETS = (
    *("Reals", "Box", "Ball", "L1Ball", "SecondOrderCone", "SemidefiniteCone", "Halfspace", "Hyperplane"),
    *("Simplex", "Polyhedron", "Product", "Intersection", "Projected"),
)
# These cannot be moved, so the point must suit them.
FIXED_SETS = ("SecondOrderCone", "SemidefiniteCone", "Simplex", "Product")


def region(name: str, x: np.ndarray, random: np.random.Generator) -> Region:
    rows, outward, none = random.normal(size=(3, N)), random.normal(size=N), np.zeros(N)
    held = np.sign(outward) * (random.random(N) < 0.3)
    lower, upper = x - (held >= 0) * random.uniform(0.5, 2, N), x + (held <= 0) * random.uniform(0.5, 2, N)
    center, radius = x - outward, np.linalg.norm(outward)

    def in_box(z: Any) -> list[Any]:
        return [z >= lower, z <= upper]

    def in_ball(z: Any) -> list[Any]:
        return [cp.norm(z - center) <= radius]

    match name:
        case "Box":
            return Region(sets.Box(lower, upper), in_box, held * np.abs(outward))
        case "Ball":
            return Region(sets.Ball(center, radius), in_ball, outward)
        case "Projected":
            own = sets.Projected(lambda z: jnp.clip(z, lower, upper), N)
            return Region(own, in_box, held * np.abs(outward))
        case "L1Ball":
            offset = outward * (np.arange(N) % 2)
            size, normal = (
                np.abs(offset).sum(),
                np.where(offset != 0, np.sign(offset), random.uniform(-0.9, 0.9, N)),
            )
            return Region(sets.L1Ball(x - offset, size), lambda z: [cp.norm1(z - x + offset) <= size], normal)
        case "SecondOrderCone" | "Product":
            count = 1 if name == "SecondOrderCone" else SIDE
            cone, size = sets.SecondOrderCone(N // count), N // count
            return Region(
                cone if count == 1 else sets.Product([cone] * count),
                lambda z: [cp.SOC(z[k], z[k + 1 : k + size]) for k in range(0, N, size)],
                np.where(np.arange(N) % size, x, -x),
            )
        case "SemidefiniteCone":
            values, vectors = np.linalg.eigh(x.reshape(SIDE, SIDE))
            null = vectors[:, values < 1e-12]

            def constraints(z: Any) -> list[Any]:
                square = cp.reshape(z, (SIDE, SIDE), order="C")
                return [square >> 0, square == square.T]

            return Region(sets.SemidefiniteCone(SIDE), constraints, -(null @ null.T).ravel())
        case "Halfspace" | "Hyperplane":
            own = getattr(sets, name)(rows[0], rows[0] @ x)
            return Region(own, lambda z: [], none, rows[:1], np.array([name == "Hyperplane"]))
        case "Simplex":
            return Region(
                sets.Simplex(N, x.sum()),
                lambda z: [z >= 0],
                -np.abs(outward) * (x == 0),
                np.ones((1, N)),
                np.array([True]),
            )
        case "Polyhedron":
            own = sets.Polyhedron(rows[:2], rows[:2] @ x, rows[2:], rows[2:] @ x, lower, upper)
            return Region(own, in_box, held * np.abs(outward), rows, np.array([False, False, True]))
        case "Intersection":
            own = sets.Intersection(sets.Ball(center, radius), sets.Halfspace(rows[0], rows[0] @ x))
            return Region(own, in_ball, outward, rows[:1], np.array([False]))
    return Region(sets.Reals(N), lambda z: [], none)
