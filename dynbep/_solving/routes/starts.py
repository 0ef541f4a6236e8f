"""Where a search begins, and when a first solution is too far out to go on from."""

import dataclasses

import numpy as np

from ..._inner.host.faces import Face
from ..._inner.host.lifting import on_set
from ..._inner.host.pieces import ProximalPiece
from ..._inner.host.single import first_solution
from ..._inner.parts import Parts
from ..._numerics.budget import Budget
from ..model import Model, restricted

# Multipliers may exceed the data that they balance by this factor before their rounding hides those data.
_INFLATION = 1e7
# The same for the terms of a point against the constant forces.
_FAR_OUT = 1e9
# Another start is taken if the lower level is less steep there by this factor.
_GENTLER = 1e-3


def rounding_hides_data(face: Face) -> bool:
    """Whether the rounding of huge multipliers, or of a point far out along a flat direction, hides the data.

    Both are compared by work, force times length, which is free of each coordinate's units.
    """
    problem = face.problem
    z = np.abs(face.z) * (face.free & (np.abs(face.z) > face.slack))
    constants = np.abs(problem.offset) * (problem.offset_sizes < _INFLATION * np.abs(problem.offset))
    if (z * (constants > 0)) @ (problem.sizes @ np.abs(face.z)) > _FAR_OUT * (z @ constants) and (
        face.null_directions().any() or (problem.movable & ~face.free & ~face.pinned).any()
    ):
        return True
    z = z * ~problem.dual
    # The subgradient of a term is a force of the problem's own, which cannot grow as a multiplier can.
    is_force = problem.dual & problem.movable & np.isfinite(problem.upper - problem.lower)
    for _, piece in problem.pieces:
        if isinstance(piece, ProximalPiece) and not piece.is_set:
            is_force[piece.rows] = True
    from_multipliers = problem.sizes @ np.where(problem.dual & ~is_force, np.abs(face.z), 0.0)
    from_data = problem.data_terms(face.z) + problem.sizes @ np.where(is_force, np.abs(face.z), 0.0)
    return bool((z * (from_data > 0)) @ from_multipliers > _INFLATION * (z @ from_data))


def moderate_start(model: Model, budget: Budget) -> np.ndarray:
    """An exponential can be huge at the start, and moderate where the upper level would have x."""
    if all(getattr(piece, "conic_form", None) for _, piece in model.lower.pieces):
        return model.start
    if len(model.prices) and not model.is_split:
        # Off the domain's rows, the operator's slope says little of the scale at the answer.
        rows = dataclasses.replace(model.domain._constraints(model.n), curved=())
        flat = on_set(Parts(1.0, -model.start[: model.n]), rows, model.n, budget)
        if nearest := first_solution(flat, model.start[: flat.size], budget, patience=1):
            start = model.lower.clip(np.r_[nearest.z[: model.n], model.start[model.n :]])
            if np.isfinite(model.lower.force(start)).all():
                return start
    if model.upper.pieces or not model.upper.matrix.diagonal().any():
        return model.start
    ideal = first_solution(restricted(model.upper, ~model.upper.dual), model.start, budget, patience=1)
    starts = [
        model.lower.clip(model.start),
        *([] if ideal is None or rounding_hides_data(ideal) else [ideal.z]),
    ]
    steepness = np.nan_to_num([np.median(model.lower.data_terms(z)[: model.n]) for z in starts], nan=np.inf)
    return starts[-1] if steepness[-1] < _GENTLER * steepness[0] else starts[0]
