"""1,000 paths of a noisy linear flow, against a vectorised NumPy loop and Diffrax under `vmap`.

All three take 1,000 Euler steps of one length, so their errors are alike, and keep 20 rows of each path.
"""

import subprocess
import sys
from typing import Any

import diffrax
import jax
import numpy as np

import dynbep
from dynbep import bifunctions, flows, functions

from .common import median_times, peak_gigabytes, row, show, table

_PATHS, _STEPS, _UNTIL, _ROWS = 1000, 1000, 10.0, 20


def _problem(n: int) -> tuple[dynbep.BilevelProblem, np.ndarray]:
    factor = np.random.default_rng(0).normal(size=(n // 2, n))
    matrix = factor.T @ factor / np.linalg.norm(factor, 2) ** 2
    levels = functions.Quadratic(matrix), functions.SquaredDistance(0.0)
    return dynbep.BilevelProblem(*map(bifunctions.Potential, levels), start=np.ones(n)), matrix


def _paths(problem: dynbep.BilevelProblem, **options: Any) -> object:
    return dynbep.sweep(problem, flows.Penalty("1/n", "n"), noise=0.1, seeds=_PATHS, **options)


def _race(n: int) -> list[float]:
    problem, matrix = _problem(n)
    h = _UNTIL / _STEPS

    def ours() -> object:
        return _paths(problem, until=_UNTIL, save=_ROWS)

    def loop() -> object:
        """With NumPy's fastest generator, and as few passes over the paths as there can be."""
        random, rows = np.random.Generator(np.random.SFC64(0)), []
        x, kick, unit = np.ones((_PATHS, n)), np.empty((_PATHS, n)), np.eye(n)
        for k in range(_STEPS):
            random.standard_normal(out=kick)
            kick *= 0.1 * h**0.5
            x = x @ ((1 - h / (1 + k * h)) * unit - h * matrix)
            x += kick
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
    own, *loops, by_diffrax = median_times(
        ours, loop, loop, lambda: np.asarray(path(keys)), seconds=10, threads=[None, None, 1, None]
    )
    return [own, min(loops), by_diffrax]


def _peak(steps: int, rows: int) -> float:
    """The gigabytes of a fresh process, with 50 unknowns."""
    code = f"from benchmarks.noisy_paths import *; print_peak({steps}, {rows})"
    return float(subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE).stdout)


def print_peak(steps: int, rows: int) -> None:
    _paths(_problem(50)[0], until=_UNTIL, save=np.linspace(0, _UNTIL, rows + 1), max_step=_UNTIL / steps)
    print(peak_gigabytes())


def noisy_paths() -> None:
    table("1,000 noisy paths", "unknowns", "warm", "NumPy", "Diffrax")
    for n in 4, 50:
        ours, *peers = _race(n)
        row(n, show(ours), *(f"{each / ours:.2f}×" for each in peers))
    table("Their memory", "steps", "rows", "peak")
    for steps, rows in (1000, 20), (4000, 20), (1000, 200):
        row(steps, rows, f"{_peak(steps, rows):.2f} GB")
