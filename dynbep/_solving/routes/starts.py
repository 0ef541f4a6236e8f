"""Where a search begins, and when a first solution is too far out to go on from."""

import dataclasses

import numpy as np

from ..._base.budget import Budget
from ..._inequalities.faces import Face
from ..._inequalities.lifting import on_set
from ..._inequalities.single import first_solution
from ..._operators.parts import Parts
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
    clearly_nonzero = face.free & (np.abs(face.z) > face.slack)
    lengths = np.abs(face.z) * clearly_nonzero
    return _is_far_out(face, lengths) or _has_huge_multipliers(face, lengths * ~face.problem.dual)


def _is_far_out(face: Face, lengths: np.ndarray) -> bool:
    problem = face.problem
    # A constant that is only what cancellation has left is no force.
    is_real = problem.offset_sizes < _INFLATION * np.abs(problem.offset)
    constants = np.abs(problem.offset) * is_real
    work_of_terms = (lengths * (constants > 0)) @ (problem.sizes @ np.abs(face.z))
    if not work_of_terms > _FAR_OUT * (lengths @ constants):
        return False
    # The point is rightly there if nothing lets it move.
    rests_on_bound = problem.movable & ~face.free & ~face.pinned
    return bool(face.null_directions().any() or rests_on_bound.any())


def _has_huge_multipliers(face: Face, lengths: np.ndarray) -> bool:
    problem = face.problem
    sizes = np.abs(face.z)
    # The subgradient of a term is a force of the problem's own, which cannot grow as a multiplier can.
    is_force = problem.dual & problem.movable & np.isfinite(problem.upper - problem.lower)
    for piece in problem.proximal_pieces:
        if not piece.is_set:
            is_force[piece.rows] = True
    from_multipliers = problem.sizes @ np.where(problem.dual & ~is_force, sizes, 0.0)
    from_data = problem.data_terms(face.z) + problem.sizes @ np.where(is_force, sizes, 0.0)
    return bool((lengths * (from_data > 0)) @ from_multipliers > _INFLATION * (lengths @ from_data))


def moderate_start(model: Model, budget: Budget) -> np.ndarray:
    """A point at which the lower level has about the scale that it will have at the answer."""
    if all(getattr(piece, "conic_form", None) for _, piece in model.lower.pieces):
        return model.start  # a conic solver reads no start
    if len(model.prices) and not model.is_split:
        projected = _projected_start(model, budget)
        if projected is not None:
            return projected
    if model.upper.pieces or not model.upper.matrix.diagonal().any():
        return model.start

    # An exponential can be huge at the start, and moderate where the upper level alone would have x.
    start = model.lower.clip(model.start)
    ideal = first_solution(restricted(model.upper, ~model.upper.dual), model.start, budget, patience=1)
    if ideal is None or rounding_hides_data(ideal):
        return start
    return ideal.z if _steepness(model, ideal.z) < _GENTLER * _steepness(model, start) else start


def _projected_start(model: Model, budget: Budget) -> np.ndarray | None:
    """The nearest point that meets the domain's rows. Off them, the operator's slope says little."""
    n = model.n
    polyhedron = dataclasses.replace(model.domain._constraints(n), curved=())
    projection = on_set(Parts(1.0, -model.start[:n]), polyhedron, n, budget)
    nearest = first_solution(projection, model.start[: projection.size], budget, patience=1)
    if nearest is None:
        return None
    start = model.lower.clip(np.r_[nearest.z[:n], model.start[n:]])
    return start if np.isfinite(model.lower.force(start)).all() else None


def _steepness(model: Model, z: np.ndarray) -> float:
    typical = np.median(model.lower.data_terms(z)[: model.n])
    return float(np.nan_to_num(typical, nan=np.inf))
