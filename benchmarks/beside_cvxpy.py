"""`solve` beside CVXPY with Clarabel, and on Anaheim's traffic. Both times include stating the problem."""

import contextlib
import runpy
import statistics
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import dynbep
from dynbep import functions

from .common import row, show, table, timed
from .peers import race

# The second solve allows the first objective this much more than its least value, relative to 1 + that value.
_SLACK = 1e-9
# For the reference value alone. The timed solves have Clarabel's default of 1e-8, though dynbep goes further.
_TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)


def with_cvxpy(model: Any, slack: float = _SLACK, **options: float) -> float:
    """The value of the last objective. The variable is left at the answer."""
    import cvxpy as cp

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        least = cp.Problem(cp.Minimize(model.lower), model.constraints).solve(solver=cp.CLARABEL, **options)
        if model.upper is None:
            return least
        optimal = model.lower <= least + slack * (1 + abs(least))
        return cp.Problem(cp.Minimize(model.upper), [*model.constraints, optimal]).solve(
            solver=cp.CLARABEL, **options
        )


def workable_slack(task: Any, slack: float = _SLACK, **options: float) -> tuple[float, Any, float]:
    """The least slack at which CVXPY's second solve succeeds, with its model and its value."""
    import cvxpy as cp

    while slack < 1:
        with contextlib.suppress(cp.SolverError):
            value = with_cvxpy(model := task.model(), slack, **options)
            if np.isfinite(value):
                return slack, model, value
        slack *= 10
    raise RuntimeError(f"CVXPY fails on {task.name}.")


def differences(task: Any, solution: dynbep.Solution) -> tuple[float, float]:
    """From a tight CVXPY solve: of the points, and of the last objective's values. Both are relative."""
    _, model, value = workable_slack(task, _SLACK / 100, **_TIGHT)
    distance = np.linalg.norm(model.x.value - solution.x) / np.linalg.norm(model.x.value)
    [variable] = model.x.variables()
    variable.value = variable.project(solution.x.reshape(variable.shape))
    return distance, abs((model.lower if model.upper is None else model.upper).value - value) / abs(value)


def _with_least_norm(task: Any) -> Any:
    import cvxpy as cp

    return task._replace(model=lambda: (own := task.model())._replace(upper=cp.sum_squares(own.x)))


def beside_cvxpy(cases: Path | None) -> None:
    from .conic_tasks import tasks

    headings = (
        "task",
        "status",
        "error estimate",
        "first call",
        "dynbep",
        "CVXPY",
        "speed ratio",
        "points differ",
        "values differ",
    )
    table("`solve` beside CVXPY, warm", *headings)
    ratios, with_two = [], []
    for task in tasks():
        found, slack = [], workable_slack(task)[0]
        calls = [
            lambda task=task, found=found: found.append(dynbep.solve(task.problem(), throw=False)),
            lambda task=task, slack=slack: with_cvxpy(task.model(), slack),
        ]
        if task.model().upper is None:
            both = _with_least_norm(task)
            wider = workable_slack(both)[0]
            calls.append(lambda both=both, slack=wider: with_cvxpy(both.model(), slack))
        first, _ = timed(calls[0])
        ours, *theirs = race(*calls, seconds=0.5)
        ratios.append(theirs[0] / ours)
        with_two.append(theirs[-1] / ours)
        solution, times = found[-1], (show(first), show(ours), show(theirs[0]), f"{ratios[-1]:.2f}")
        gaps = (f"{each:.0e}" for each in differences(task, solution))
        row(task.name, solution.status, f"{solution.error_estimate:.0e}", *times, *gaps)
    print(f"\nThe median ratio is {statistics.median(ratios):.2f}, and the least {min(ratios):.2f}.")
    print(
        "Denoising has one minimiser, and CVXPY solves it once. With a second solve for the least norm there too, "
        f"they are {statistics.median(with_two):.2f} and {min(with_two):.2f}."
    )
    if cases is not None:
        anaheim(cases / "anaheim")


def anaheim(folder: Path) -> None:
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "traffic.py"))
    network, began = example["read_network"](folder), time.perf_counter()
    solution = dynbep.solve(example["traffic_problem"](network, functions.SquaredDistance(0)), throw=False)
    seconds = time.perf_counter() - began
    miss = np.linalg.norm(network.incidence @ solution.x - network.published) / np.linalg.norm(
        network.published
    )
    print(
        f"Anaheim is {solution.status} after {seconds:.1f} s, with link flows {miss:.0e} from the published ones."
    )
