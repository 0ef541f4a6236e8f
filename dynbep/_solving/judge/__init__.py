"""The one judge. It reads the user's problem in the user's units, and takes nothing from a route but points."""

import numpy as np

from ..._numerics.budget import Budget
from ..._numerics.factors import Breakdown
from ..._outcomes import Status
from ..candidates import Candidate, Pair, Path, Ray
from ..model import Model
from .pair import judge_pair
from .path import judge_path
from .ray import judge_ray
from .ruling import Ruling


def judge(model: Model, candidate: Candidate, tol: float, budget: Budget) -> Ruling | None:
    """None if the candidate shows nothing at all."""
    try:
        if isinstance(candidate, Pair):
            return judge_pair(model, candidate, tol, budget)
        if isinstance(candidate, Path):
            return judge_path(model, candidate, tol, budget)
        if isinstance(candidate, Ray):
            return judge_ray(model, candidate, budget)
    except Breakdown:
        return None
    point = candidate.point[: model.lower.size]
    return Ruling(Status.INACCURATE, point, candidate.method) if np.isfinite(point).all() else None
