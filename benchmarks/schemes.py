"""100,000 FBF iterations against a loop in NumPy, in Numba and in `lax.scan`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import discrete
import dynbep
from tests.generators.box_problems import Case

from .common import row, show, table, timed
from .peers import race

STEPS = 100_000
# Up to this size, a product in plain loops is quicker than a call of BLAS.
_BLAS_FROM = 16


def numpy_loop(
    S: Any, q: np.ndarray, c: np.ndarray, bounds: Any, step: float, product: float, steps: int
) -> np.ndarray:
    x = np.clip(np.zeros(len(q)), *bounds)
    for n in range(1, steps + 1):
        length = step * n**-0.75
        Bx = S @ x + q
        y = np.clip((x - product * Bx + length * c) / (1 + length), *bounds)
        x = y + product * (Bx - (S @ y + q))
    return x


def _numba_loop(case: Case) -> Callable[[], np.ndarray]:
    import numba

    S, q, c, start, first_step, product = case.S.copy(), case.q, case.c, case.start, case.step, case.product
    n = len(q)
    lower, upper = (np.full(n, side) for side in (case.lower, case.upper))
    # Infinite bounds rule out the rest of `fastmath`.
    jit = numba.njit(fastmath={"reassoc", "contract", "arcp", "afn"})

    @jit
    def multiply(x: np.ndarray, result: np.ndarray) -> None:
        if n > _BLAS_FROM:
            np.dot(S, x, result)
        else:
            for i in range(n):
                total = 0.0
                for j in range(n):
                    total += S[i, j] * x[j]
                result[i] = total

    @jit
    def loop() -> np.ndarray:
        x, y, Sx, Sy = start.copy(), np.empty(n), np.empty(n), np.empty(n)
        for count in range(1, STEPS + 1):
            step = first_step * count**-0.75
            multiply(x, Sx)
            for i in range(n):
                inside = (x[i] - product * (Sx[i] + q[i]) + step * c[i]) / (1 + step)
                y[i] = min(max(inside, lower[i]), upper[i])
            multiply(y, Sy)
            for i in range(n):
                x[i] = y[i] + product * (Sx[i] - Sy[i])
        return x

    return loop


def _scan(case: Case) -> Callable[[], np.ndarray]:
    @jax.jit
    def loop(start: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda x, t: (x + case.field(t, x, jnp), None), start, jnp.arange(0.0, STEPS))[0]

    return lambda: np.asarray(loop(case.start))


def iterations(cases: list[Case]) -> None:
    headings = "problem", "first call", "warm", "NumPy loop", "Numba loop", "lax.scan", "difference"
    table("100,000 FBF iterations", *headings)
    for case in cases:
        ours = functools.partial(dynbep.iterate, case.problem, discrete.FBF(*case.schedules), steps=STEPS)
        data = case.S, case.q, case.c, (case.lower, case.upper), case.step, case.product
        peers = functools.partial(numpy_loop, *data, STEPS), _numba_loop(case), _scan(case)
        first, run = timed(ours)
        difference = max(np.linalg.norm(run.final - peer()) for peer in peers) / np.linalg.norm(run.final)
        seconds, *theirs = race(ours, *peers)
        ratios = (f"{each / seconds:.2f}×" for each in theirs)
        row(case.name, show(first), show(seconds), *ratios, f"{difference:.0e}")
