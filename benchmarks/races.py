"""A run beside the script that a user would write for it. Each race prints a row, and returns its speed ratio."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from tests.generators.box_problems import error_of

from .common import row, show, timed
from .flow_solvers import Field, of_scipy
from .peers import Solver, fastest, race

HEADINGS = ("run", "first call", "warm", "script", "ratio, warm")


def _race(name: str, first: float, ours: Callable[[], Any], script: Callable[[], Any]) -> float:
    warm, theirs = race(ours, script, seconds=0.5)
    row(name, show(first), show(warm), show(theirs), f"{theirs / warm:.2f}×")
    return theirs / warm


def race_schemes(name: str, ours: Callable[[], Any], loop: Callable[[], np.ndarray]) -> float:
    """The loop is the same iteration, and returns its last point."""
    first, run = timed(ours)
    np.testing.assert_allclose(run.final, loop(), atol=1e-6)
    return _race(name, first, ours, loop)


def race_flows(
    name: str,
    ours: Callable[..., Any],
    field: Field,
    method: str,
    reported: Callable[[float, np.ndarray], np.ndarray] = lambda t, state: state,
    jacobian: Field | None = None,
) -> float:
    """The script is `odeint`, or this method of `solve_ivp` if that is faster. Its error may be twice ours."""
    first, run = timed(ours)
    reference = ours(rtol=1e-9, atol=1e-12).x

    def script(solver: Solver, rtol: float) -> np.ndarray:
        return np.array([reported(t, state) for t, state in zip(run.t, solver(rtol), strict=False)])

    solvers = of_scipy(field, jacobian, run.state[0], run.t, (method,))
    scripts = {each: functools.partial(script, solver) for each, solver in solvers.items()}
    best = fastest(scripts, reference, 2 * error_of(run.x, reference))
    if best is None:
        row(name, show(first), "", "none is as accurate in time", "")
        return np.inf
    return _race(f"{name} ({best.name})", first, ours, best.call)
