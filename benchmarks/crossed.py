"""Planted problems that cross every function and set with both levels.

As in `planted`, the answer comes first and the constant forces are whatever makes it one. The lower level has a
matrix of low rank, skew or not, so that it has many solutions. The upper level pulls along normals to those.
"""

import functools
import itertools

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import dynbep
from dynbep import functions, sets
from dynbep.bifunctions import Affine, Potential
from tests.generators.planted import Planted

from .vocabulary import FIXED_SETS, FUNCTIONS, SETS, Fitted, N, Region, fitted, point_for, region

# The entropy has no subgradient on the edge of a cone or a simplex, where the planted point lies.
CROSSINGS = [
    each
    for each in itertools.product(FUNCTIONS, SETS, ("lower", "upper"))
    if each[0] != "Entropy" or each[1] not in FIXED_SETS[:2]
]
TWISTS = ("plain", "skew", "near-tie", "far anchor")
# One problem in this many has an infimum that is not attained.
_UNATTAINED = 25


def crossed(seed: int) -> Planted:
    random = np.random.default_rng(seed)
    if seed % _UNATTAINED == _UNATTAINED - 1:
        return _unattained(seed, random)
    # A stride that is prime to their number, so that any stretch of seeds is a fair sample.
    name, set_name, level = CROSSINGS[seed * 101 % len(CROSSINGS)]
    twist = TWISTS[random.integers(len(TWISTS))]
    x = point_for(set_name if set_name in FIXED_SETS and name != "Entropy" else name, random)
    if name == "Entropy" and set_name == "Product":
        x[::3] = np.linalg.norm(x.reshape(3, 3)[:, 1:], axis=1)
    term, around = fitted(name, x, random), region(set_name, x, random)

    factor = random.normal(size=(int(random.choice([0, 2, 4])), N)) / 2
    left, right = random.normal(size=(2, 2, N)) / 2
    matrix = factor.T @ factor + (left.T @ right - right.T @ left) * (twist == "skew")
    # How hard the lower level presses on the domain. Where it does, the upper level may pull away from it.
    pressure = 10 ** random.uniform(-7, -2) if twist == "near-tie" else float(random.random() < 0.5)
    weights = random.uniform(0.2, 1, len(around.rows))
    prices = np.where(around.equality, random.normal(size=len(weights)), pressure * weights)
    force = -pressure * around.normal - prices @ around.rows
    pull = (around.normal + weights @ around.rows) * (random.choice([-1, 1]) if pressure else 1)
    pull += random.normal(size=len(factor)) @ factor
    subgradient = term.subgradient()
    if level == "lower":
        force -= subgradient
        pull += (
            term.subgradient() - subgradient + random.normal(size=len(term.strict_rows)) @ term.strict_rows
        )
    pull *= 10 ** random.uniform(3, 6) if twist == "far anchor" else 1.0

    lower = Affine(matrix, force - matrix @ x)
    upper = Potential(functions.SquaredDistance(x + pull + subgradient * (level == "upper")))
    lower, upper = (
        (lower + Potential(term.function), upper)
        if level == "lower"
        else (lower, upper + Potential(term.function))
    )
    return Planted(
        problem=dynbep.BilevelProblem(lower, upper, around.domain),
        status="converged",
        answer=x,
        description=f"seed {seed}: {level} {name} on {set_name}, {twist}",
        length=1.0,
        supports=functools.partial(_supports, x, force, term if level == "lower" else None, around, prices),
    )


def _supports(
    x: np.ndarray,
    force: np.ndarray,
    term: Fitted | None,
    around: Region,
    planted: np.ndarray,
    solution: dynbep.Solution,
) -> bool:
    """Other prices than the planted ones must not be called unique, and CVXPY must find x at rest under them."""
    if np.allclose(solution.prices, planted, rtol=1e-6, atol=1e-10):
        return True
    z = cp.Variable(N)
    cost = (
        (force + solution.prices @ around.rows) @ z
        + cp.sum_squares(z - x) / 2
        + (term.expression(z) if term else 0)
    )
    cp.Problem(cp.Minimize(cost), around.constraints(z)).solve(
        cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    has_signs = (solution.prices[~around.equality] >= 0).all()
    return has_signs and np.linalg.norm(z.value - x) < 1e-4 and solution.prices_are_unique is not True


def _unattained(seed: int, random: np.random.Generator) -> Planted:
    """A loss falls for ever along a direction, for all of its samples or for some."""
    way, rows = random.uniform(0.2, 1, N), random.normal(size=(2 * N + 4, N))
    is_partly = random.random() < 0.5
    if is_partly:  # these samples lie on the separating plane, with both labels
        rows[:4] -= np.outer(rows[:4] @ way, way) / (way @ way)
        rows[2:4] = rows[:2]
    labels = np.sign(rows @ way)
    labels[:4] = [1, 1, -1, -1] if is_partly else labels[:4]
    is_users = random.random() < 0.2
    loss = functions.Logistic(rows, labels)
    if is_users:
        loss = functions.Smooth(lambda x: jnp.exp(-labels * (rows @ x)).sum())
    domain = (sets.Reals(N), sets.Box(np.zeros(N), np.inf), sets.Halfspace(-way, 1))[random.integers(3)]
    across = random.normal(size=(2, N))
    across -= np.outer(across @ way, way) / (way @ way)
    level = random.choice(["lower", "upper"])
    others = (
        functions.SquaredDistance(0)
        if level == "lower"
        else functions.LeastSquares(across, across @ random.random(N))
    )
    levels = (loss, others) if level == "lower" else (others, loss)
    return Planted(
        problem=dynbep.BilevelProblem(*map(Potential, levels), domain),
        status="no_solution" if level == "lower" else "unbounded",
        answer=way,
        description=f"seed {seed}: {level} {'Smooth' if is_users else 'Logistic'} on {type(domain).__name__}, "
        f"{'partly ' * is_partly}unattained",
        length=1.0,
    )
