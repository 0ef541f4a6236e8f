"""How much of a Newton step to take, by backtracking until the linear model holds.

The model's error is weighted by the step, so that the test does not depend on the units of any coordinate. For such
invariant tests, see Deuflhard, "Newton Methods for Nonlinear Problems".
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import ROUNDING
from .._linalg.factors import RANK_SHIFT, Breakdown
from .inequality import Inequality

# The model may miss by this share of the residual that the step is to remove, so that some progress remains.
_ALLOWED_MISS = 0.75
# Below this share of a step, backtracking goes by eighths and not halves.
_SHORT = 1e-3
# Below this it gives up. Where the operator is flat, the shift in the factors alone makes a step huge.
_SHORTEST = RANK_SHIFT**2
# A smooth function's miss shrinks with the share, and so is not below this part of the allowed one after one cut.
_EXACT = 0.01
_BISECTIONS = 20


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

    def excess(share: float) -> float:
        """The model's miss over what is allowed."""
        with np.errstate(all="ignore"):
            force = problem.force(problem.clip(z + share * step), smoothing)
            miss = np.abs(force - model.force - share * model.change)
            allowed = _ALLOWED_MISS * share * model.residual + ROUNDING * model.terms
            if not np.isfinite(miss[problem.movable]).all():
                return np.inf
            missed = np.abs(step[moved]) @ miss[moved]
            return missed and missed / (np.abs(step) @ allowed)

    share = too_long = longest
    while not (found := excess(share)) <= 1:
        too_long = share
        share /= 2 if share > _SHORT else 8
        if not share > _SHORTEST * longest:
            raise Breakdown
    # A model that is exact here and far off a little further has a kink between. Steps that end short of it would
    # only creep up to it, so this one ends just past it.
    for _ in range(_BISECTIONS if share < too_long else 0):
        if found > _EXACT:
            break
        middle = (share + too_long) / 2
        if (at_middle := excess(middle)) <= 1:
            share, found = middle, at_middle
        else:
            too_long = middle
    return share
