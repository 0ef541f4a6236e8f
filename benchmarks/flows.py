"""The FBF flow to t = 1e8, and a sweep of starts, against SciPy and compiled solvers.

Accuracy is the largest error over the 200 saved points, relative to the answer's norm, against a run at
rtol 1e-9. A peer's error may be twice ours.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import dynbep
from dynbep import flows
from tests.generators.box_problems import UNTIL, Case, error_of, family

from . import flow_solvers
from .common import row, show, table, timed
from .peers import fastest, race

_PEERS = ("odeint", "solve_ivp", "odeint with Numba", "CVODE with Numba", "pydiffsol", "Diffrax")


def _ours(case: Case) -> Callable[..., dynbep.Trajectory]:
    return functools.partial(dynbep.simulate, case.problem, flows.FBF(*case.schedules), until=UNTIL)


def single_runs(cases: list[Case]) -> None:
    table("The flow to t = 1e8", "problem", "first call", "warm (error)", *_PEERS)
    for case in cases:
        ours = _ours(case)
        first, run = timed(ours)
        reference = ours(rtol=1e-9, atol=1e-12).x
        error = error_of(run.x, reference)
        of_scipy = flow_solvers.of_scipy(
            *flow_solvers.in_numpy(case), case.start, run.t, ("LSODA", "BDF", "Radau")
        )
        peers = {"odeint": {"odeint": of_scipy.pop("odeint")}, "solve_ivp": of_scipy}
        peers |= flow_solvers.compiled(case, run.t)
        found = {name: entrant for name in _PEERS if (entrant := fastest(peers[name], reference, 2 * error))}
        seconds, *theirs = race(ours, *(each.call for each in found.values()))
        cells = {
            name: f"{their / seconds:.2f}× ({entrant.name}, {entrant.error:.0e})"
            for (name, entrant), their in zip(found.items(), theirs, strict=True)
        }
        row(
            case.name,
            show(first),
            f"{show(seconds)} ({error:.0e})",
            *(cells.get(name, "-") for name in _PEERS),
        )


def sweep_of_starts() -> None:
    table("A sweep of 1,000 starts at n = 4", "dynbep", "a loop over odeint", "one over pydiffsol")
    case, starts = family(4), np.random.default_rng(1).uniform(-1, 1, (1000, 4))
    reference = _ours(case)(rtol=1e-9, atol=1e-12)
    field, jacobian = flow_solvers.in_numpy(case)

    def solvers_from(start: np.ndarray) -> dict[str, Any]:
        return flow_solvers.of_scipy(field, jacobian, start, reference.t, ())

    allowed = 2 * error_of(_ours(case)().x, reference.x)
    entrant = fastest(solvers_from(case.start), reference.x, allowed)
    # Its start is part of its compiled model, so it repeats one.
    compiled = fastest(flow_solvers.compiled(case, reference.t)["pydiffsol"], reference.x, allowed)
    seconds, *loops = race(
        lambda: dynbep.sweep(case.problem, flows.FBF(*case.schedules), starts=starts, until=UNTIL),
        lambda: [solvers_from(start)["odeint"](entrant.rtol) for start in starts],
        lambda: [compiled.call() for _ in starts],
    )
    row(show(seconds), *(f"{each / seconds:.1f}×" for each in loops))
