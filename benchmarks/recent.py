"""The twelve recent schemes and five flows: their errors on two problems, and their speed against NumPy loops."""

import itertools
import warnings

import numpy as np

import discrete
import dynbep
from dynbep import bifunctions, flows, functions, sets

from .common import family, median_times, row, show, table
from .loops import NAMES, NEED_A_POTENTIAL, Loops

_STEPS = 10_000
_TWO_CALLS = ("FBF", "InertialFBF", "LinesearchFBF", "RegularizedExtragradient", "AnchoredExtragradient")
_FLOWS = ("FBF", "VanishingDamping", "TRIGS", "FastOGDA", "RegularizedNewton", "DouglasRachford")


def setting(
    n: int, potential: bool, weights: np.ndarray | None = None
) -> tuple[dynbep.BilevelProblem, Loops]:
    """The benchmark family, or inconsistent least squares of rank 0.4·n and condition 10. Both have L = G = 1."""
    if not potential:
        case = family(n)
        return case.problem, Loops(case.S, case.q, case.c)
    random, rows, rank = np.random.default_rng(0), 4 * n // 5, 2 * n // 5
    left, right = (np.linalg.qr(random.normal(size=(side, rank)))[0] for side in (rows, n))
    A = left * np.geomspace(1, 0.1, rank) @ right.T
    b, a = A @ random.uniform(-0.9, 0.9, n) + 0.01 * random.normal(size=rows), random.normal(size=n)
    upper = (
        functions.SquaredDistance(a)
        if weights is None
        else functions.Quadratic(np.diag(weights), -weights * a)
    )
    levels = map(bifunctions.Potential, (functions.LeastSquares(A, b), upper))
    return dynbep.BilevelProblem(*levels, sets.Box(-1, 1)), Loops(A.T @ A, -A.T @ b, a)


def against_loops() -> None:
    table(f"{_STEPS:,} iterations at n = 50", "scheme", "dynbep", "NumPy loop", "ratio")
    for name in NAMES:
        problem, loops = setting(50, name in NEED_A_POTENTIAL)
        ours, theirs = median_times(
            lambda problem=problem, name=name: dynbep.iterate(
                problem, getattr(discrete, name)(), steps=_STEPS
            ),
            lambda loops=loops, name=name: next(itertools.islice(getattr(loops, name)(), _STEPS - 1, None)),
            seconds=0.5,
        )
        row(name, show(ours), show(theirs), f"{theirs / ours:.1f}×")


def _error_and_order(problem: dynbep.BilevelProblem, method: object) -> str:
    steps = 5000 if type(method).__name__ in _TWO_CALLS else 10_000
    with warnings.catch_warnings(action="error", category=dynbep.DynbepWarning):
        try:
            if isinstance(method, dynbep.Flow):
                run, steps = dynbep.simulate(problem, method, until=1e4, rtol=1e-8), 10_000
            else:
                run = dynbep.iterate(problem, method, steps=100_000, save=np.arange(0, 100_001, 250))
        except (dynbep.DynbepWarning, ValueError):
            return "unsuited"
    errors = dynbep.measure(problem, run, "error")
    return f"{errors[np.searchsorted(run.t, steps)]:.1e} ({dynbep.rate(run.t, errors):.2f})"


def errors_and_orders() -> None:
    table(
        "Error (order) after 10⁴ calls of B, or at t = 10⁴",
        "method",
        "rotation",
        "least squares",
        "with G/μ = 100",
    )
    problems = setting(50, False)[0], setting(50, True)[0], setting(50, True, np.geomspace(0.01, 1, 50))[0]
    methods = {name: getattr(discrete, name)() for name in ("FBF", *NAMES)}
    for name, method in (methods | {f"flows.{name}": getattr(flows, name)() for name in _FLOWS}).items():
        row(name, *(_error_and_order(problem, method) for problem in problems))
