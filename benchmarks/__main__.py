"""Run dynbep beside its peers, and print the tables of docs/performance.md."""

import argparse
import functools
import os
import platform
import sys
import warnings
from pathlib import Path

import jax
import scipy.integrate

from tests.generators.box_problems import Case, family

from . import (
    beside_cvxpy,
    cliffs,
    common,
    defaults,
    draws,
    earlier,
    earlier_rows,
    first_calls,
    first_wait,
    flows,
    gaps,
    grid,
    grid_variants,
    inpainting,
    large,
    netlib,
    noisy_paths,
    ordinary,
    paths,
    random_sparse,
    recent,
    reliability,
    schemes,
    solving,
    sparse_levels,
    written_models,
    written_workbooks,
)


def _cases() -> list[Case]:
    return [family(n) for n in (4, 50, 200)] + (common.real_cases(arguments.cases) if arguments.cases else [])


def _against(group: str) -> None:
    earlier.against(group, arguments.against.resolve(), arguments.cases.resolve(), arguments.python)


SECTIONS = {
    "flows": lambda: flows.single_runs(_cases()),
    "grid": grid.grid_flows,
    "grid-variants": grid_variants.grid_variants,
    "sparse": sparse_levels.sparse_levels,
    "cliffs": cliffs.cliffs,
    "ordinary-schemes": ordinary.ordinary_schemes,
    "ordinary-flows": ordinary.ordinary_flows,
    "seeds": grid.grid_seeds,
    "large-grid": grid.large_grid,
    "huge-grid": grid.huge_grid,
    "schemes": lambda: schemes.iterations(_cases()),
    "recent": recent.against_loops,
    "errors": recent.errors_and_orders,
    "sweep": flows.sweep_of_starts,
    "large": large.large_problems,
    "inpainting": inpainting.inpainting,
    "noise": noisy_paths.noisy_paths,
    "first-features": first_calls.features,
    "first-calls": lambda: first_calls.against(arguments.against.resolve(), arguments.python),
    "first-wait": lambda: first_wait.against(arguments.against.resolve(), arguments.cases, arguments.python),
    "solve": lambda: solving.selection(arguments.cases.resolve()),
    "cvxpy": lambda: beside_cvxpy.beside_cvxpy(arguments.cases),
    "netlib": lambda: netlib.least_norm_optima(arguments.cases / "netlib-mps"),
    "matrix-free": random_sparse.matrix_free,
    "paths": paths.path_errors,
    "gaps": gaps.verdicts,
    "planted": reliability.planted_problems,
    "guarantees": defaults.guarantees,
    "draws": draws.seeded_draws,
    "transport": written_models.cvxpy_transport,
    "models": written_models.written_models,
    "workbooks": written_workbooks.written_workbooks,
    "catalogue": defaults.on_the_catalogue,
    **{f"{group}-against": functools.partial(_against, group) for group in earlier_rows.GROUPS},
}
# The others time warm calls, which must not be those that still run as Python.
_AS_USERS_RUN_THEM = {
    "first-calls",
    "first-features",
    "first-wait",
    "paths",
    "gaps",
    "planted",
    "draws",
    "errors",
}
_NEEDS = {
    "solve": ["cases"],
    "netlib": ["cases"],
    "first-calls": ["against"],
    "first-wait": ["against"],
    **{f"{group}-against": ["against", "cases"] for group in earlier_rows.GROUPS},
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all of them by default")
parser.add_argument(
    "--cases", type=Path, help="the folder with netlib/, netlib-mps/, maragal/, sioux-falls/ and anaheim/"
)
parser.add_argument(
    "--against",
    type=Path,
    help="another checkout, for first-calls, first-wait and the sections named *-against",
)
parser.add_argument("--python", default=sys.executable, help="the other checkout's interpreter")
arguments = parser.parse_args()
if unknown := set(arguments.sections) - set(SECTIONS):
    parser.error(f"unknown section: {', '.join(unknown)}")
# LSODA complains at tolerances that are then passed over.
warnings.filterwarnings("ignore", "lsoda")
warnings.filterwarnings("ignore", category=scipy.integrate.ODEintWarning)
os.environ["DYNBEP_CACHE"] = ""

print(
    f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, "
    f"JAX {jax.__version__}, SciPy {scipy.__version__}"
)
for name in arguments.sections or SECTIONS:
    if missing := [option for option in _NEEDS.get(name, []) if getattr(arguments, option) is None]:
        print(f"\nThe section {name} is left out, since --{missing[0]} was not given.")
    else:
        os.environ["DYNBEP_COMPILE"] = "" if name in _AS_USERS_RUN_THEM else "always"
        SECTIONS[name]()
