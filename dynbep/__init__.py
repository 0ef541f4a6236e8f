"""Continuous-time dynamics and discrete schemes for bilevel equilibrium problems."""

import jax

# These problems cannot be solved in 32 bits. It is the only global state that importing changes.
jax.config.update("jax_enable_x64", True)

from . import _files, _plots, bifunctions, catalog, flows, functions, sets  # noqa: F401
from ._analysis.compare import Comparison, compare
from ._analysis.energy import check_energy
from ._analysis.geometric import check_geometric_condition
from ._analysis.hypotheses import check_hypotheses
from ._analysis.solve import Solution, solve
from ._analysis.sweep import sweep
from ._dynamics.iterate import iterate
from ._dynamics.levels import Level, Levels
from ._dynamics.method import Flow, Scheme, State, Step, parameter
from ._dynamics.rodas4 import Rodas4
from ._dynamics.schedule import Schedule
from ._dynamics.simulate import simulate
from ._dynamics.trajectory import Trajectory
from ._files.archive import load
from ._files.problem_file import read_problem
from ._operators.l2 import L2
from ._operators.problems import BilevelProblem, EquilibriumProblem, SplitProblem
from ._outcomes import DynbepWarning, Interrupted, SolverError, Status

__version__ = "0.1.0"

__all__ = [
    "L2",
    "BilevelProblem",
    "Comparison",
    "DynbepWarning",
    "EquilibriumProblem",
    "Flow",
    "Interrupted",
    "Level",
    "Levels",
    "Rodas4",
    "Schedule",
    "Scheme",
    "Solution",
    "SolverError",
    "SplitProblem",
    "State",
    "Status",
    "Step",
    "Trajectory",
    "bifunctions",
    "catalog",
    "check_energy",
    "check_geometric_condition",
    "check_hypotheses",
    "compare",
    "flows",
    "functions",
    "iterate",
    "load",
    "parameter",
    "read_problem",
    "sets",
    "simulate",
    "solve",
    "sweep",
]
