"""All solutions of a monotone level, from one of them, and the upper level on that polyhedron.

Any two solutions are complementary to each other's forces, and agree in (J + Jᵀ)z. So a coordinate that one
solution presses against a bound stays there, and a force vanishes wherever one solution is off its bounds.
For an affine level this is exact. Any other level is linearised at the witness, which is a guess that the verifier
must confirm.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._inner.host.faces import ROUNDINGS, Face
from .._inner.host.inequality import Inequality
from .._numerics import host_matrices as matrices
from .._numerics.arrays import EPS
from .._numerics.host_matrices import Matrix
from .model import Model


@dataclass(frozen=True, eq=False)
class Selection:
    # Its coordinates are the model's, the multipliers of the forces' signs, and those of (J + Jᵀ)z.
    problem: Inequality
    witness: Face
    # The witness's Jacobian, with the multipliers of proximal pieces held.
    slope: Matrix
    is_symmetric: bool
    # Whether the lower level has no other x.
    is_isolated: bool


class _Constraints(NamedTuple):
    fixed: np.ndarray
    # The rows of the Jacobian whose forces keep their sign, and those of its symmetric part. Others are zero.
    forces: Matrix
    curvature: Matrix


def held_by_pieces(problem: Inequality) -> np.ndarray:
    """The subgradients of proximal pieces. Those of one solution are subgradients at every other."""
    held = np.zeros(problem.size, bool)
    for piece in problem.proximal_pieces:
        held[piece.rows] = True
    return held


def is_symmetric(slope: Matrix, primal: np.ndarray) -> bool:
    """Whether the level minimises a function. Its multipliers then serve at all of its solutions."""
    block = matrices.part(slope, primal, primal)
    if not primal.any() or not abs(block).max() or not (excess := abs(block - block.T)).max():
        return True
    root = np.sqrt(np.abs(block.diagonal()))
    if ((excess @ np.ones(len(root)) > 0) & (root == 0)).any():
        return False
    inverse = 1 / np.where(root > 0, root, 1.0)
    return bool(matrices.scaled(excess, inverse, inverse).max() <= ROUNDINGS * EPS)


def selection(model: Model, witness: Face, walls: bool = True, upper: Inequality | None = None) -> Selection:
    """With `walls`, the domain's curved pieces stay, with multipliers of the upper level's own."""
    lower = witness.problem
    z = witness.z
    size = witness.problem.size
    held = held_by_pieces(lower)
    slope = matrices.scaled(witness.slope, np.ones(size), 1.0 * ~held) if held.any() else witness.slope
    symmetric = is_symmetric(slope, ~lower.dual & lower.movable)
    undecided = lower.movable & ~witness.inside & ~witness.pinned
    counted = ~lower.dual if symmetric else lower.movable
    isolated = not undecided.any() and not witness.null_directions()[counted].any()
    walls = walls and bool(model.curved.pieces) and not isolated
    upper = upper or (model.upper.plus(model.curved) if walls else model.upper)
    if isolated:
        fixed = model.of_lower | model.of_curved
        at = np.where(model.of_curved, 0.0, z)
        problem = upper.replace(
            lower=np.where(fixed, at, upper.lower), upper=np.where(fixed, at, upper.upper)
        )
    else:
        constraints = _constraints(model, witness, slope, held, symmetric, undecided.any())
        problem = _laid_out(model, witness, upper, constraints, symmetric, walls)
    return Selection(
        problem=problem, witness=witness, slope=slope, is_symmetric=symmetric, is_isolated=isolated
    )


def _constraints(
    model: Model, witness: Face, slope: Matrix, held: np.ndarray, symmetric: bool, is_degenerate: bool
) -> _Constraints:
    lower = witness.problem
    size = witness.problem.size
    fixed = model.of_lower & (witness.pinned | ~lower.movable | held | (lower.dual & symmetric))
    # With strict complementarity, the forces' signs imply that the symmetric part agrees.
    curvature = 0 * slope
    if symmetric or is_degenerate:
        curvature = _symmetric_part(matrices.scaled(slope, 1.0 * ~held, np.ones(size)), symmetric)
    counts = abs(curvature) @ np.ones(size)
    fixed |= (counts > 0) & (counts == curvature.diagonal())
    moving = (model.of_lower & ~fixed).astype(float)
    signed = lower.movable & (lower.dual | (not symmetric)) & (abs(slope) @ moving > 0)
    return _Constraints(
        fixed=fixed,
        forces=matrices.scaled(slope, signed.astype(float), np.ones(size)),
        curvature=matrices.scaled(curvature, moving, moving),
    )


def _laid_out(
    model: Model, witness: Face, upper: Inequality, constraints: _Constraints, symmetric: bool, walls: bool
) -> Inequality:
    lower = witness.problem
    z = witness.z
    size = witness.problem.size
    fixed, forces, curvature = constraints
    signed, shared = (abs(each) @ np.ones(size) > 0 for each in (forces, curvature))
    total = (3 if shared.any() else 2) * size

    def assembled(own: Matrix, forces: Matrix, halves: Matrix, sign: float) -> Matrix:
        blocks = [(0, 0, own), (size, 0, forces), (0, size, sign * forces.T)]
        if shared.any():
            blocks += [(2 * size, 0, halves), (0, 2 * size, sign * halves)]
        return matrices.assemble(total, blocks)

    sizes = None
    if shared.any() and not symmetric:
        both = matrices.scaled(abs(witness.slope) + abs(witness.slope).T, 1.0 * shared, 1.0 * shared)
        sizes = assembled(upper.sizes, abs(forces), both, 1.0)
    # Coordinates that are held at the witness bring its rounding errors with them.
    errors = witness.samples + witness.step[:, None]
    carried = np.r_[np.zeros_like(errors), forces @ (errors * fixed[:, None]), curvature @ errors]
    offset = lower.offset
    offset_sizes = np.zeros(size)
    if lower.pieces:
        offset = np.where(witness.free, 0.0, witness.force) - forces @ z
        offset_sizes = abs(forces) @ np.abs(z)
    idle = model.of_curved & (not walls)
    at_lower = z - lower.lower <= lower.upper - z
    return Inequality(
        matrix=assembled(upper.matrix, forces, curvature, -1.0),
        offset=np.r_[upper.offset, np.where(signed, offset, 0.0), -(curvature @ z)][:total],
        lower=np.r_[
            np.where(fixed, z, np.where(idle, 0.0, model.lower.lower)),
            np.where(signed & (witness.inside | ~at_lower), -np.inf, 0.0),
            np.where(shared, -np.inf, 0.0),
        ][:total],
        upper=np.r_[
            np.where(fixed, z, np.where(idle, 0.0, model.lower.upper)),
            np.where(signed & (witness.inside | at_lower), np.inf, 0.0),
            np.where(shared, np.inf, 0.0),
        ][:total],
        dual=np.r_[lower.dual & ~model.of_lower, np.ones(2 * size, bool)][:total],
        pieces=upper.pieces,
        matrix_sizes=sizes,
        offset_sizes=(
            np.r_[np.zeros(size), offset_sizes, abs(curvature) @ np.abs(z)]
            + np.sqrt(np.mean(carried**2, axis=1)) / EPS
        )[:total],
    )


def _symmetric_part(slope: Matrix, exact: bool) -> Matrix:
    """Without the rounding errors that a computed skew matrix leaves in it."""
    half = matrices.tidy((slope + slope.T) / 2)
    if exact or not abs(half).max():
        return half
    units = matrices.balance(slope)
    real = matrices.with_values(
        matrices.scaled(half, units, units), lambda values: 1.0 * (np.abs(values) > ROUNDINGS * EPS)
    )
    if not real.max():
        return 0 * half
    # A row with any real entry keeps its small ones too, or a matrix of low rank would lose that rank.
    kept = (real @ np.ones(len(units)) > 0).astype(float)
    return matrices.scaled(half, kept, kept)
