"""For an affine lower level: find one of its solutions, then solve the upper level on all of them."""

from collections.abc import Iterator

import numpy as np

from ..._inner.host.inequality import Inequality
from ..._inner.host.rays import steepest_ray
from ..._inner.host.single import solutions
from ..._numerics.budget import Budget
from ..candidates import Candidate, Guess, Pair, Ray
from ..model import Model
from ..solution_set import selection

_METHOD = "solving the upper level on the lower level's exact solution set"


def propose(model: Model, budget: Budget) -> Iterator[Candidate]:
    lower, start = model.polyhedral_lower, model.start
    # A curved wall may be what stops the lower level, and only the path sees those.
    escape = iter(()) if model.walls.pieces else _escape(lower, None, budget)
    # A witness far from the answer brings rounding errors of its own size, so the second begins at the answer.
    for _ in range(2):
        budget.stage, witness = "the lower level", None
        for witness in solutions(lower, start, budget):
            if witness is not None or model.walls.pieces:
                break
            yield from escape
        if witness is None:
            return
        yield Guess(witness.z, "solving the lower level alone")
        budget.stage, selected = "the upper level", None
        problem = selection(model, witness)
        upper_escape = _escape(problem, witness.z, budget)
        for failures, selected in enumerate(
            solutions(problem, np.r_[witness.z, np.zeros(problem.size - lower.size)], budget)
        ):
            if selected is not None or (problem.pieces and (failures or model.walls.pieces)):
                break
            yield from upper_escape
        if selected is not None:
            yield Pair(witness.z, selected.z, _METHOD)
        yield from escape
        yield from upper_escape
        if selected is None:
            return
        start = selected.z[: lower.size]


def _escape(problem: Inequality, witness: np.ndarray | None, budget: Budget) -> Iterator[Ray]:
    """The search runs once, when it is first asked for."""
    if not problem.pieces and (direction := steepest_ray(problem, budget)) is not None:
        yield Ray(direction, witness)
