"""The routes in turn, until the verifier accepts a candidate."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._numerics.budget import Budget, OutOfTime
from .._numerics.factors import Breakdown
from .._outcomes import Status
from .._problems.posed import Posed
from .._verifying.reading import read
from .candidates import Candidate
from .model import Model
from .routes import path, two_stage
from .ruling import Ruling, rule

# A point that is this many times as large as the one before has run away.
_RUNAWAY = 1e6


class Outcome(NamedTuple):
    # None if there was no time to write the problem out, or no room.
    model: Model | None
    ruling: Ruling
    is_late: bool


def _candidates(model: Model, budget: Budget) -> Iterator[Candidate | None]:
    """None stands between two routes."""
    if model.lower_is_monotone:
        with contextlib.suppress(Breakdown):
            yield from two_stage.propose(model, budget)
    if not model.apart:
        yield None
        with contextlib.suppress(Breakdown):
            yield from path.propose(model, budget)


def _rulings(model: Model, tol: float, budget: Budget) -> Iterator[Ruling]:
    levels = read(model.posed, model.anchor, model.apart)
    for candidate in _candidates(model, budget):
        if candidate is None and model.is_split:
            apart = Model.of(model.posed, model.anchor, budget, apart=True)
            yield from (each for each in _rulings(apart, tol, budget) if each.status is Status.NO_SOLUTION)
        elif candidate is not None and (ruling := rule(model, levels, candidate, tol, budget)):
            yield ruling


def _is_better(new: Ruling, old: Ruling, n: int) -> bool:
    """Of two points with nothing to show, the later one is, unless it has run away."""
    if new.rank != old.rank:
        return new.rank < old.rank
    return (
        bool(np.isinf(old.error)) and not np.linalg.norm(new.z[:n]) > _RUNAWAY * np.linalg.norm(old.z[:n]) > 0
    )


def search(posed: Posed, anchor: np.ndarray, tol: float, budget: Budget) -> Outcome:
    """`anchor` selects where there is no upper level."""
    model = None
    best = None
    is_late = False
    try:
        model = Model.of(posed, anchor, budget)
        for ruling in _rulings(model, tol, budget):
            if ruling.is_final:
                return Outcome(model, ruling, False)
            if best is None or _is_better(ruling, best, model.n):
                best = ruling
    except OutOfTime:
        is_late = True
    except Breakdown:
        pass  # the operator has too many entries to be written out
    if best is None:
        reached = posed.start if budget.latest is None else budget.latest
        best = Ruling(Status.INACCURATE, np.asarray(reached), "an unfinished search")
    return Outcome(model, best, is_late)
