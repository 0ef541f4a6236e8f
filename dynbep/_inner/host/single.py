"""Solutions of one inequality, by each means in turn."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ..._numerics import host_matrices as matrices
from ..._numerics.budget import Budget
from ..._numerics.factors import Breakdown, fills_in
from . import first_order, linear_program
from .conic import program
from .conic.continuation import continued
from .faces import Face
from .inequality import Inequality
from .interior import Interior
from .polish import polish
from .units import Units, at_forced_bounds, units_of, without_loose_data

# Up to this size, exchanges of bounds cost less than an interior-point run.
_SMALL = 60
_RESTARTS = 6
# An interior-point run copes with a start that is too large far better than with one too small.
_BOLDNESS = 1e4


def solutions(problem: Inequality, start: np.ndarray, budget: Budget) -> Iterator[Face | None]:
    """The faces of solutions. None marks an attempt that failed, after which a caller may try something else."""
    movable = problem.movable
    if problem.pieces and program.suits(problem):
        yield _from_clarabel(problem, budget)
    for z in _starts(problem, start):
        with contextlib.suppress(Breakdown):
            force, slope, terms = (problem := problem.tuned(z)).linearized(z)
            break
    else:
        return
    count = int(movable.sum())
    if count == 0:
        yield polish(problem, z, movable, budget, 0)
        return
    block = matrices.part(slope, movable, movable)
    if not problem.pieces and fills_in(block):
        for guess in first_order.guesses(problem, z, budget):
            yield polish(problem, *guess, budget, 3)
    units = units_of(problem, z, force, block, terms)
    if ((moved := at_forced_bounds(problem, z, force, slope, units)) != z).any():
        with contextlib.suppress(Breakdown):
            z = moved
            force, slope, terms = problem.linearized(moved)
            block = matrices.part(slope, movable, movable)
            units = units_of(problem, z, force, block, terms)
    known = np.ones(problem.size)
    known[movable] = units.balanced
    balancer = matrices.Balancer(known)
    exchanges = 30 if count <= _SMALL else 8
    dual = None if problem.pieces else linear_program.dual_side(block)
    if dual is not None and dual.any():
        for version in dict.fromkeys([without_loose_data(problem, z, force, units), problem]):
            vertex = linear_program.vertex(version, block, dual, units, budget)
            yield vertex and polish(problem, *vertex, budget, 4 * exchanges, balancer)
    elif not problem.pieces and (
        count <= _SMALL or not np.isfinite(np.r_[problem.lower[movable], problem.upper[movable]]).any()
    ):
        free = (problem.unbalanced(z, force) != 0) | ((z > problem.lower) & (z < problem.upper))
        if (face := polish(problem, z, free, budget, 10)) is not None:
            yield face
    if problem.pieces:
        yield from _with_restarts(problem, z, budget, exchanges)
        return
    for attempt in range(3):
        if attempt == 0:
            version = without_loose_data(problem, z, force, units)
            own = units.moderate()
        elif attempt == 1:
            own = units
        else:
            bold = units_of(problem, z, force, block, terms, bold=True)
            version = problem
            own = Units(*(_BOLDNESS * each for each in bold))
        for guess in Interior(version, z, version.force(z), own, budget).guesses():
            if (face := polish(problem, *guess, budget, exchanges, balancer)) is not None:
                yield face
                break
        yield None


def _from_clarabel(problem: Inequality, budget: Budget) -> Face | None:
    proposal = program.propose(problem, budget)
    if proposal is None or proposal.seems_unsolvable:
        return None
    z = proposal.z
    free = proposal.free
    budget.check(z)
    with contextlib.suppress(Breakdown):
        problem = problem.tuned(z)
        attempts = [lambda: continued(problem, z, free, budget), lambda: polish(problem, z, free, budget, 8)]
        # Only a settled face has exact zeros, so Newton's method gets all its steps first where they are cheap.
        first, second = attempts[::-1] if free.sum() <= _SMALL else attempts
        # Clarabel leaves a semidefinite program rougher. Otherwise one step settles, or else many will not.
        steps = 1 if all(piece.groups for piece in problem.proximal_pieces) else 2
        return polish(problem, z, free, budget, 0, steps=steps) or first() or second()
    return None


def _starts(problem: Inequality, start: np.ndarray) -> Iterator[np.ndarray]:
    """The start, and then points at which a logarithm or an exponential may be finite where it was not."""
    yield (z := problem.clip(start))
    for center in (z, problem.clip(0 * z)):
        for size in (1.0, 1e-3, 1e-9):
            margin = np.minimum(size * (np.abs(center).max() or 1.0), (problem.upper - problem.lower) / 2)
            yield np.clip(
                np.where(center == 0, margin, center), problem.lower + margin, problem.upper - margin
            )


def _with_restarts(
    problem: Inequality, z: np.ndarray, budget: Budget, exchanges: int
) -> Iterator[Face | None]:
    """Scales of nonlinear data hold only near where they were taken, so each run takes them anew."""
    for attempt in range(_RESTARTS):
        try:
            force, slope, terms = problem.linearized(z)
        except Breakdown:
            break
        block = matrices.part(slope, problem.movable, problem.movable)
        run = Interior(
            problem, z, force, units_of(problem, z, force, block, terms, bold=attempt % 2 == 1), budget
        )
        for guess in run.guesses():
            if (face := polish(run.problem, *guess, budget, exchanges)) is not None:
                yield face
                return
        yield None
        z = problem.clip(np.where(problem.dual, 0.0, run.z))  # the multipliers are of the old scale
        problem = problem.tuned(z)


def first_solution(problem: Inequality, start: np.ndarray, budget: Budget, patience: int = 3) -> Face | None:
    for failures, face in enumerate(solutions(problem, start, budget), 1):
        if face is not None or failures >= patience:
            return face
    return None
