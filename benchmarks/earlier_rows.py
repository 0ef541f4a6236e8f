"""The timed rows of docs/performance.md as bare calls, which every release can run.

`earlier` starts `serve` once for each checkout. The problems are always this checkout's.
"""

import json
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import discrete
import dynbep
from dynbep import flows
from tests.generators.box_problems import UNTIL, Case, family, grid
from tests.generators.loop_problems import setting
from tests.generators.numpy_loops import NAMES, NEED_A_POTENTIAL
from tests.generators.random_sparse import random_sparse

from . import inpainting, netlib, solving
from .common import netlib_arrays, real_cases

Rows = dict[str, Callable[[], Any]]
# They are given, since the default `atol` need not be the same in both checkouts.
_TOLERANCES = {"rtol": 1e-6, "atol": 1e-9}
# These end at the time limit, or did in an earlier release.
_UNFINISHED = ("dfl001", "pilot", "scsd8")


def _boxes(cases: Path) -> list[Case]:
    return [*map(family, (4, 50, 200)), *real_cases(cases)]


def _flow(case: Case) -> Callable[[], Any]:
    return lambda: dynbep.simulate(case.problem, flows.FBF(*case.schedules), until=UNTIL, **_TOLERANCES)


def _flows(cases: Path) -> Rows:
    rows = {case.name: _flow(case) for case in _boxes(cases)}
    rows |= {f"grid of {case.name}": _flow(case) for case in map(grid, (10, 16, 32))}
    small = family(4)
    starts = np.random.default_rng(1).uniform(-1, 1, (1000, 4))
    rows["a sweep of 1,000 starts"] = partial(
        dynbep.sweep, small.problem, flows.FBF(*small.schedules), starts=starts, until=UNTIL, **_TOLERANCES
    )
    return rows


def _schemes(cases: Path) -> Rows:
    rows: Rows = {
        f"FBF, {case.name}": partial(
            dynbep.iterate, case.problem, discrete.FBF(*case.schedules), steps=100_000
        )
        for case in _boxes(cases)
    }
    for name in NAMES:
        problem, _ = setting(50, name in NEED_A_POTENTIAL)
        rows[name] = partial(dynbep.iterate, problem, getattr(discrete, name)(), steps=10_000)
    problem = inpainting.problem_of(*inpainting.half_seen_image())
    rows["inpainting"] = partial(dynbep.iterate, problem, discrete.PrimalDual(0.05), steps=200, save=2)
    return rows


def _solves(cases: Path) -> Rows:
    rows: Rows = {
        folder.name: partial(solving.with_dynbep, *netlib_arrays(folder))
        for folder in sorted((cases / "netlib").iterdir())
    }
    for path in sorted((cases / "netlib-mps").glob("*.mps*")):
        if (name := path.name.partition(".")[0]) not in _UNFINISHED:
            rows[f"Netlib's {name}"] = partial(netlib.with_dynbep, netlib.read_program(path))
    return rows


def _large(cases: Path) -> Rows:
    return {
        "matrix-free `solve`": partial(dynbep.solve, random_sparse(20_000)[0]),
        "grid of 19,800": _flow(grid(100)),
    }


GROUPS = {"flows": _flows, "schemes": _schemes, "solve": _solves, "large": _large}


def serve(group: str, cases: Path) -> None:
    """Print the rows' names. Then run each row that is named on the input, and answer when it is done."""
    rows = GROUPS[group](cases)
    print(json.dumps(list(rows)), flush=True)
    for line in sys.stdin:
        result = rows[json.loads(line)]()
        # Most calls raise if they fail. Those that return a status instead must not win by giving up.
        status = getattr(result, "status", None)
        print(json.dumps(not isinstance(status, dynbep.Status) or status.ok), flush=True)
