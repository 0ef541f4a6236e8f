"""The FBF flow to t = 1e8, and a sweep of starts, against SciPy and stock Diffrax solvers.

Accuracy is the largest error over the 200 saved points, relative to the answer's norm, against a run at
rtol 1e-11. Each peer gets the loosest tolerance, in half decades, at which its error is at most twice ours.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import dynbep
from dynbep import flows
from tests.generators.box_problems import UNTIL, Case, TooSlow, error_of, family, with_scipy

from .common import median_time, median_times, row, show, table, timed

# A peer is given up once one run takes this many seconds.
_PATIENCE = 12.0
_PROBE = 50
_TOLERANCES = 10 ** -np.arange(4, 9.1, 0.5)


def with_diffrax(case: Case, times: np.ndarray, solver: Any) -> Callable[..., np.ndarray]:
    @functools.partial(jax.jit, static_argnums=1)
    def run(rtol: float, max_steps: int) -> jax.Array:
        controller = diffrax.PIDController(rtol=rtol, atol=1e-3 * rtol)
        term, saveat = diffrax.ODETerm(lambda t, x, _: case.field(t, x, jnp)), diffrax.SaveAt(ts=times)
        return diffrax.diffeqsolve(
            term,
            solver,
            0.0,
            UNTIL,
            None,
            case.start,
            saveat=saveat,
            stepsize_controller=controller,
            max_steps=max_steps,
            throw=False,
        ).ys

    # A compiled run hears no clock, so it gets the steps that fit in the patience.
    steps = int(_PATIENCE * _PROBE / median_time(lambda: np.asarray(run(1e-12, _PROBE)), 0.0))
    return lambda rtol, limit=None: np.asarray(run(rtol, min(steps, 40_000)))


def _best(
    peers: dict[str, Callable[..., np.ndarray]], reference: np.ndarray, allowed: float
) -> tuple[float, str, Any]:
    """The fastest peer that is accurate enough: a first timing, a description, and its call."""
    best: tuple[float, str, Any] = (np.inf, f"none within {_PATIENCE:.0f} s", None)
    for name, peer in peers.items():
        for attempt, rtol in enumerate(_TOLERANCES):
            began = time.perf_counter()
            try:
                error = error_of(peer(rtol=rtol, limit=min(2 * best[0], _PATIENCE)), reference)
            except TooSlow:
                break
            # The first attempt may have compiled.
            if attempt and time.perf_counter() - began > min(2 * best[0], _PATIENCE):
                break
            if attempt > 2 and np.isinf(error):
                break
            if error <= allowed:
                seconds = median_time(functools.partial(peer, rtol=rtol))
                if seconds < best[0]:
                    best = (
                        seconds,
                        f"{name}, {error:.0e}",
                        functools.partial(peer, rtol=rtol),
                    )
                break
    return best


def _scipy_peers(case: Case, times: np.ndarray) -> dict[str, Any]:
    return {
        method: functools.partial(with_scipy, case, times, method) for method in ("LSODA", "BDF", "Radau")
    }


def _ours(case: Case) -> tuple[Callable[..., dynbep.Trajectory], np.ndarray, np.ndarray, float]:
    def ours(**options: Any) -> dynbep.Trajectory:
        return dynbep.simulate(case.problem, flows.FBF(*case.schedules), until=UNTIL, **options)

    reference = ours(rtol=1e-11, atol=1e-12)
    return ours, reference.t, reference.x, error_of(ours().x, reference.x)


def single_runs(cases: list[Case]) -> None:
    headings = "problem", "first call", "warm (error)", "best SciPy", "ratio", "best Diffrax", "ratio"
    table("The flow to t = 1e8", *headings)
    for case in cases:
        first, _ = timed(
            functools.partial(dynbep.simulate, case.problem, flows.FBF(*case.schedules), until=UNTIL)
        )
        ours, times, reference, error = _ours(case)
        solvers = (diffrax.Kvaerno5(), diffrax.Kvaerno4(), diffrax.Kvaerno3())
        stock = {type(solver).__name__: with_diffrax(case, times, solver) for solver in solvers}
        found = [_best(peers, reference, 2 * error) for peers in (_scipy_peers(case, times), stock)]
        seconds, *peers_times = median_times(ours, *(call for _, _, call in found if call))
        cells = []
        for _, text, call in found:
            theirs = peers_times.pop(0) if call else None
            cells += [f"{show(theirs)} ({text})", f"{theirs / seconds:.1f}×"] if theirs else [text, "-"]
        row(case.name, show(first), f"{show(seconds)} ({error:.0e})", *cells)


def sweep_of_starts() -> None:
    table("A sweep of 1,000 starts at n = 4", "dynbep", "a loop over LSODA", "ratio")
    case, starts = family(4), np.random.default_rng(1).uniform(-1, 1, (1000, 4))
    _, times, reference, error = _ours(case)
    peer = _best({"LSODA": _scipy_peers(case, times)["LSODA"]}, reference, 2 * error)[2]
    seconds = median_time(
        lambda: dynbep.sweep(case.problem, flows.FBF(*case.schedules), starts=starts, until=UNTIL)
    )
    began = time.perf_counter()
    for start in starts:
        peer(start=start)
    loop = time.perf_counter() - began
    row(show(seconds), show(loop), f"{loop / seconds:.0f}×")
