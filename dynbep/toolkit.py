"""Helpers for writing a flow or a scheme, beside `Flow`, `Scheme`, `Penalized`, `Theorem` and `Facts`."""

from ._base.arrays import EPS, divide, norm
from ._method.descent import Descent
from ._method.discretization import Discretization, FlowStep
from ._method.hooks import first_state
from ._method.scheme import as_time_step
from ._method.stability import Load, Slopes
from ._method.theorem import Finding, Verdict
from ._problems.structure import Structure

__all__ = [
    "EPS",
    "Descent",
    "Discretization",
    "Finding",
    "FlowStep",
    "Load",
    "Slopes",
    "Structure",
    "Verdict",
    "as_time_step",
    "divide",
    "first_state",
    "norm",
]
