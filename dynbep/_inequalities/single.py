"""Solutions of one inequality, by each means in turn. Whatever proposes a point, `polish` decides if it is one.

A conic program goes to Clarabel, a matrix whose factors would fill in to extragradient steps, a linear program to
HiGHS, and a small affine problem straight to exchanges of bounds. The interior-point method takes what is left.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from .._base.budget import Budget
from .._linalg.factors import Breakdown, fills_in
from .._linalg.host_matrices import Balancer
from . import first_order, linear_program
from .conic import program
from .conic.continuation import continued
from .faces import Face
from .inequality import Inequality
from .interior import Interior
from .polish import polish
from .units import Start, Units, at_forced_bounds, units_of, without_loose_data

# Up to this size, exchanges of bounds cost less than an interior-point run.
_SMALL = 60
_RESTARTS = 6
# An interior-point run copes with a start that is too large far better than with one too small.
_ENLARGEMENT = 1e4
# Where the operator is not finite at the start, points this far inside the box are tried, relative to its size.
_MARGINS = (1.0, 1e-3, 1e-9)


def solutions(problem: Inequality, start: np.ndarray, budget: Budget) -> Iterator[Face | None]:
    """The faces of solutions. None marks an attempt that failed, after which a caller may try something else."""
    if problem.pieces and program.suits(problem):
        yield _from_clarabel(problem, budget)
    finite = _finite_start(problem, start)
    if finite is None:
        return
    problem = finite.problem
    if not problem.movable.any():
        yield polish(problem, finite.z, problem.movable, budget, exchanges=0)
        return
    if not problem.pieces and fills_in(finite.block):
        for z, free in first_order.guesses(problem, finite.z, budget):
            yield polish(problem, z, free, budget, exchanges=3)
    moved, units = _past_huge_costs(finite)
    if problem.pieces:
        yield from _nonlinear_solutions(problem, moved.z, budget)
    else:
        yield from _affine_solutions(moved, units, budget)


def first_solution(problem: Inequality, start: np.ndarray, budget: Budget, patience: int = 3) -> Face | None:
    """The first that is found in `patience` attempts."""
    for failures, face in enumerate(solutions(problem, start, budget), 1):
        if face is not None or failures >= patience:
            return face
    return None


def _exchanges(problem: Inequality) -> int:
    """How many a guess gets. Each costs a factorisation."""
    return 30 if problem.movable.sum() <= _SMALL else 8


def _trial_starts(problem: Inequality, start: np.ndarray) -> Iterator[np.ndarray]:
    """The start, and then points at which a logarithm or an exponential may be finite where it was not."""
    z = problem.clip(start)
    yield z
    for center in (z, problem.clip(0 * z)):
        for share in _MARGINS:
            margin = np.minimum(share * (np.abs(center).max() or 1.0), (problem.upper - problem.lower) / 2)
            off_zero = np.where(center == 0, margin, center)
            yield np.clip(off_zero, problem.lower + margin, problem.upper - margin)


def _finite_start(problem: Inequality, start: np.ndarray) -> Start | None:
    for z in _trial_starts(problem, start):
        with contextlib.suppress(Breakdown):
            problem = problem.tuned(z)
            return Start.at(problem, z)
    return None


def _past_huge_costs(start: Start) -> tuple[Start, Units]:
    """The start with each coordinate on the bound to which a huge cost drives it, and the units there."""
    units = units_of(start)
    z = at_forced_bounds(start, units)
    if (z == start.z).all():
        return start, units
    try:
        moved = Start.at(start.problem, z)
        return moved, units_of(moved)
    except Breakdown:
        return start._replace(z=z), units


def _affine_solutions(start: Start, units: Units, budget: Budget) -> Iterator[Face | None]:
    problem = start.problem
    balancer = Balancer(problem.on_all(units.balanced, 1.0))
    dual = linear_program.dual_side(start.block)
    relaxed = without_loose_data(start, units)
    if dual is not None and dual.any():
        for version in [problem] if relaxed is problem else [relaxed, problem]:
            vertex = linear_program.vertex(version, start.block, dual, units, budget)
            # A degenerate vertex can be many exchanges from one that passes at rounding level.
            yield vertex and polish(problem, *vertex, budget, 4 * _exchanges(problem), balancer)
    elif (face := _by_exchanges_alone(start, budget)) is not None:
        yield face
    for version, own_units in _interior_attempts(start, relaxed, units):
        run = Interior(version, start.z, version.force(start.z), own_units, budget)
        for z, free in run.guesses():
            if (face := polish(problem, z, free, budget, _exchanges(problem), balancer)) is not None:
                yield face
                break
        yield None


def _by_exchanges_alone(start: Start, budget: Budget) -> Face | None:
    """Worth a try for a small problem, and for one without bounds, which is a linear system."""
    problem = start.problem
    if problem.movable.sum() > _SMALL and problem.is_bounded[problem.movable].any():
        return None
    is_inside = (start.z > problem.lower) & (start.z < problem.upper)
    free = is_inside | (problem.unbalanced(start.z, start.force) != 0)
    return polish(problem, start.z, free, budget, exchanges=10)


def _interior_attempts(start: Start, relaxed: Inequality, units: Units) -> Iterator[tuple[Inequality, Units]]:
    """Versions of an affine problem, with ever larger units. The last takes no bound or cost to be loose."""
    yield relaxed, units.moderate()
    yield relaxed, units
    yield start.problem, Units(*(_ENLARGEMENT * each for each in units_of(start, count_loose=True)))


def _nonlinear_solutions(problem: Inequality, z: np.ndarray, budget: Budget) -> Iterator[Face | None]:
    """Scales of nonlinear data hold only near where they were taken, so each run takes them anew."""
    for attempt in range(_RESTARTS):
        try:
            start = Start.at(problem, z)
        except Breakdown:
            break
        run = Interior(problem, z, start.force, units_of(start, count_loose=attempt % 2 == 1), budget)
        for guess in run.guesses():
            if (face := polish(run.problem, *guess, budget, _exchanges(problem))) is not None:
                yield face
                return
        yield None
        z = problem.clip(np.where(problem.dual, 0.0, run.z))  # the multipliers are of the old scale
        problem = problem.tuned(z)


def _from_clarabel(problem: Inequality, budget: Budget) -> Face | None:
    if (guess := program.propose(problem, budget)) is not None:
        budget.check(guess.z)
        with contextlib.suppress(Breakdown):
            return _finish_proposal(problem.tuned(guess.z), *guess, budget)
    return None


def _finish_proposal(problem: Inequality, z: np.ndarray, free: np.ndarray, budget: Budget) -> Face | None:
    # Clarabel leaves a semidefinite program rougher. Otherwise one step settles, or else many will not.
    steps = 1 if all(piece.groups for piece in problem.proximal_pieces) else 2
    if face := polish(problem, z, free, budget, exchanges=0, steps=steps):
        return face
    # Only a settled face has exact zeros, so Newton's method gets all its steps first where they are cheap.
    if free.sum() <= _SMALL:
        return polish(problem, z, free, budget, exchanges=8) or continued(problem, z, free, budget)
    return continued(problem, z, free, budget) or polish(problem, z, free, budget, exchanges=8)
