"""How much of a Newton step to take, by backtracking until the linear model holds.

The model's error is weighted by the step, so that the test does not depend on the units of any coordinate. For such
invariant tests, see Deuflhard, "Newton Methods for Nonlinear Problems".
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import EPS
from ..._numerics.factors import Breakdown
from .faces import ROUNDINGS
from .inequality import Inequality

# The model may miss by this share of the residual that the step is to remove, so that some progress remains.
_ALLOWED_MISS = 0.75
# Below the first share of a step, backtracking goes by eighths and not halves. Below the second it gives up.
_SHORT = 1e-3
_SHORTEST = 1e-12


class LinearModel(NamedTuple):
    force: np.ndarray
    # The change of the force that the Jacobian predicts for the whole step.
    change: np.ndarray
    # The size of what the step is to remove from each equation, and of that equation's terms.
    residual: np.ndarray
    terms: np.ndarray


def damped(
    problem: Inequality,
    z: np.ndarray,
    step: np.ndarray,
    model: LinearModel,
    longest: float,
    smoothing: float = 0.0,
) -> float:
    """The share of the step, up to `longest`, over which the linear model holds."""
    moved = step != 0
    share = longest
    while share > _SHORTEST * longest:
        with np.errstate(all="ignore"):
            force = problem.force(problem.clip(z + share * step), smoothing)
            miss = np.abs(force - model.force - share * model.change)
            allowed = _ALLOWED_MISS * share * model.residual + ROUNDINGS * EPS * model.terms
            is_finite = np.isfinite(miss[problem.movable]).all()
            if is_finite and np.abs(step[moved]) @ miss[moved] <= np.abs(step) @ allowed:
                return share
        share /= 2 if share > _SHORT else 8
    raise Breakdown
