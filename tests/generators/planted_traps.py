"""Seeded problems in which a wrong point meets the optimality conditions in floating point.

Two of the kinds have no answer in half of their draws. The other half are twins that have one.
"""

import numpy as np
from jax.tree_util import Partial

import dynbep
from dynbep import functions, sets
from dynbep.bifunctions import Affine, Nash, Potential

from .planted import Planted

_N = 4


def _nearest(point):
    return Potential(functions.SquaredDistance(point))


def _case(problem, answer, words, status="converged"):
    return Planted(problem, status, np.asarray(answer, float), words, length=1.0)


def on_cone(random):
    """The least of t − c·s with t ≥ ‖(s, b)‖, or of X₁₁ + c·X₂₂ with X₁₂ = b. On the border, c leaves it unattained."""
    b, weight = 10 ** random.uniform(-4, 4, 2)
    is_attained = random.random() < 0.5
    if random.random() < 0.5:
        c = random.uniform(0.1, 0.99) if is_attained else 1.0
        cone, row, cost = sets.SecondOrderCone(3), [0, 0, 1.0], [1, -c, 0]
        answer = b * np.r_[np.array([1, c]) / np.sqrt(1 - c**2 or 1), 1]
    else:
        c = 10 ** random.uniform(-2, 2) if is_attained else 0.0
        cone, row, cost = sets.SemidefiniteCone(2), [0, 0.5, 0.5, 0], [1, 0, 0, c]
        answer = b * np.array([np.sqrt(c), 1, 1, 1 / np.sqrt(c or 1)])
    linear = Affine(0.0, weight * np.array(cost))
    if random.random() < 0.5:
        problem, failure = (
            dynbep.BilevelProblem(Potential(functions.LeastSquares([row], [b])), linear, cone),
            "unbounded",
        )
    else:
        domain = sets.Intersection(cone, sets.Polyhedron(A_eq=[row], b_eq=[b]))
        problem, failure = dynbep.EquilibriumProblem(linear, domain), "no_solution"
    return _case(problem, answer, type(cone).__name__, "converged" if is_attained else failure)


def _powers(orders, weight, rows, answer, x):
    moves = rows @ (x - answer)
    return weight * sum(move**order for move, order in zip(moves, orders, strict=True))


def high_order(random):
    """The anchor is off the solutions by anything from 1e-6 to 10 lengths."""
    orders = [(4, 4), (6, 6), (2, 4), (8, 8), (2, 6)][random.integers(5)]
    rows = random.normal(size=(2, _N))
    scale = 10 ** random.uniform(-2, 2)
    answer = scale * random.normal(size=_N)
    weight = np.array(10 ** random.uniform(-3, 3))
    lower = Potential(functions.Smooth(lambda x: _powers(orders, weight, rows / scale, answer, x)))
    anchor = answer + scale * 10 ** random.uniform(-6, 1) * random.normal(size=2) @ rows
    return _case(dynbep.BilevelProblem(lower, _nearest(anchor)), answer, f"orders {orders}")


def _bowl(matrix, center, x):
    return (x - center) @ matrix @ (x - center) / 2


def _cost(own, matrix, center, x):
    w = x - center
    return (own * w) @ matrix @ (w - own * w / 2)


def not_monotone(random):
    """A sign slip in all directions, or in one, in a user's function at either level or in a game."""
    is_monotone = random.random() < 0.5
    signs = (
        np.ones(_N)
        if is_monotone
        else -np.ones(_N)
        if random.random() < 0.5
        else np.r_[-1.0, np.ones(_N - 1)]
    )
    slopes = signs * 10 ** random.uniform(-1, 1, _N) * 10 ** random.uniform(-3, 3)
    center = 10 ** random.uniform(-2, 2) * random.normal(size=_N)
    turn = np.linalg.qr(random.normal(size=(_N, _N)))[0]
    bowl = Potential(functions.Smooth(Partial(_bowl, turn * slopes @ turn.T, center)))
    place = random.choice(["upper", "lower", "game"])
    if place == "upper":  # the lower level leaves the first two axes free
        rows = turn[:, 2:].T
        problem = dynbep.BilevelProblem(Potential(functions.LeastSquares(rows, rows @ center)), bowl)
    elif place == "lower":
        problem = dynbep.BilevelProblem(bowl, _nearest(np.zeros(_N)))
    else:
        spin = np.abs(slopes).min() * random.normal(size=(_N, _N)) / 4
        matrix = np.diag(slopes) + spin - spin.T
        problem = dynbep.EquilibriumProblem(
            Nash([Partial(_cost, own, matrix, center) for own in np.eye(_N)], [1] * _N)
        )
    return _case(problem, center, place, "converged" if is_monotone else "not monotone")


def noisy_zeros(random):
    """Some equations say that a sum of nonnegative unknowns is 0, and have rounding noise for that 0."""
    n = int(random.choice([6, 15, 40]))
    scale = 10 ** random.uniform(-3, 6)
    is_zero = np.arange(n) < n // 3
    answer = scale * random.uniform(0.5, 2, n) * ~is_zero
    forcing = random.uniform(0.5, 2, (2, n)) * is_zero * (random.random((2, n)) < 0.7)
    forcing[:, 0] = 1.0
    others = random.normal(size=(n // 3, n))
    sides = np.r_[scale * np.finfo(float).eps * random.uniform(-1, 1, 2), others @ answer]
    domain = sets.Polyhedron(A_eq=np.r_[forcing, others], b_eq=sides, lower=0)
    anchor = answer + scale * (random.normal(size=len(others)) @ others - is_zero * random.random(n))
    lower = _nearest(anchor) if random.random() < 0.5 else None
    if lower is None:
        problem = dynbep.BilevelProblem(
            Affine(0.0, random.normal(size=len(others)) @ others), _nearest(anchor), domain
        )
    else:
        problem = dynbep.EquilibriumProblem(lower, domain)
    return _case(problem, answer, f"n = {n}")


TRAPS = (on_cone, high_order, not_monotone, noisy_zeros)


def trap(seed):
    return TRAPS[seed % len(TRAPS)](np.random.default_rng(seed))
