"""Run dynbep beside its peers, and print the tables of docs/performance.md."""

import argparse
import os
import platform
import warnings
from pathlib import Path

import jax
import scipy

from . import cold, common, flows, large, netlib, reliability, schemes, solving

SECTIONS = ("flows", "schemes", "sweep", "large", "cold", "solve", "netlib", "planted")

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all of them by default")
parser.add_argument(
    "--cases", type=Path, help="the folder with netlib/, netlib-mps/, maragal/ and sioux-falls/"
)
arguments = parser.parse_args()
if unknown := set(arguments.sections) - set(SECTIONS):
    parser.error(f"unknown section: {', '.join(unknown)}")
# LSODA complains at tolerances that are then passed over.
warnings.filterwarnings("ignore", "lsoda")
chosen = arguments.sections or SECTIONS

print(
    f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, "
    f"JAX {jax.__version__}, SciPy {scipy.__version__}"
)
cases = [common.family(n) for n in (4, 50, 200)]
if arguments.cases:
    cases += common.real_cases(arguments.cases)
else:
    print("The real cases and the section `solve` are left out, since --cases was not given.")
if "flows" in chosen:
    flows.single_runs(cases)
if "schemes" in chosen:
    schemes.iterations(cases)
if "sweep" in chosen:
    flows.sweep_of_starts()
if "large" in chosen:
    large.large_problems()
if "cold" in chosen:
    cold.cold_times()
if "solve" in chosen and arguments.cases:
    solving.selection(arguments.cases.resolve())


if "netlib" in chosen and arguments.cases:
    netlib.least_norm_optima(arguments.cases / "netlib-mps")
if "planted" in chosen:
    reliability.planted_problems()
