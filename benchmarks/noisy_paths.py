"""1,000 paths of a noisy linear flow, against a vectorised NumPy loop and Diffrax under `vmap`.

All three take 1,000 Euler steps of one length, so their errors are alike, and keep 20 rows of each path.
"""

import diffrax
import jax
import numpy as np

import dynbep
from dynbep import bifunctions, flows, functions

from .common import median_times, row, show, table

_PATHS, _STEPS, _UNTIL, _ROWS = 1000, 1000, 10.0, 20


def _race(n: int) -> list[float]:
    factor = np.random.default_rng(0).normal(size=(n // 2, n))
    matrix = factor.T @ factor / np.linalg.norm(factor, 2) ** 2
    levels = functions.Quadratic(matrix), functions.SquaredDistance(0.0)
    problem = dynbep.BilevelProblem(*map(bifunctions.Potential, levels), start=np.ones(n))
    h = _UNTIL / _STEPS

    def ours() -> object:
        return dynbep.sweep(
            problem, flows.Penalty("1/n", "n"), until=_UNTIL, noise=0.1, seeds=_PATHS, save=_ROWS
        )

    def loop() -> object:
        random, x, rows = np.random.default_rng(0), np.ones((_PATHS, n)), []
        for k in range(_STEPS):
            x = x - h * (x @ matrix + x / (1 + k * h)) + 0.1 * h**0.5 * random.standard_normal(x.shape)
            rows += [x] * (k % (_STEPS // _ROWS) == 0)
        return rows

    @jax.jit
    @jax.vmap
    def path(key: jax.Array) -> jax.Array:
        noise = diffrax.ControlTerm(lambda *_: 0.1 * np.eye(n), diffrax.UnsafeBrownianPath((n,), key))
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, x, _: -matrix @ x - x / (1 + t)), noise)
        saved = diffrax.SaveAt(ts=np.linspace(0, _UNTIL, _ROWS))
        options = {"saveat": saved, "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, _UNTIL, h, np.ones(n), **options).ys

    keys = jax.random.split(jax.random.key(0), _PATHS)
    return median_times(ours, loop, lambda: np.asarray(path(keys)))


def noisy_paths() -> None:
    table("1,000 noisy paths", "unknowns", "warm", "NumPy", "Diffrax")
    for n in 4, 50:
        ours, *peers = _race(n)
        row(n, show(ours), *(f"{each / ours:.2f}×" for each in peers))
