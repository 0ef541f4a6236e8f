"""Each peer at its best: with the number of BLAS threads that suits it, and the loosest tolerance that will do."""

import contextlib
import functools
import signal
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from tests.generators.box_problems import TooSlow, error_of

from .common import median_times, timed

# A solver of flows takes its `rtol`, and returns the saved points.
Solver = Callable[[float], np.ndarray]
# A solver is given up once one run takes this many seconds.
PATIENCE = 15.0
_TOLERANCES = 10 ** -np.arange(4, 9.1, 0.5)


@contextlib.contextmanager
def within(seconds: float) -> Iterator[None]:
    """Raises `TooSlow` at the first line of Python after that time. It costs a timed call nothing."""

    def ring(*_: Any) -> None:
        raise TooSlow

    before = signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def best_threads(call: Callable[[], Any]) -> int | None:
    """1, or None for the default. NumPy's pool and SciPy's can fight, which slows LSODA tenfold."""
    with threadpool_limits(1, "blas"):
        single = min(timed(call)[0] for _ in range(2))
    try:
        with within(4 * single + 0.1):
            default = min(timed(call)[0] for _ in range(2))
    except TooSlow:
        return 1
    return 1 if single <= default else None


def race(ours: Callable[[], Any], *peers: Callable[[], Any], seconds: float = 2.0) -> list[float]:
    """The median times of warm calls, ours first. dynbep gets the default threads, as it would from a user."""
    return median_times(ours, *peers, seconds=seconds, threads=[None, *map(best_threads, peers)])


class Entrant(NamedTuple):
    name: str
    call: Callable[[], np.ndarray]
    rtol: float
    error: float


def fastest(solvers: dict[str, Solver], reference: np.ndarray, allowed: float) -> Entrant | None:
    """Each gets the loosest tolerance, in half decades, at which its error is allowed. None if none gets there."""
    best = None
    least = np.inf
    with threadpool_limits(1, "blas"):
        for name, solver in solvers.items():
            for rtol in _TOLERANCES:
                call = functools.partial(solver, rtol)
                try:
                    with within(min(2 * least + 0.1, PATIENCE)):
                        seconds, points = timed(call)
                except TooSlow:
                    break
                if (error := error_of(points, reference)) <= allowed:
                    if seconds < least:
                        best, least = Entrant(name=name, call=call, rtol=rtol, error=error), seconds
                    break
    return best
