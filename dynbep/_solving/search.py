"""The routes in turn, until the verifier accepts a candidate."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.budget import Budget, OutOfTime
from .._base.outcomes import Status
from .._linalg.factors import Breakdown, TooLarge
from .._problems.posed import Posed
from .._verifying.reading import read
from .candidates import Candidate
from .lift import lift
from .model import Model
from .routes import path, two_stage
from .ruling import Judge, Ruling

# A point that is this many times as large as the one before is diverging.
_DIVERGENCE = 1e6


class Findings(NamedTuple):
    # None if the problem could not be written out.
    model: Model | None
    ruling: Ruling
    is_late: bool = False
    is_too_large: bool = False


def search(posed: Posed, anchor: np.ndarray, tol: float, budget: Budget) -> Findings:
    """The first ruling that is final, or else the best. `anchor` selects where there is no upper level."""
    model = None
    best = None
    is_late = False
    is_too_large = False
    try:
        model = lift(posed, anchor, budget)
        for ruling in _rulings(posed, model, tol, budget):
            if ruling.is_final:
                return Findings(model=model, ruling=ruling)
            if best is None or _is_better(ruling, best, model.n):
                best = ruling
    except OutOfTime:
        is_late = True
    except Breakdown as error:
        is_too_large = isinstance(error, TooLarge)
    if best is None:
        reached = posed.start if budget.latest is None else budget.latest
        best = Ruling(status=Status.INACCURATE, z=np.asarray(reached), method="an unfinished search")
    return Findings(model=model, ruling=best, is_late=is_late, is_too_large=is_too_large)


def _rulings(posed: Posed, model: Model, tol: float, budget: Budget) -> Iterator[Ruling]:
    """A route works only while its next candidate is asked for, so a final ruling spares all that follow."""
    judge = Judge(model=model, levels=read(posed, model.anchor), tol=tol, budget=budget)

    # The quick route, which is exact for an affine lower level.
    yield from _judged(two_stage.propose(model, budget), judge)

    # A split problem may have no solution although each of its parts has.
    if model.is_split:
        gap = lift(posed, model.anchor, budget, apart=True)
        gap_judge = Judge(model=gap, levels=read(posed, model.anchor, apart=True), tol=tol, budget=budget)
        for ruling in _judged(two_stage.propose(gap, budget), gap_judge):
            if ruling.status is Status.NO_SOLUTION:
                yield ruling

    # The slow route, for any problem.
    yield from _judged(path.propose(model, budget), judge)


def _judged(candidates: Iterator[Candidate], judge: Judge) -> Iterator[Ruling]:
    """A route ends where its linear algebra breaks down."""
    with contextlib.suppress(Breakdown):
        for candidate in candidates:
            if ruling := judge.rule(candidate):
                yield ruling


def _is_better(new: Ruling, old: Ruling, n: int) -> bool:
    """The lower rank wins. If neither point has an estimate, the later one wins, unless it is diverging."""
    if new.rank != old.rank:
        return new.rank < old.rank
    is_diverging = np.linalg.norm(new.z[:n]) > _DIVERGENCE * np.linalg.norm(old.z[:n]) > 0
    return bool(np.isinf(old.error)) and not is_diverging
