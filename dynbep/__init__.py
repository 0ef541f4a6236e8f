"""Continuous-time dynamics and discrete schemes for bilevel equilibrium problems."""

from typing import TYPE_CHECKING, Any

import jax

# These problems cannot be solved in 32 bits. It is the only global state that importing changes.
jax.config.update("jax_enable_x64", True)

from . import _files, _plots, bifunctions, catalog, flows, functions, sets, toolkit  # noqa: F401
from ._base.outcomes import DynbepWarning, Interrupted, SolverError, Status
from ._checks.energy import check_energy
from ._checks.facts import Facts
from ._checks.geometric import check_geometric_condition
from ._checks.hypotheses import check_hypotheses
from ._cvxpy.solve import solve_cvxpy
from ._experiments.compare import Comparison, compare
from ._experiments.measure import measure
from ._experiments.rate import rate
from ._experiments.refine import refine
from ._experiments.schedule_map import map_schedules
from ._experiments.search.counterexample import find_counterexample
from ._experiments.search.stability_limit import find_stability_limit
from ._experiments.sweep import sweep
from ._files.archive import load
from ._files.problem_file import read_problem
from ._method.derived_flow import flow_of
from ._method.flow import Flow
from ._method.levels import Level, Levels
from ._method.method import Penalized, parameter
from ._method.scheme import Scheme, State, Step
from ._method.theorem import Theorem
from ._plots.runs import plot
from ._problems.l2 import L2
from ._problems.problems import BilevelProblem, EquilibriumProblem, SplitProblem
from ._running.iterate import iterate
from ._running.simulate import simulate
from ._running.trajectory import Trajectory
from ._schedules.schedule import Schedule
from ._solving.solution import Solution
from ._solving.solve import solve
from ._verifying.verify import Verification, verify

if TYPE_CHECKING:
    from ._integrators.rodas4 import Rodas4


def __getattr__(name: str) -> Any:
    if name != "Rodas4":
        raise AttributeError(f"module 'dynbep' has no attribute {name!r}")
    # It needs Diffrax, which is slow to import.
    from ._integrators.rodas4 import Rodas4

    return Rodas4


def __dir__() -> list[str]:
    return [*globals(), "Rodas4"]


__version__ = "0.1.0"

__all__ = [
    "L2",
    "BilevelProblem",
    "Comparison",
    "DynbepWarning",
    "EquilibriumProblem",
    "Facts",
    "Flow",
    "Interrupted",
    "Level",
    "Levels",
    "Penalized",
    "Rodas4",
    "Schedule",
    "Scheme",
    "Solution",
    "SolverError",
    "SplitProblem",
    "State",
    "Status",
    "Step",
    "Theorem",
    "Trajectory",
    "Verification",
    "bifunctions",
    "catalog",
    "check_energy",
    "check_geometric_condition",
    "check_hypotheses",
    "compare",
    "find_counterexample",
    "find_stability_limit",
    "flow_of",
    "flows",
    "functions",
    "iterate",
    "load",
    "map_schedules",
    "measure",
    "parameter",
    "plot",
    "rate",
    "read_problem",
    "refine",
    "sets",
    "simulate",
    "solve",
    "solve_cvxpy",
    "sweep",
    "toolkit",
    "verify",
]
