"""The twelve recent schemes and five flows: their errors on two problems, and their speed against NumPy loops."""

import itertools
import warnings

import numpy as np

import discrete
import dynbep
from dynbep import flows
from tests.generators.loop_problems import setting
from tests.generators.numpy_loops import NAMES, NEED_A_POTENTIAL

from .common import row, show, table, timed
from .peers import race

_STEPS = 10_000
_TWO_CALLS = ("FBF", "InertialFBF", "LinesearchFBF", "RegularizedExtragradient", "AnchoredExtragradient")
_FLOWS = ("FBF", "VanishingDamping", "TRIGS", "FastOGDA", "RegularizedNewton", "DouglasRachford")


def against_loops() -> None:
    table(f"{_STEPS:,} iterations at n = 50", "scheme", "first call", "warm", "NumPy loop", "ratio")
    for name in NAMES:
        problem, loops = setting(50, name in NEED_A_POTENTIAL)

        def run(problem: dynbep.BilevelProblem = problem, name: str = name) -> dynbep.Trajectory:
            return dynbep.iterate(problem, getattr(discrete, name)(), steps=_STEPS)

        first, _ = timed(run)
        ours, theirs = race(
            run,
            lambda loops=loops, name=name: next(itertools.islice(getattr(loops, name)(), _STEPS - 1, None)),
            seconds=0.5,
        )
        row(name, show(first), show(ours), show(theirs), f"{theirs / ours:.1f}×")


def _error_and_order(problem: dynbep.BilevelProblem, method: object) -> str:
    steps = 5000 if type(method).__name__ in _TWO_CALLS else 10_000
    with warnings.catch_warnings(action="error", category=dynbep.DynbepWarning):
        try:
            if isinstance(method, dynbep.Flow):
                run, steps = (
                    dynbep.simulate(problem, method, until=1e4, max_steps=100_000, throw=False),
                    10_000,
                )
            else:
                run = dynbep.iterate(problem, method, steps=100_000, save=np.arange(0, 100_001, 250))
        except (dynbep.DynbepWarning, ValueError):
            return "unsuited"
    errors = dynbep.measure(problem, run, "error")
    with warnings.catch_warnings(action="ignore", category=dynbep.DynbepWarning):  # the table marks those
        order = dynbep.rate(run.t, errors)._brief
    return f"{errors[np.searchsorted(run.t, steps)]:.1e} ({order})" if run.ok else str(run.status)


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
