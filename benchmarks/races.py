"""A run beside the script that a user would write for it. Each race prints a row, and returns its speed ratio."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from tests.generators.box_problems import error_of

from .common import median_times, row, show, timed

HEADINGS = ("run", "first call", "warm", "script", "ratio, warm")


def _race(name: str, first: float, ours: Callable[[], Any], script: Callable[[], Any]) -> float:
    warm, theirs = median_times(ours, script, seconds=0.5)
    row(name, show(first), show(warm), show(theirs), f"{theirs / warm:.1f}×")
    return theirs / warm


def race_schemes(name: str, ours: Callable[[], Any], loop: Callable[[], np.ndarray]) -> float:
    """The loop is the same iteration, and returns its last point."""
    first, run = timed(ours)
    np.testing.assert_allclose(run.final, loop(), atol=1e-6)
    return _race(name, first, ours, loop)


def race_flows(
    name: str,
    ours: Callable[..., Any],
    field: Callable[[float, np.ndarray], np.ndarray],
    method: str,
    reported: Callable[[float, np.ndarray], np.ndarray] = lambda t, state: state,
    **options: Any,
) -> float:
    """The script gets the loosest tolerance, from 1e-5 down, at which its error is within twice ours."""
    first, run = timed(ours)
    reference = ours(rtol=1e-9, atol=1e-12).x

    def script(rtol: float) -> np.ndarray:
        span = run.t[[0, -1]]
        states = solve_ivp(field, span, run.state[0], method, run.t, rtol=rtol, atol=1e-3 * rtol, **options).y
        return np.array([reported(t, state) for t, state in zip(run.t, states.T, strict=True)])

    allowed = 2 * error_of(run.x, reference)
    tolerances = 10 ** -np.arange(5, 8.1, 0.5)
    rtol = next((each for each in tolerances if error_of(script(each), reference) <= allowed), tolerances[-1])
    return _race(f"{name} ({method})", first, ours, functools.partial(script, rtol))
