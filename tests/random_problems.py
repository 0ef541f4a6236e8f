"""Seeded bilevel problems whose solution set is planted, so that CVXPY can select from it independently."""

import cvxpy as cp
import numpy as np
import scipy.optimize

import dynbep
from dynbep import bifunctions, functions, sets

DOMAINS = ("box", "simplex", "ball", "polyhedron")
KINDS = ("skew", "symmetric", "both")


def _matrix(random, n, kind):
    rank = 2 * random.integers(1, n // 2)
    basis, square = random.normal(size=(n, rank)), random.normal(size=(rank, rank))
    core = (kind != "symmetric") * (square - square.T) + (kind != "skew") * np.eye(rank)
    matrix = basis @ core @ basis.T
    return matrix / np.linalg.norm(matrix, 2)


def _domain(random, n, name, length, x):
    """The set, its CVXPY constraints in units of `length`, and a point of its relative interior."""
    if name == "box":
        return sets.Box(-length, length), [cp.abs(x) <= 1], random.uniform(-0.9, 0.9, n)
    if name == "simplex":
        return sets.Simplex(n, length), [x >= 0, cp.sum(x) == 1], random.dirichlet(np.full(n, 3.0))
    if name == "ball":
        center, z = random.normal(size=(2, n))
        z = center + z * random.uniform(0.1, 0.9) / np.linalg.norm(z)
        return sets.Ball(length * center, length), [], z
    z, rows = random.normal(size=n), random.normal(size=(2 * n, n))
    bounds = rows @ z + random.uniform(0.05, 1, 2 * n)
    rows, bounds = np.vstack([rows, 2 * rows[:2]]), np.r_[bounds, 2 * bounds[:2]]
    return sets.Polyhedron(rows, length * bounds), [rows @ x <= bounds], z


def _nearest_in_ball(root, target, center, z, basis):
    """Minimise ‖root(x − target)‖ over z + span(basis) within the unit ball, by its secular equation."""

    def point(weight):
        stacked = np.vstack([root @ basis, weight * basis])
        return z + basis @ np.linalg.lstsq(stacked, np.r_[root @ (target - z), weight * (center - z)])[0]

    def excess(weight):
        return np.linalg.norm(point(weight) - center) - 1

    return point(0.0 if excess(0.0) <= 0 else scipy.optimize.brentq(excess, 0, 1e4, xtol=1e-15))


def random_problem(seed, sizes=(4, 7, 12, 20)):
    """A problem and its answer. The two levels and the unknowns each have a scale from 1e-4 to 1e4."""
    random = np.random.default_rng(seed)
    name, kind, n = DOMAINS[seed % 4], KINDS[seed // 4 % 3], int(random.choice(sizes))
    length, lower_scale, upper_scale = 10 ** random.uniform(-4, 4, 3)
    x = cp.Variable(n)
    domain, constraints, z = _domain(random, n, name, length, x)
    matrix, push = _matrix(random, n, kind), np.zeros(n)
    if name == "box" and kind == "symmetric":  # a push that holds two coordinates at a bound
        z[:2], push[:2] = 1.0, -random.uniform(0.1, 1, 2)
        constraints.append(x[:2] == 1)
    # On a simplex the operator need only be constant, and for a skew matrix that is a weaker condition.
    centring = np.eye(n) - (name == "simplex") / n
    _, values, rows = np.linalg.svd(centring @ matrix @ centring)
    constraints.append(rows[values > 1e-10] @ (x - z) == 0)
    target, root = 2 * random.normal(size=n), np.eye(n)
    if seed % 5 == 0:
        root = np.linalg.qr(random.normal(size=(n, n)))[0] * np.geomspace(0.2, 1, n)[:, None]
        upper = functions.LeastSquares(root, length * root @ target)
    else:
        upper = functions.SquaredDistance(length * target)
    if name == "ball":
        answer = _nearest_in_ball(root, target, domain.center / length, z, rows[values <= 1e-10].T)
    else:
        oracle = cp.Problem(cp.Minimize(cp.sum_squares(root @ (x - target))), constraints)
        oracle.solve(solver=cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
        answer = x.value
    lower = lower_scale * bifunctions.Affine(matrix, length * (push - matrix @ z))
    problem = dynbep.BilevelProblem(lower, upper_scale * bifunctions.Potential(upper), domain)
    return problem, length * answer
