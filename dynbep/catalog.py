"""Named problems with known answers. Each function's first line says what the problem is."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from ._base.arguments import as_count
from ._base.arrays import Array, ArrayLike
from ._problems.l2 import L2
from ._problems.problems import BilevelProblem, EquilibriumProblem, SplitProblem
from .bifunctions import Affine, BilinearSaddle, Mixed, Operator, Potential, Saddle
from .functions import Distance, LeastSquares, SquaredDistance
from .sets import Ball, Box, Hyperplane, Product, Simplex

__all__ = [
    "bilinear_saddle",
    "cournot",
    "hierarchical_quadratic",
    "l2_hyperplane",
    "line",
    "matrix_game",
    "pseudomonotone_line",
    "quadratic_saddle",
    "random_quadratic",
    "segment",
    "skew_box",
    "split_planes",
    "unit_ball",
]


def _nearest(point: ArrayLike) -> Potential:
    return Potential(SquaredDistance(point))


def _on_the_line() -> Potential:
    """¼(x₁ + x₂ − 4)²."""
    return Potential(0.5 * LeastSquares([[1, 1]], [4]))


def line() -> BilevelProblem:
    """The point of a line nearest (4, 2).

    The answer is (3, 1), with the multiplier (1, 1).
    """
    return BilevelProblem(
        _on_the_line(), _nearest([4, 2]), start=[0, 0.5], title="The point of a line nearest (4, 2)"
    )


def segment() -> BilevelProblem:
    """A segment of equilibria in a box, of which the upper level prefers one.

    The equilibria are the points of x₁ + x₂ = 4 in [0, 4.5] × [0, 3.5]. The answer is (3, 1), far from
    the one nearest the start.
    """
    title = "A segment of equilibria, and the one nearest (4, 2)"
    return BilevelProblem(_on_the_line(), _nearest([4, 2]), Box(0, [4.5, 3.5]), start=[0.2, 2.6], title=title)


def bilinear_saddle() -> BilevelProblem:
    """The saddle point of uv + u + v on the unit square.

    Example 1 of Mittal, Gautam and Vetrivel. The answer is (0, 1).
    """
    return BilevelProblem(
        BilinearSaddle([[1]], 1, 1), _nearest([1, 0]), Box(0, 1), title="The saddle uv + u + v"
    )


def _quadratic_saddle(u: Array, v: Array) -> Array:
    return u[0] ** 2 * (1 + v[0])


def quadratic_saddle() -> BilevelProblem:
    """The saddle points of u²(1 + v) on the unit square.

    Example 1 of Balhag, Mazgouri and Théra. The answer is (0, ½).
    """
    return BilevelProblem(
        Saddle(_quadratic_saddle, 1), _nearest([1, 0.5]), Box(0, 1), title="The saddle u²(1 + v)"
    )


def hierarchical_quadratic() -> BilevelProblem:
    """Two quadratics, neither strongly convex.

    Section 4 of Balhag, Mazgouri and Théra. The answer is (3, 1), with a zero multiplier.
    """
    upper = Potential(LeastSquares([[1, -1]], [2]))
    return BilevelProblem(_on_the_line(), upper, start=[0, 0.5], title="Hierarchical quadratics")


def unit_ball() -> BilevelProblem:
    """A nonsmooth lower level, max(1, ‖x‖), in five dimensions.

    Section 4 of Balhag, Mazgouri, Riahi and Théra. The answer is 0, with a zero multiplier.
    """
    P = [[7, 3, 0, 1, 1], [3, 9, 1, 5, 4], [0, 1, 10, 3, -4], [1, 5, 3, 9, -1], [1, 4, -4, -1, 9]]
    Q = [[5, 3, -1, 1, 2], [3, 6, 1, 4, 3], [-1, 1, 7, 2, -3], [1, 4, 2, 7, -2], [2, 3, -3, -2, 7]]
    return BilevelProblem(
        Potential(Distance(Ball(0, 1))), Mixed(P, Q), start=np.ones(5), title="The unit ball"
    )


def cournot() -> BilevelProblem:
    """An electricity market of three firms and six generators.

    Example 4.1 of Jolaoso, Aremu and Oyewole, with the price 378.4 − 2Σx. It has one equilibrium, near
    (46.65232, 32.14671, 15.00109, 25.14653, 10.83399, 10.83399).
    """
    firm = np.array([0, 1, 1, 2, 2, 2])
    # Each cost is the larger of two quadratics, which differ only by the rounding in the paper's table.
    gamma = np.array([25, 28.5714, 8, 86.2069, 20, 20])
    curvature = np.diag(np.maximum([0.04, 0.035, 0.125, 0.0116, 0.05, 0.05], 1 / gamma))
    marginal_cost = np.array([2, 1.75, 1, 3.25, 3, 3])
    same_firm = firm[:, None] == firm
    market = Mixed(2 + curvature / 2, 2 * same_firm + curvature / 2, marginal_cost - 378.4)
    return BilevelProblem(
        market, _nearest(0), Box(0, [80, 80, 50, 55, 30, 40]), title="A Cournot electricity market"
    )


def random_quadratic(n: int = 5, seed: int = 0) -> BilevelProblem:
    """Seeded quadratic bifunctions on a box, of any size.

    Example 4.2 of Jolaoso, Aremu and Oyewole, with S and T swapped so that the upper level is monotone.
    The answer is 0.

    Parameters
    ----------
    n : int
        The number of unknowns.
    seed : int
    """
    n = as_count(n, "n")
    random = np.random.default_rng(seed)
    Q, excess, S, more = (factor.T @ factor for factor in random.uniform(size=(4, n, n)))
    S = S + n * np.eye(n)
    lower = Mixed(Q + excess + np.eye(n), Q)
    upper = Mixed(S + more + n * np.eye(n), S)
    return BilevelProblem(
        lower, upper, Box(-5, 5), start=random.uniform(size=n), title=f"Random quadratics, n = {n}"
    )


def l2_hyperplane(nodes: int = 64, x0: Callable[[float], ArrayLike] | float = 0.0) -> BilevelProblem:
    """A problem in L²(0, 1), in the coordinates of `L2(0, 1, nodes)`.

    Example 4.3 of Jolaoso, Aremu and Oyewole. The answer is the projection of x0 on {∫x = 0, ∫tx = 2},
    which for x0 = 0 is 24(t − ½).
    """
    space = L2(0, 1, nodes)
    one = space.coordinates(1.0)
    plane = Hyperplane(space.coordinates(lambda t: t / 2), 1)
    return BilevelProblem(
        Affine(np.outer(one, one) / 2), _nearest(space.coordinates(x0)), plane, title="A hyperplane in L²"
    )


def matrix_game() -> BilevelProblem:
    """Matching pennies with a duplicated strategy, so that the equilibria form a segment.

    The answer is (½, 0.35, 0.15, ½, ½). The geometric condition fails here.
    """
    game = BilinearSaddle([[1, -1], [-1, 1], [-1, 1]])
    domain = Product(Simplex(3), Simplex(2))
    return BilevelProblem(
        game, _nearest([0.3, 0.4, 0.2, 1, 0]), domain, title="Matching pennies, one strategy doubled"
    )


def skew_box(n: int = 4, seed: int = 0) -> BilevelProblem:
    """The benchmark family: a seeded rotation of half rank on a box, for an even n ≥ 4.

    The lower level is S(x − z) on [−1, 1]ⁿ. The answer is the point nearest c with S(x − z) = 0.

    Parameters
    ----------
    n : int
        The number of unknowns.
    seed : int
    """
    m = as_count(n, "n", least=4) // 2
    random = np.random.default_rng(seed)
    if n % 2:
        raise ValueError(f"`n` must be even, but is {n}.")
    M = random.normal(size=(m, m // 2)) @ random.normal(size=(m // 2, m))
    M /= np.linalg.norm(M, 2)
    z = random.uniform(-0.9, 0.9, n)
    c = random.normal(size=n)
    lower = BilinearSaddle(M, -M @ z[m:], -M.T @ z[:m])
    return BilevelProblem(lower, _nearest(c), Box(-1, 1), title=f"A rotation on a box, n = {n}")


def _saturating(x: Array) -> Array:
    excess = x[0] + x[1] - 4
    return jnp.full(2, excess / (1 + excess**2))


def pseudomonotone_line() -> BilevelProblem:
    """The problem `line` with an operator that is pseudomonotone but not monotone.

    The answer is (3, 1).
    """
    lower = Operator(_saturating, lipschitz=2)
    return BilevelProblem(lower, _nearest([4, 2]), Box(0, 4), start=[0, 0.5], title="A pseudomonotone line")


def split_planes() -> SplitProblem:
    """A split problem: x in a box with Σx = 3, whose image has x₁ − x₂ = 1.

    The solutions form a segment, and the one of least norm is (1.5, 0.5, 1).
    """
    first = EquilibriumProblem(Potential(LeastSquares([[1, 1, 1]], [3])), Box(-2, 4))
    second = EquilibriumProblem(Affine([[1, 0], [0, 0]], [-1, 0]), Box(-5, 5))
    return SplitProblem(
        first, second, [[1, -1, 0], [0, 1, 2]], start=[3, 3, -1], title="Two planes, one through a matrix"
    )
