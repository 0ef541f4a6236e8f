"""All solutions of a monotone level, from one of them (the witness), and the upper level on that polyhedron.

Any two solutions are complementary to each other's forces, and agree in (J + Jᵀ)z. So a coordinate that one
solution presses against a bound stays there, and a force vanishes wherever one solution is off its bounds.
For an affine level this is exact. Any other level is linearised at the witness, which is a guess that the verifier
must confirm. See Cottle, Pang and Stone, The Linear Complementarity Problem, chapter 3.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.arrays import EPS, ROUNDING
from .._inequalities.faces import Face
from .._inequalities.inequality import Inequality
from .._linalg import host_matrices as matrices
from .._linalg.host_matrices import Matrix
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
    """The solution set, beside the box."""

    # The coordinates that keep the witness's value.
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


def _is_symmetric(slope: Matrix, primal: np.ndarray) -> bool:
    """Whether the level minimises a function. Its multipliers then serve at all of its solutions."""
    block = matrices.part(slope, primal, primal)
    if not primal.any() or not abs(block).max():
        return True
    excess = abs(block - block.T)
    if not excess.max():
        return True
    # An entry of a semidefinite matrix is at most the geometric mean of two on the diagonal, which sets its scale.
    root = np.sqrt(np.abs(block.diagonal()))
    if ((excess @ np.ones(len(root)) > 0) & (root == 0)).any():
        return False
    inverse = 1 / np.where(root > 0, root, 1.0)
    return bool(matrices.scaled(excess, inverse, inverse).max() <= ROUNDING)


def selection(
    model: Model, witness: Face, with_curved: bool = True, upper: Inequality | None = None
) -> Selection:
    """`with_curved` keeps the domain's curved sets, with new multipliers. `upper` stands in for the model's."""
    lower = witness.problem
    held = held_by_pieces(lower)
    slope = matrices.scaled(witness.slope, np.ones(lower.size), 1.0 * ~held) if held.any() else witness.slope
    symmetric = _is_symmetric(slope, ~lower.dual & lower.movable)
    # Strict complementarity fails where a coordinate is neither clearly off its bounds nor clearly pressed on one.
    is_degenerate = (lower.movable & ~witness.inside & ~witness.pinned).any()
    counted = ~lower.dual if symmetric else lower.movable
    isolated = not is_degenerate and not witness.null_directions()[counted].any()

    with_curved = with_curved and bool(model.curved.pieces) and not isolated
    if upper is None:
        upper = model.upper.plus(model.curved) if with_curved else model.upper
    if isolated:
        problem = _at_witness(model, witness, upper)
    else:
        constraints = _constraints(model, witness, slope, held, symmetric, bool(is_degenerate))
        problem = _laid_out(model, witness, upper, constraints, symmetric, with_curved)
    return Selection(
        problem=problem, witness=witness, slope=slope, is_symmetric=symmetric, is_isolated=isolated
    )


def _at_witness(model: Model, witness: Face, upper: Inequality) -> Inequality:
    """The upper level with nothing left to find but its own subgradients."""
    fixed = model.of_lower | model.of_curved
    z = np.where(model.of_curved, 0.0, witness.z)
    return upper.replace(lower=np.where(fixed, z, upper.lower), upper=np.where(fixed, z, upper.upper))


def _nonzero_rows(matrix: Matrix) -> np.ndarray:
    return abs(matrix) @ np.ones(matrix.shape[1]) > 0


def _constraints(
    model: Model, witness: Face, slope: Matrix, held: np.ndarray, symmetric: bool, is_degenerate: bool
) -> _Constraints:
    lower = witness.problem
    ones = np.ones(lower.size)
    serves_everywhere = held | (lower.dual & symmetric)
    fixed = model.of_lower & (witness.pinned | ~lower.movable | serves_everywhere)

    # With strict complementarity, the forces' signs imply that the symmetric part agrees.
    curvature = 0 * slope
    if symmetric or is_degenerate:
        curvature = _symmetric_part(matrices.scaled(slope, 1.0 * ~held, ones), symmetric)
    # A row of it with only a diagonal entry fixes that coordinate.
    row_sums = abs(curvature) @ ones
    fixed |= (row_sums > 0) & (row_sums == curvature.diagonal())

    # In a minimisation the gradient is the same at all solutions, so only the multipliers' rows can change.
    moving = (model.of_lower & ~fixed).astype(float)
    can_change = (lower.dual | (not symmetric)) & (abs(slope) @ moving > 0)
    return _Constraints(
        fixed=fixed,
        forces=matrices.scaled(slope, (lower.movable & can_change).astype(float), ones),
        curvature=matrices.scaled(curvature, moving, moving),
    )


class _Block(NamedTuple):
    """The fields of an `Inequality` for one block of its coordinates."""

    offset: np.ndarray
    offset_sizes: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    dual: np.ndarray


def _laid_out(
    model: Model,
    witness: Face,
    upper: Inequality,
    constraints: _Constraints,
    symmetric: bool,
    with_curved: bool,
) -> Inequality:
    """The upper level, with multipliers for the constraints. Each block is as long as a point of the model."""
    size = witness.problem.size
    shared = _nonzero_rows(constraints.curvature)
    blocks = [
        _point_block(model, witness, upper, constraints.fixed, with_curved),
        _sign_block(witness, constraints),
    ]
    if shared.any():
        blocks.append(_curvature_block(witness, constraints.curvature))
    joined = _Block(*map(np.concatenate, zip(*blocks, strict=True)))

    def bordered(own: Matrix, forces: Matrix, curvature: Matrix, sign: float) -> Matrix:
        parts = [(0, 0, own), (size, 0, forces), (0, size, sign * forces.T)]
        if shared.any():
            parts += [(2 * size, 0, curvature), (0, 2 * size, sign * curvature)]
        return matrices.assemble(len(blocks) * size, parts)

    sizes = None
    if shared.any() and not symmetric:  # J + Jᵀ was formed with cancellation
        both = matrices.scaled(abs(witness.slope) + abs(witness.slope).T, 1.0 * shared, 1.0 * shared)
        sizes = bordered(upper.sizes, abs(constraints.forces), both, sign=1.0)
    return Inequality(
        matrix=bordered(upper.matrix, constraints.forces, constraints.curvature, sign=-1.0),
        offset=joined.offset,
        lower=joined.lower,
        upper=joined.upper,
        dual=joined.dual,
        pieces=upper.pieces,
        matrix_sizes=sizes,
        offset_sizes=joined.offset_sizes,
    )


def _point_block(
    model: Model, witness: Face, upper: Inequality, fixed: np.ndarray, with_curved: bool
) -> _Block:
    """The model's own coordinates. The lower level's multipliers are ordinary unknowns here."""
    idle = model.of_curved & (not with_curved)
    return _Block(
        offset=upper.offset,
        offset_sizes=np.zeros(len(fixed)),
        lower=np.where(fixed, witness.z, np.where(idle, 0.0, model.lower.lower)),
        upper=np.where(fixed, witness.z, np.where(idle, 0.0, model.lower.upper)),
        dual=witness.problem.dual & ~model.of_lower,
    )


def _sign_block(witness: Face, constraints: _Constraints) -> _Block:
    """A force must be 0 where the witness is off its bounds, and must point into the box where it is on one."""
    lower = witness.problem
    z = witness.z
    forces = constraints.forces
    signed = _nonzero_rows(forces)
    offset = lower.offset
    offset_sizes = np.zeros(len(z))
    if lower.pieces:  # the constant of the linearisation
        offset = np.where(witness.free, 0.0, witness.force) - forces @ z
        offset_sizes = abs(forces) @ np.abs(z)
    at_lower = z - lower.lower <= lower.upper - z
    return _Block(
        offset=np.where(signed, offset, 0.0),
        offset_sizes=offset_sizes + _inherited_terms(witness, forces, constraints.fixed[:, None]),
        lower=np.where(signed & (witness.inside | ~at_lower), -np.inf, 0.0),
        upper=np.where(signed & (witness.inside | at_lower), np.inf, 0.0),
        dual=np.ones(len(z), bool),
    )


def _curvature_block(witness: Face, curvature: Matrix) -> _Block:
    """(J + Jᵀ)·z must be the witness's."""
    shared = _nonzero_rows(curvature)
    return _Block(
        offset=-(curvature @ witness.z),
        offset_sizes=abs(curvature) @ np.abs(witness.z) + _inherited_terms(witness, curvature),
        lower=np.where(shared, -np.inf, 0.0),
        upper=np.where(shared, np.inf, 0.0),
        dual=np.ones(len(shared), bool),
    )


def _inherited_terms(witness: Face, rows: Matrix, counted: np.ndarray | bool = True) -> np.ndarray:
    """The error that rows inherit from the witness's `counted` coordinates, as terms whose rounding is as large."""
    errors = witness.samples + witness.step[:, None]
    inherited = rows @ (errors * counted)
    return np.sqrt(np.mean(inherited**2, axis=1)) / EPS


def _symmetric_part(slope: Matrix, exact: bool) -> Matrix:
    """Without the rounding errors that a computed skew matrix leaves in it."""
    half = matrices.tidy((slope + slope.T) / 2)
    if exact or not abs(half).max():
        return half
    units = matrices.balance(slope)
    real = matrices.with_values(
        matrices.scaled(half, units, units), lambda values: 1.0 * (np.abs(values) > ROUNDING)
    )
    if not real.max():
        return 0 * half
    # A row with any real entry keeps its small ones too, or a matrix of low rank would lose that rank.
    kept = (real @ np.ones(len(units)) > 0).astype(float)
    return matrices.scaled(half, kept, kept)
