"""Seeded problems whose answer, or lack of one, is planted, each restated as users might write it.

The answer x comes first. Multipliers are drawn for it, and the data are whatever makes both levels' optimality
conditions hold there. The upper level is strongly monotone, so there is no other answer.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg

import dynbep
from dynbep import bifunctions, functions, sets

KINDS = (
    "affine",
    "linear program",
    "least squares",
    "smooth",
    "nonsmooth",
    "curved",
    "no_solution",
    "unbounded",
)
_BENDS = (jnp.sinh, jnp.expm1, jnp.tanh, lambda s: s + s**3)
_ENERGIES = (
    jnp.cosh,
    lambda s: jnp.exp(s) - s,
    lambda s: jnp.logaddexp(s, -s),
    lambda s: s**2 / 2 + s**4 / 4,
)
_SIZES, _COMPILED_SIZE = (4, 8, 15, 40), 8


@dataclass
class Planted:
    problem: dynbep.BilevelProblem
    status: str
    answer: np.ndarray
    description: str
    # What an error is relative to if the answer is 0.
    length: float
    # Whether a solution's prices are right.
    supports: Callable[[dynbep.Solution], bool] = lambda solution: True

    def error(self, x: np.ndarray) -> float:
        return float(np.linalg.norm(x - self.answer) / (np.linalg.norm(self.answer) or self.length))


class _Draw:
    """A problem in x, to be stated in y = units·x + shift."""

    def __init__(self, seed: int, plain: bool) -> None:
        self.random = random = np.random.default_rng(seed)
        self.kind = KINDS[seed % len(KINDS)]
        self.ends = self.kind not in ("no_solution", "unbounded")
        self.bent = self.kind == "smooth" or (
            self.kind in ("curved", "no_solution", "unbounded") and random.random() < 0.3
        )
        self.n = n = (
            _COMPILED_SIZE
            if self.bent or self.kind in ("curved", "nonsmooth")
            else int(random.choice(_SIZES))
        )
        names = ("units", "shift", "loose", "costs", "repeats", "weights", "zero")
        self.twists = {
            name for name in names if not plain and random.random() < (0.1 if name == "zero" else 0.5)
        }
        self.x = random.uniform(0.5, 2, n) * ("zero" not in self.twists)
        spread = random.uniform(-6, 6, 1 if self.kind == "curved" else n) * ("units" in self.twists)
        self.units = np.broadcast_to(10**spread, n)
        if self.kind == "nonsmooth" or "zero" in self.twists:
            self.twists.discard("shift")
        self.shift = (
            self.units * random.normal(size=n) * 10 ** random.uniform(0, 3) * ("shift" in self.twists)
        )
        self.weights = 10 ** (random.uniform(-8, 8, 2) * ("weights" in self.twists))
        # Each bound and row is pressed by the lower level, or by the upper one, or only touched, or slack.
        self.bound_roles = random.choice(4, n, p=(0.15, 0.1, 0.05, 0.7))
        self.row_roles = random.choice(4, n // 2, p=(0.3, 0.2, 0.1, 0.4))
        self.escape = np.where(self.bound_roles == 3, random.uniform(0.2, 1, n), 0.0) * (not self.ends)
        if not self.ends and not self.escape.any():
            self.bound_roles[0], self.escape[0] = 3, 1.0
        self.rows, self.equations = self.across((n // 2, n)), self.across((int(random.integers(2)), n))

    def across(self, shape: tuple[int, int]) -> np.ndarray:
        """Random rows that do not change along the way out."""
        rows, d = self.random.normal(size=shape), self.escape
        if np.count_nonzero(d) == 1:
            return rows * (d == 0)
        return rows - np.outer(rows @ d, d) / (d @ d or 1.0)

    def stated(self, x: np.ndarray) -> np.ndarray:
        return self.units * x + self.shift

    def domain(self) -> sets.ConvexSet:
        random, n = self.random, self.n
        slack = self.bound_roles == 3
        lower = np.where(
            slack & (random.random(n) < 0.5), -np.inf, self.stated(self.x - slack * random.uniform(0.1, 1, n))
        )
        upper = np.where(
            (random.random(n) < 0.3) & (self.escape == 0),
            self.stated(self.x + random.uniform(0.1, 2, n)),
            np.inf,
        )
        rows, bounds = (
            self.rows,
            self.rows @ self.x + (self.row_roles == 3) * random.uniform(0.1, 1, len(self.rows)),
        )
        equations = self.equations
        if "repeats" in self.twists:
            factors = 10 ** random.uniform(-3, 3, len(rows))
            rows, bounds = np.r_[rows, rows * factors[:, None]], np.r_[bounds, bounds * factors]
            equations = np.r_[equations, equations, 3 * equations]
        if "loose" in self.twists:
            far = 10 ** random.uniform(12, 20)
            lower, upper = np.maximum(lower, -far), np.where(self.escape == 0, np.minimum(upper, far), np.inf)
        origin = self.shift / self.units
        return sets.Polyhedron(
            rows / self.units,
            bounds + rows @ origin,
            equations / self.units,
            equations @ (self.x + origin),
            lower,
            upper,
        )

    def normal(self, role: int, signed: bool = False) -> np.ndarray:
        """A combination of the outward normals with this role, and of the equations' normals."""
        random, least = self.random, -1.0 if signed else 0.2
        bounds, rows = (
            random.uniform(least, 1, len(roles)) * (roles == role)
            for roles in (self.bound_roles, self.row_roles)
        )
        return rows @ self.rows - bounds + random.normal(size=len(self.equations)) @ self.equations

    def affine(self, matrix: Any, value: np.ndarray) -> bifunctions.Bifunction:
        """The operator with this matrix, and this value at the answer."""
        matrix = matrix / self.units / self.units[:, None]
        return bifunctions.Affine(matrix, value / self.units - matrix @ self.stated(self.x))

    def smooth(self, factor: np.ndarray, skew: np.ndarray, value: np.ndarray) -> bifunctions.Bifunction:
        which, answer, units = int(self.random.integers(len(_BENDS))), self.stated(self.x), self.units

        def operator(y: Any) -> Any:
            move = (y - answer) / units
            return (factor.T @ _BENDS[which](factor @ move) + skew @ move + value) / units

        def energy(y: Any) -> Any:
            move = (y - answer) / units
            return jnp.sum(_ENERGIES[which](factor @ move)) + value @ move

        return (
            bifunctions.Operator(operator) if skew.any() else bifunctions.Potential(functions.Smooth(energy))
        )


def planted(seed: int, plain: bool = False) -> Planted:
    """With `plain`, the problem is not restated."""
    draw = _Draw(seed, plain)
    random, n, kind, x, units = draw.random, draw.n, draw.kind, draw.x, draw.units
    rank = (
        0 if kind == "linear program" else 3 if n == _COMPILED_SIZE else int(random.integers(1, n // 2 + 1))
    )
    factor, skew = draw.across((rank, n)) / np.sqrt(n), np.zeros((n, n))
    if kind in ("affine", "smooth", "no_solution") and random.random() < 0.6:
        left, right = draw.across((2, n)), draw.across((2, n))
        skew = (left.T @ right - right.T @ left) / n
        factor = factor * (draw.bent or random.random() < 0.5)
    matrix = factor.T @ factor + skew
    if kind == "nonsmooth":
        x[(draw.bound_roles == 3) & (random.random(n) < 0.4)] = 0.0
    value, pull, domain = -draw.normal(0), draw.normal(0, signed=True) + draw.normal(1), draw.domain()
    if "costs" in draw.twists:
        value += (draw.bound_roles == 0) * 10 ** random.uniform(6, 12)
    # The upper level pulls against the lower one's slope too, in a direction that no active constraint feels.
    held = np.r_[np.eye(n)[draw.bound_roles < 3], draw.rows[draw.row_roles < 3], draw.equations]
    basis = scipy.linalg.null_space(held) if skew.any() and len(held) else np.eye(n)
    pull += matrix @ basis @ random.normal(size=basis.shape[1])
    value -= draw.escape * (kind == "no_solution")

    extra_lower, extra_upper = 0, 0
    if kind == "nonsmooth":
        weights = random.uniform(0.2, 1, n)
        subgradient = weights * np.where(x == 0, random.uniform(-0.9, 0.9, n), np.sign(x))
        term = bifunctions.Potential(functions.L1Norm(weights / units))
        if random.random() < 0.5:
            extra_lower, value, pull = term, value - subgradient, pull + (x == 0) * random.normal(size=n)
        else:
            extra_upper, pull = term, pull + subgradient
    if kind == "curved":
        outward, role = random.normal(size=n), int(random.integers(3))
        ball = sets.Ball(
            draw.stated(x - outward), units[0] * np.linalg.norm(outward) * (1.5 if role == 2 else 1.0)
        )
        domain = sets.Intersection(domain, ball)
        value, pull = value - outward * (role == 0), pull + outward * (role == 1)

    if draw.bent:
        lower = draw.smooth(factor, skew, value)
    elif kind == "least squares":
        misfit = random.normal(size=rank)  # each row comes twice, with targets that disagree
        rows = np.r_[factor, factor] / units / np.sqrt(2)
        fit = functions.LeastSquares(rows, rows @ draw.stated(x) + np.r_[misfit, -misfit])
        lower = bifunctions.Potential(fit) + bifunctions.Affine(0.0, value / units)
    else:
        lower = draw.affine(matrix, value)
    root = np.eye(n) + 0.3 * np.triu(random.normal(size=(n, n)), 1) / np.sqrt(n) * (random.random() < 0.3)
    upper = draw.affine(root.T @ root, -pull)
    if kind == "unbounded":
        flat = draw.across((2, n))
        upper = draw.affine(flat.T @ flat, -draw.escape)
    elif kind == "smooth" and random.random() < 0.3:
        upper = draw.smooth(root, 0 * skew, -pull)
    problem = dynbep.BilevelProblem(
        draw.weights[0] * (lower + extra_lower), draw.weights[1] * (upper + extra_upper), domain
    )
    traits = ["bent"] * draw.bent + ["skew"] * bool(skew.any()) + sorted(draw.twists)
    description = f"seed {seed}: {kind}, n = {n}, {' '.join(traits)}"
    case = Planted(
        problem, "converged" if draw.ends else kind, draw.stated(x), description, float(np.linalg.norm(units))
    )
    if isinstance(domain, sets.Polyhedron) and not extra_lower:
        case.supports = functools.partial(_supports, problem, units, draw.weights[0])
    return case


def _supports(
    problem: dynbep.BilevelProblem, units: np.ndarray, weight: float, solution: dynbep.Solution
) -> bool:
    """The bounds must take up what the prices leave of the lower level's force, in the units of the draw."""
    x, box, blocks = solution.x, problem.domain.box, problem.domain.rows
    rows = np.concatenate([block.matrix.entries for block in blocks])
    force = (np.asarray(problem.lower.operator(x)) + solution.prices @ rows) * units / weight
    at_lower, at_upper = (np.abs(x - bound) <= 1e-6 * units for bound in (box.lower, box.upper))
    left = np.where((at_lower & (force > 0)) | (at_upper & (force < 0)), 0.0, force)
    own = solution.prices[: len(blocks[0].bound)] / weight
    slack = blocks[0].bound - blocks[0].matrix.entries @ x
    return bool(np.abs(left).max() <= 1e-6 and (own >= 0).all() and np.abs(own * slack).max() <= 1e-6)


def outcome(case: Planted, solution: dynbep.Solution) -> str:
    """ "answered", "gave up", "false" or "false price". A point is wrong from 100 times the default `tol`."""
    if solution.status == "inaccurate":
        return "gave up"
    if solution.status != case.status or (solution.status.ok and not case.error(solution.x) <= 1e-6):
        return "false"
    return "false price" if solution.status.ok and not case.supports(solution) else "answered"
