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
_FLOWS = ("FBF", "VanishingDamping", "TRIGS", "FastOGDA", "RegularizedNewton", "DouglasRachford")


def setting(
    n: int, potential: bool, weights: np.ndarray | None = None
) -> tuple[dynbep.BilevelProblem, Loops]:
    """The benchmark family, or inconsistent least squares of rank 0.4·n. Both have L = G = 1."""
    if not potential:
        case = family(n)
        return case.problem, Loops(case.S, case.q, case.c)
    random, rows, rank = np.random.default_rng(0), 4 * n // 5, 2 * n // 5
    A = random.normal(size=(rows, rank)) @ random.normal(size=(rank, n))
    A /= np.linalg.norm(A, 2)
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
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if isinstance(method, dynbep.Flow):
            run = dynbep.simulate(problem, method, until=1e4, rtol=1e-8, throw=False)
        else:
            run = dynbep.iterate(problem, method, steps=100_000, save=2000, throw=False)
    if caught:
        return "warns"
    errors = dynbep.measure(problem, run, "error")
    if isinstance(method, dynbep.Flow):
        return f"{errors[-1]:.1e} ({dynbep.rate(run.t, errors):.2f})"
    at = np.searchsorted(
        run.t, 10_000 * run.t[-1] / run.stats["operator_calls"] if run.stats["operator_calls"] else 10_000
    )
    return f"{errors[min(at, len(errors) - 1)]:.1e} ({dynbep.rate(run.t, errors):.2f})"


def errors_and_orders() -> None:
    table(
        "Error (order) after 10⁴ calls of an operator, or at t = 10⁴",
        "method",
        "rotation",
        "least squares",
        "with G/μ = 100",
    )
    problems = setting(50, False)[0], setting(50, True)[0], setting(50, True, np.geomspace(0.01, 1, 50))[0]
    methods = {name: getattr(discrete, name)() for name in ("FBF", *NAMES)}
    for name, method in (methods | {f"flows.{name}": getattr(flows, name)() for name in _FLOWS}).items():
        row(name, *(_error_and_order(problem, method) for problem in problems))
