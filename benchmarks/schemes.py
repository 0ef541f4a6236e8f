"""100,000 FBF iterations against a NumPy loop."""

from typing import Any

import numpy as np

import discrete
import dynbep
from tests.generators.box_problems import Case

from .common import median_times, row, show, table, timed

STEPS = 100_000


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


def iterations(cases: list[Case]) -> None:
    table("100,000 FBF iterations", "problem", "first call", "warm", "NumPy loop", "ratio", "difference")
    for case in cases:

        def ours(case: Case = case) -> np.ndarray:
            return dynbep.iterate(case.problem, discrete.FBF(*case.schedules), steps=STEPS).final

        def theirs(case: Case = case) -> np.ndarray:
            return numpy_loop(
                case.S, case.q, case.c, (case.lower, case.upper), case.step, case.product, STEPS
            )

        first, _ = timed(ours)
        seconds, loop = median_times(ours, theirs)
        difference = np.linalg.norm(ours() - theirs()) / np.linalg.norm(ours())
        row(case.name, show(first), show(seconds), show(loop), f"{loop / seconds:.1f}×", f"{difference:.0e}")
