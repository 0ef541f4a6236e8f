"""Affine problems on a box as a NumPy user would write them, and their FBF flow by SciPy."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import dynbep
from dynbep import bifunctions, functions, sets

UNTIL = 1e8


@dataclass
class Case:
    """Bx = Sx + q on a box, the upper level ½‖x − c‖², λ = step·n^−0.75 and λβ = product."""

    name: str
    problem: dynbep.BilevelProblem
    S: np.ndarray
    q: np.ndarray
    c: np.ndarray
    lower: Any
    upper: Any
    step: float
    product: float

    @property
    def schedules(self) -> tuple[str, str]:
        return f"{self.step}/n^0.75", f"{self.product / self.step}*n^0.75"

    @property
    def start(self) -> np.ndarray:
        return np.clip(np.zeros(len(self.q)), self.lower, self.upper)

    def unclipped(self, t: Any, x: Any) -> Any:
        """The forward-backward point, before it is clipped to the box."""
        step = self.step * (1 + t) ** -0.75
        return (x - self.product * (self.S @ x + self.q) + step * self.c) / (1 + step)

    def field(self, t: Any, x: Any, xp: Any = np) -> Any:
        move = xp.clip(self.unclipped(t, x), self.lower, self.upper) - x
        return move - self.product * (self.S @ move)

    def jacobian(self, t: float, x: np.ndarray) -> np.ndarray:
        step = self.step * (1 + t) ** -0.75
        inside = self.unclipped(t, x)
        free = (inside > self.lower) & (inside < self.upper)
        forward = np.eye(len(x)) - self.product * self.S
        return (forward * (free / (1 + step))) @ forward - forward


def family(n: int) -> Case:
    problem = dynbep.catalog.skew_box(n)
    q = np.asarray(problem.lower.operator(np.zeros(n)))
    S = np.array([problem.lower.operator(unit) - q for unit in np.eye(n)]).T
    return Case(
        f"n = {n}", problem, S, q, -np.asarray(problem.upper.operator(np.zeros(n))), -1.0, 1.0, 0.9, 0.9
    )


class Grid(Case):
    def jacobian(self, t: float, x: np.ndarray) -> sp.csc_array:
        step = self.step * (1 + t) ** -0.75
        free = np.abs(x - self.product * (self.S @ x + self.q) + step * self.c) < 1 + step
        forward = sp.eye_array(len(x)) - self.product * self.S
        return sp.csc_array(forward @ sp.diags_array(free / (1 + step)) @ forward - forward)


def grid(side: int, seed: int = 0) -> Grid:
    random = np.random.default_rng(seed)
    line, eye = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side)), sp.eye_array(side)
    A = sp.vstack([sp.kron(eye, line, "csr"), sp.kron(line, eye, "csr")]).T.tocsr() / 8**0.5
    demand, c = A @ random.uniform(-0.9, 0.9, A.shape[1]), 0.5 * random.normal(size=A.shape[1])
    levels = functions.LeastSquares(A, demand), functions.SquaredDistance(c)
    problem = dynbep.BilevelProblem(*map(bifunctions.Potential, levels), sets.Box(-1, 1))
    return Grid(f"{len(c):,}", problem, sp.csr_array(A.T @ A), -A.T @ demand, c, -1.0, 1.0, 0.9, 0.9)


class TooSlow(Exception):
    pass


def with_scipy(
    case: Case, times: np.ndarray, method: str, rtol: float, start: Any = None, limit: float = np.inf
) -> np.ndarray:
    deadline = time.perf_counter() + limit

    def jacobian(t: float, x: np.ndarray) -> np.ndarray:
        if time.perf_counter() > deadline:
            raise TooSlow(t)
        return case.jacobian(t, x)

    start = case.start if start is None else start
    return solve_ivp(
        case.field, (0, UNTIL), start, method, times, rtol=rtol, atol=1e-3 * rtol, jac=jacobian
    ).y.T


def error_of(x: np.ndarray, reference: np.ndarray) -> float:
    if x.shape != reference.shape or not np.isfinite(x).all():
        return np.inf
    return float(np.linalg.norm(x - reference, axis=1).max() / np.linalg.norm(reference[-1]))
