"""All solutions of a monotone affine level, from one of them, and the upper level on that polyhedron.

Any two solutions are complementary to each other's forces, and agree in (J + Jᵀ)z. So a coordinate that one
solution presses against a bound stays there, and a force vanishes wherever one solution is off its bounds.
"""

import numpy as np

from .._inner.host.faces import ROUNDINGS, Face
from .._inner.host.inequality import Inequality
from .._numerics import host_matrices as matrices
from .._numerics.arrays import EPS
from .._numerics.host_matrices import Matrix
from .model import Model


def selection(model: Model, witness: Face, upper: Inequality | None = None) -> Inequality:
    """Its coordinates are the model's, the multipliers of the forces' signs, and those of (J + Jᵀ)z."""
    lower, z, size = witness.problem, witness.z, witness.problem.size
    upper = upper or (model.upper.plus(model.walls) if model.walls.pieces else model.upper)
    inside, pinned, slope = witness.inside, witness.pinned, witness.slope
    undecided = lower.movable & ~inside & ~pinned
    fixed, signed = pinned | (model.of_lower & ~lower.movable), lower.movable.copy()
    symmetric = model.lower_is_symmetric and not lower.pieces
    if not undecided.any() and not witness.null_directions().any():
        fixed = model.of_lower
    elif symmetric:
        fixed, signed = fixed | (model.of_lower & lower.dual), signed & lower.dual

    # With strict complementarity, the forces' signs imply that the symmetric part agrees.
    curvature = _symmetric_part(slope, symmetric) if symmetric or undecided.any() else 0 * slope
    counts = abs(curvature) @ np.ones(size)
    fixed = fixed | ((counts > 0) & (counts == curvature.diagonal()))
    moving = (model.of_lower & ~fixed).astype(float)
    curvature = matrices.scaled(curvature, moving, moving)
    signed &= abs(slope) @ moving > 0
    shared = abs(curvature) @ moving > 0
    slope = matrices.scaled(slope, signed.astype(float), np.ones(size))

    def laid_out(own: Matrix, forces: Matrix, halves: Matrix, sign: float) -> Matrix:
        blocks = [(0, 0, own), (size, 0, forces), (0, size, sign * forces.T)]
        if shared.any():
            blocks += [(2 * size, 0, halves), (0, 2 * size, sign * halves)]
        return matrices.assemble(total, blocks)

    total = (3 if shared.any() else 2) * size
    sizes = None
    if shared.any() and not symmetric:
        both = matrices.scaled(
            abs(witness.slope) + abs(witness.slope).T, shared.astype(float), shared.astype(float)
        )
        sizes = laid_out(upper.sizes, abs(slope), both, 1.0)
    at_lower = z - lower.lower <= lower.upper - z
    # Coordinates that are held at the witness bring its rounding errors with them.
    errors = witness.samples + witness.step[:, None]
    carried = np.r_[np.zeros_like(errors), slope @ (errors * fixed[:, None]), curvature @ errors]
    offset = lower.offset if not lower.pieces else witness.force - witness.slope @ z
    return Inequality(
        laid_out(upper.matrix, slope, curvature, -1.0),
        np.r_[upper.offset, np.where(signed, offset, 0.0), -(curvature @ z)][:total],
        np.r_[
            np.where(fixed, z, model.lower.lower),
            np.where(signed & (inside | ~at_lower), -np.inf, 0.0),
            np.where(shared, -np.inf, 0.0),
        ][:total],
        np.r_[
            np.where(fixed, z, model.lower.upper),
            np.where(signed & (inside | at_lower), np.inf, 0.0),
            np.where(shared, np.inf, 0.0),
        ][:total],
        np.r_[lower.dual & ~model.of_lower, np.ones(2 * size, bool)][:total],
        upper.pieces,
        sizes,
        (np.r_[np.zeros(2 * size), abs(curvature) @ np.abs(z)] + np.sqrt(np.mean(carried**2, axis=1)) / EPS)[
            :total
        ],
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
