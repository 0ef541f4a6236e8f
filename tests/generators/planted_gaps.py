"""Lower levels whose gap is c·sʳ along a known pair, or infinite, each with the geometric condition's true outcome."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import dynbep
from dynbep import bifunctions, functions, sets


class Planted(NamedTuple):
    lower: Any
    # The pair, or none if the check is to find the worst one.
    pair: dict[str, np.ndarray]
    exponent: float
    # Infinite for an infinite gap, and NaN if it depends on the pair that is found.
    factor: float
    n: int


def _quadratic(lower, P, u, random):
    """For f(y, u) = −⟨w, Pw⟩ with w = y − u."""
    p = random.normal(size=len(u))
    symmetric = (P + P.T) / 2
    factor = p @ np.linalg.solve(symmetric, p) / 4 if np.linalg.eigvalsh(symmetric)[0] > 0 else np.inf
    return Planted(lower, {"u": u, "p": p}, 2.0, factor, len(u))


def _power(order, weight, normal, u, x):
    return weight * jnp.abs(normal @ (x - u)) ** order / order


def potential(random):
    order = random.choice([1.5, 2.0, 3.0, 4.0])
    weight = 10 ** random.uniform(-3, 3)
    normal, u = random.normal(size=(2, 3))
    level = bifunctions.Potential(
        functions.Smooth(Partial(_power, *map(np.array, (order, weight)), normal, u))
    )
    exponent = order / (order - 1)
    return Planted(level, {"u": u, "p": weight * normal}, exponent, weight / exponent, 3)


def _cost(own, coupling, u, x):
    w = x - u
    return own @ w**2 / 2 + coupling * w[0] * w[1]


def game(random):
    """Its operator is strongly monotone, and half of its gaps are infinite all the same."""
    own = 10 ** random.uniform(-1, 1, 2)
    mean = np.sqrt(own.prod()) * random.uniform(-0.95, 0.95)
    couplings = mean + random.normal() * np.array([1, -1])
    u = 10 ** random.uniform(-1, 2) * random.normal(size=2)
    costs = [Partial(_cost, own * np.eye(2)[k], np.array(couplings[k]), u) for k in range(2)]
    return _quadratic(bifunctions.Nash(costs, [1, 1]), np.diag(own / 2) + mean * (1 - np.eye(2)), u, random)


def _matrices(random, n):
    """P + Q and Q are monotone, and P is so half of the time."""
    turn = np.linalg.qr(random.normal(size=(n, n)))[0]
    slopes = 10 ** random.uniform(-1, 1, n)
    slopes[0] *= random.choice([1, -1])
    skew = random.normal(size=(n, n))
    Q = turn @ np.diag(2 * np.abs(slopes)) @ turn.T
    return (
        turn @ np.diag(slopes) @ turn.T + skew - skew.T,
        Q,
        10 ** random.uniform(-1, 2) * random.normal(size=n),
    )


def mixed(random):
    P, Q, u = _matrices(random, random.choice([2, 12]))
    return _quadratic(bifunctions.Mixed(P, Q, -(P + Q) @ u), P, u, random)


def _general(P, Q, u, x, y):
    return (P @ (x - u) + Q @ (y - u)) @ (y - x)


def general(random):
    P, Q, u = _matrices(random, 4)
    return _quadratic(bifunctions.General(Partial(_general, P, Q, u)), P, u, random)


def far_face(random):
    """The gap is 0 for small q, but for one face that is up to 10⁹ away."""
    normal = np.r_[0, random.normal(size=2)]
    terms = (
        functions.L1Norm([1.0, 0, 0]),
        functions.SquaredDistance(sets.Halfspace(normal, 10 ** random.uniform(1, 9))),
    )
    return Planted(bifunctions.Potential(terms[0] + terms[1]), {}, 2.0, np.nan, 3)


FAMILIES = (potential, game, mixed, general, far_face)


class Found(NamedTuple):
    is_decided: bool
    is_false: bool
    # The error of a finite total, in error bars.
    miss: float


def found(family, seed):
    """With λ = 1/(2nᵇ) and β = nᵇ, for a b on either side of the border 1/r."""
    random = np.random.default_rng(seed)
    lower, pair, exponent, factor, n = family(random)
    b = (1 + random.choice([-1, 1, 1]) * random.uniform(0.03, 0.5)) / exponent
    problem = dynbep.EquilibriumProblem(lower, start=np.ones(n))
    report = dynbep.check_geometric_condition(problem, f"0.5/n^{b}", f"n^{b}", **pair)
    truth = "holds" if b * exponent > 1 and factor != np.inf else "fails"
    total = factor * 2 ** (exponent - 1) / (b * exponent - 1)
    has_total = report.verdict == truth == "holds" and np.isfinite(total)
    return Found(
        is_decided=report.verdict != "inconclusive",
        is_false=report.verdict not in (truth, "inconclusive"),
        miss=abs(report.total - total) / report.error_estimate if has_total else 0.0,
    )
