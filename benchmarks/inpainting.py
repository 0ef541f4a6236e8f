"""Inpainting a 128 × 128 image by least total variation, against PyProximal's primal-dual solver.

Each side gets the best of a few primal steps, and is timed over the iterations that it needs for an error of 1e-3.
"""

import time

import numpy as np
import scipy.sparse as sp

import discrete
import dynbep
from dynbep import bifunctions, functions

from .common import in_fresh_process, peak_gigabytes, row, show, table
from .peers import race

SIDE, ERROR = 128, 1e-3
_STEPS = (0.01, 0.02, 0.05, 0.1)
_LONGEST = 4000


def half_seen_image() -> tuple[np.ndarray, np.ndarray]:
    across, down = np.meshgrid(*[np.linspace(-1, 1, SIDE)] * 2)
    image = 0.2 + 0.1 * across + 0.6 * (across**2 + down**2 < 0.3) + 0.2 * (abs(across - down) < 0.2)
    return image.ravel(), np.random.default_rng(0).random(SIDE**2) < 0.5


def problem_of(image: np.ndarray, seen: np.ndarray) -> dynbep.BilevelProblem:
    lower = functions.LeastSquares(sp.eye_array(SIDE**2, format="csr")[seen], image[seen])
    upper = functions.TotalVariation((SIDE, SIDE))
    return dynbep.BilevelProblem(*map(bifunctions.Potential, (lower, upper)), start=image * seen)


def _measure() -> list[float]:
    import pylops
    import pyproximal

    image, seen = half_seen_image()
    problem = problem_of(image, seen)
    known = pyproximal.Box(np.where(seen, image, -np.inf), np.where(seen, image, np.inf))
    gradient = pylops.Gradient((SIDE, SIDE), edge=False, kind="forward")

    def theirs(step: float, count: int, callback: object = None) -> np.ndarray:
        return pyproximal.optimization.primaldual.PrimalDual(
            known,
            pyproximal.L21(ndim=2),
            gradient,
            image * seen,
            step,
            0.99 / (8 * step),
            niter=count,
            callback=callback,
        )

    def ours(scheme: discrete.PrimalDual, count: int, save: object = 2) -> dynbep.Trajectory:
        return dynbep.iterate(problem, scheme, steps=count, save=save)

    began = time.perf_counter()
    ours(discrete.PrimalDual(), 1)
    compiling = time.perf_counter() - began
    answer = theirs(0.01, 20_000)

    def needed(points: list[np.ndarray]) -> float:
        near = np.linalg.norm(np.array(points) - answer, axis=1) <= ERROR * np.linalg.norm(answer)
        return 20 * (np.argmax(near) + 1) if near.any() else np.inf

    def their_points(step: float) -> list[np.ndarray]:
        points, count = [], iter(range(1, _LONGEST + 1))
        theirs(step, _LONGEST, lambda x: next(count) % 20 or points.append(x.copy()))
        return points

    their_count, their_step = min((needed(their_points(step)), step) for step in _STEPS)
    schemes = [discrete.PrimalDual(), *map(discrete.PrimalDual, _STEPS)]
    counts = [needed(list(ours(each, _LONGEST, np.arange(20, _LONGEST + 1, 20)).x)) for each in schemes]
    best = int(np.argmin(counts))
    seconds = race(
        lambda: ours(schemes[best], int(counts[best])), lambda: theirs(their_step, int(their_count))
    )
    return [*seconds, counts[best], their_count, counts[0], compiling, peak_gigabytes()]


def inpainting() -> None:
    table(
        "Inpainting to 1e-3",
        "dynbep (steps)",
        "PyProximal (steps)",
        "time ratio",
        "steps by default",
        "compiling",
        "peak",
    )
    ours, theirs, count, their_count, default, compiling, memory = in_fresh_process("inpainting")
    row(
        f"{show(ours)} ({count:.0f})",
        f"{show(theirs)} ({their_count:.0f})",
        f"{ours / theirs:.2f}",
        f"{default:.0f}",
        show(compiling),
        f"{memory:.2f} GB",
    )


if __name__ == "__main__":
    print(*_measure())
