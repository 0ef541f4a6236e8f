"""The error of a point that was selected on the lower level's solution set."""

import numpy as np

from ..._numerics.budget import Budget
from ..candidates import Pair
from ..model import Model
from .errors import Estimate, errors_of, is_flat_to_rounding, length_of, own_length, with_roughness, zeroed


def estimate_pair(model: Model, pair: Pair, budget: Budget) -> Estimate:
    n, size = model.n, model.lower.size
    witness, face = with_roughness(pair.selection.witness, budget), with_roughness(pair.selected, budget)
    # The walls' multipliers in the selection are the upper level's.
    z = np.where(model.of_walls, witness.z, face.z[:size])
    errors = errors_of(face)[:size] + errors_of(witness)
    error, length = float(np.linalg.norm(errors[:n])), float(np.linalg.norm(z[:n]))
    if not length > 10 * error:
        length = length_of(z[:n], error, max(own_length(face, n), own_length(witness, n)))
    if is_flat_to_rounding(face) or is_flat_to_rounding(witness):
        error = np.inf
    return Estimate(z=zeroed(z, n, length), errors=errors, error=error, length=length)
