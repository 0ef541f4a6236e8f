"""Sparse levels on domains other than a box, and under a resolvent of both."""

import functools

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import discrete
import dynbep
from dynbep import bifunctions, functions, sets

from .common import median_times, row, show, table

_STEPS = 20


def _walls(n: int) -> None:
    random = np.random.default_rng(1)
    A = sp.diags_array(random.uniform(0.3, 1, (3, n // 2)), offsets=[0, 1, 5], shape=(n // 2, n)).tocsr()
    target = random.normal(size=n)
    levels = functions.LeastSquares(A, A @ random.uniform(-0.4, 0.4, n)), functions.SquaredDistance(target)
    domains = sets.Box(-1, 1), sets.Ball(0, 0.4 * n**0.5), sets.Halfspace(target, 0.1 * n)
    problems = [dynbep.BilevelProblem(*map(bifunctions.Potential, levels), each) for each in domains]
    box, *others = median_times(*(functools.partial(dynbep.simulate, each) for each in problems))
    row(n, show(box), *(f"{seconds / box:.2f}" for seconds in others))


def _resolvents(side: int) -> None:
    """A heat equation on a square, with every seventh value prescribed in the mean with its neighbour's."""
    n = side**2
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    heat = sp.csr_array(sp.kronsum(line, line))
    A = sp.diags_array([0.5, 0.5], offsets=[0, 1], shape=(n, n)).tocsr()[::7]
    b = np.random.default_rng(1).normal(size=A.shape[0])
    levels = functions.LeastSquares(A, b), functions.Quadratic(heat)
    problem = dynbep.BilevelProblem(*map(bifunctions.Potential, levels))
    fixed, penalized, pull = sp.csc_array(sp.eye_array(n) + heat), sp.csc_array(A.T @ A), A.T @ b

    def ours() -> np.ndarray:
        return dynbep.iterate(problem, discrete.ProxPenalization(1, "n", 0), steps=_STEPS).final

    def script() -> np.ndarray:
        x = np.zeros(n)
        for k in range(1, _STEPS + 1):
            x = spsolve(fixed + k * penalized, x + k * pull, permc_spec="MMD_AT_PLUS_A")
        return x

    np.testing.assert_allclose(ours(), script(), atol=1e-10)
    own, peer = median_times(ours, script)
    row(n, show(own / _STEPS), f"{peer / own:.1f}×")


def sparse_levels() -> None:
    table("The default flow, over its time on a box", "unknowns", "a box", "a ball", "a half-space")
    for n in (200, 2000):
        _walls(n)
    table("A step of `ProxPenalization`", "unknowns", "warm", "`spsolve`")
    for side in (10, 45, 141):
        _resolvents(side)
