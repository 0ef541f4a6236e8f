"""Directions in which a nonlinear problem may have no solution, from where its iterates went."""

from collections.abc import Iterator

import numpy as np

from ..._inner.host.inequality import Inequality
from ..._inner.host.lifting import on_set
from ..._inner.host.pieces import ProximalPiece
from ..._inner.host.single import first_solution
from ..._inner.parts import Parts
from ..._numerics import host_matrices as matrices
from ..._numerics.budget import Budget
from ..candidates import Ray
from ..model import Model
from ..solution_set import selection

# Entries of a move below these shares of its largest are tried as coordinates that stay put.
_SPECKS = (1e-2, 1e-6, 1e-11)


def rays(model: Model, start: np.ndarray, points: list[np.ndarray], budget: Budget) -> Iterator[Ray]:
    if model.is_split or not (model.lower.pieces or model.curved.pieces or model.upper.pieces):
        return
    n = model.n
    fled = budget.latest
    budget.stage = "a direction without end"
    domain = on_set(Parts(), model.domain._constraints(n), n, budget)
    domain = _with_falling_losses(domain, model.lower)
    if len(points) > 2:
        for move in (points[-1] - points[-2], points[-1] - points[0], points[-1]):
            for direction in _within(domain, move[:n], budget):
                yield Ray(direction, points[0][:n], of_upper=False)
    witness = first_solution(model.whole_lower, start, budget)
    if witness is None:
        if budget.latest is not None:
            base = np.asarray(model.domain.project(model.start[:n]))
            for direction in _within(domain, budget.latest[:n] - base, budget):
                yield Ray(direction, base, of_upper=False)
        return
    size = model.lower.size
    nothing = model.upper.replace(matrix=0 * model.upper.matrix, offset=np.zeros(size), pieces=())
    solution_set = selection(model, witness, walls=False, upper=nothing).problem
    solution_set = _with_falling_losses(solution_set, model.upper)
    moves = [] if fled is None else [fled[:n] - witness.z[:n]]
    moves += [points[-1][:n] - points[-2][:n]] if len(points) > 2 else []
    for move in (*moves, -np.nan_to_num(model.upper.force(witness.z)[:n])):
        for direction in _within(solution_set, move, budget):
            yield Ray(direction, witness.z, of_upper=True)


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
    """The move, cleaned and projected on the cone of directions in which the polyhedron never ends."""
    n = len(move)
    seen = set()
    if not np.isfinite(move).all() or not move.any():
        return
    move = move / np.abs(move).max()
    for speck in _SPECKS:
        kept = np.abs(move) > speck
        if kept.tobytes() in seen:
            continue
        seen.add(kept.tobytes())
        open_ = np.r_[kept, np.ones(region.size - n, bool)]
        cone = Inequality(
            region.matrix + matrices.assemble(region.size, [(0, 0, matrices.diagonal(np.ones(n)))]),
            np.r_[-move, np.zeros(region.size - n)],
            np.where(open_ & np.isinf(region.lower), -np.inf, 0.0),
            np.where(open_ & np.isinf(region.upper), np.inf, 0.0),
            region.dual,
        )
        face = first_solution(cone, np.zeros(region.size), budget)
        if face is not None and np.abs(face.z[:n]).max() > _SPECKS[0]:
            yield face.z[:n]
