"""Directions in which a nonlinear problem may have no solution, from where its iterates went.

Each is a move of theirs, projected on a polyhedron's recession cone (Rockafellar, Convex Analysis, section 8).
"""

from collections.abc import Iterator

import numpy as np

from ..._base.budget import Budget
from ..._inequalities.faces import Face
from ..._inequalities.inequality import Inequality
from ..._inequalities.lifting import on_set
from ..._inequalities.pieces import ProximalPiece
from ..._inequalities.single import first_solution
from ..._linalg import host_matrices as matrices
from ..._operators.parts import Parts
from ..candidates import Ray
from ..model import Model
from ..solution_set import selection

# Entries of a move below these shares of its largest are tried as coordinates that stay put.
_CUTOFFS = (1e-2, 1e-6, 1e-11)
# A projection that keeps less than this share of the move is no direction.
_LEAST_PROJECTION = 1e-2


def rays(model: Model, start: np.ndarray, points: list[np.ndarray], budget: Budget) -> Iterator[Ray]:
    """`points` are those of the path. An affine problem has had an exact search in the first route."""
    is_affine = not (model.lower.pieces or model.curved.pieces or model.upper.pieces)
    if model.is_split or is_affine:
        return
    n = model.n
    last_iterate = budget.latest
    budget.stage = "a direction without end"
    domain = on_set(Parts(), model.domain._constraints(n), n, budget)
    domain = _with_falling_losses(domain, model.lower)

    # The path diverges if the lower level has no solution.
    if len(points) > 2:
        for move in (points[-1] - points[-2], points[-1] - points[0], points[-1]):
            for direction in _within(domain, move[:n], budget):
                yield Ray(direction=direction, base=points[0][:n], of_upper=False)

    witness = first_solution(model.whole_lower, start, budget)
    if witness is not None:
        yield from _upper_rays(model, witness, points, last_iterate, budget)
    elif budget.latest is not None:  # where that search ended
        base = np.asarray(model.domain.project(model.start[:n]))
        for direction in _within(domain, budget.latest[:n] - base, budget):
            yield Ray(direction=direction, base=base, of_upper=False)


def _upper_rays(
    model: Model, witness: Face, points: list[np.ndarray], last_iterate: np.ndarray | None, budget: Budget
) -> Iterator[Ray]:
    """Rays of the lower level's solutions, which begin at the `witness`."""
    n = model.n
    no_level = model.upper.replace(
        matrix=0 * model.upper.matrix, offset=np.zeros(model.lower.size), pieces=()
    )
    solution_set = selection(model, witness, with_curved=False, upper=no_level).problem
    solution_set = _with_falling_losses(solution_set, model.upper)
    moves = []
    if last_iterate is not None:
        moves.append(last_iterate[:n] - witness.z[:n])
    if len(points) > 2:
        moves.append(points[-1][:n] - points[-2][:n])
    moves.append(-np.nan_to_num(model.upper.force(witness.z)[:n]))
    for move in moves:
        for direction in _within(solution_set, move, budget):
            yield Ray(direction=direction, base=witness.z, of_upper=True)


def _with_falling_losses(region: Inequality, level: Inequality) -> Inequality:
    """The polyhedron with a row for each sample of a strictly convex loss, which must not rise along a direction."""
    for _, piece in level.pieces:
        if isinstance(piece, ProximalPiece) and piece.strictly_convex and piece.floor is None:
            size = region.size
            count = piece.matrix.shape[0]
            # The prox moves the origin the way in which each sample's loss falls.
            falling = np.sign(piece.value(np.zeros(level.size), 0.0))
            rows = matrices.scaled(piece.matrix, falling, np.ones(piece.matrix.shape[1]))
            region = Inequality(
                matrix=matrices.assemble(
                    size + count, [(0, 0, region.matrix), (size, 0, rows), (0, size, -rows.T)]
                ),
                offset=np.r_[region.offset, np.zeros(count)],
                lower=np.r_[region.lower, np.zeros(count)],
                upper=np.r_[region.upper, np.full(count, np.inf)],
                dual=np.r_[region.dual, np.ones(count, bool)],
            )
    return region


def _within(region: Inequality, move: np.ndarray, budget: Budget) -> Iterator[np.ndarray]:
    """The move, cleaned of small entries and projected on the recession cone of the polyhedron."""
    n = len(move)
    seen = set()
    if not np.isfinite(move).all() or not move.any():
        return
    move = move / np.abs(move).max()
    for cutoff in _CUTOFFS:
        kept = np.abs(move) > cutoff
        if kept.tobytes() in seen:
            continue
        seen.add(kept.tobytes())
        may_move = np.r_[kept, np.ones(region.size - n, bool)]
        # The conditions for the least ‖d − move‖ over the polyhedron with all its finite limits at 0.
        identity = matrices.assemble(region.size, [(0, 0, matrices.diagonal(np.ones(n)))])
        cone = Inequality(
            matrix=region.matrix + identity,
            offset=np.r_[-move, np.zeros(region.size - n)],
            lower=np.where(may_move & np.isinf(region.lower), -np.inf, 0.0),
            upper=np.where(may_move & np.isinf(region.upper), np.inf, 0.0),
            dual=region.dual,
        )
        face = first_solution(cone, np.zeros(region.size), budget)
        if face is not None and np.abs(face.z[:n]).max() > _LEAST_PROJECTION:
            yield face.z[:n]
