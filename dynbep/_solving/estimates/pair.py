"""The error of a point that was selected on the lower level's solution set."""

import numpy as np

from ..._base.budget import Budget
from ..candidates import Pair
from ..model import Model
from .errors import (
    CLEAR,
    Estimate,
    errors_of,
    has_function,
    is_flat_to_rounding,
    length_of,
    own_length,
    reexamined,
    zeroed,
)

# An upper level's anchor is far if its force is this many times its change over the length of x.
_FAR_ANCHOR = 100.0


def _may_have_lost_solutions(model: Model, pair: Pair, z: np.ndarray) -> bool:
    """At a kink the linearisation may hold x where it is free to go, which a far anchor hides from the verifier."""
    witness = pair.selection.witness
    pieces = witness.problem.proximal_pieces
    if not pieces:
        return False
    x = np.where(np.arange(len(z)) < model.n, np.abs(z), 0.0)
    growing_work = x @ (model.upper.sizes @ x)
    constant_work = x @ np.abs(model.upper.offset)
    is_far = 0 < _FAR_ANCHOR * growing_work < constant_work
    return is_far and any(piece.has_kink(witness.z) for piece in pieces)


def estimate_pair(model: Model, pair: Pair, budget: Budget) -> Estimate:
    n = model.n
    size = model.lower.size
    witness = pair.selection.witness
    face = pair.selected
    face = reexamined(face, budget) if has_function(face) else face
    # The curved sets' multipliers in the selection are the upper level's.
    z = np.where(model.of_curved, witness.z, face.z[:size])
    # The witness's error moves the set on which the upper level was solved.
    errors = errors_of(face)[:size] + errors_of(witness)
    error = float(np.linalg.norm(errors[:n]))
    length = float(np.linalg.norm(z[:n]))
    if not length > CLEAR * error:
        length = length_of(z[:n], error, max(own_length(face, n), own_length(witness, n)))
    if is_flat_to_rounding(face) or is_flat_to_rounding(witness) or _may_have_lost_solutions(model, pair, z):
        error = np.inf
    return Estimate(z=zeroed(z, n, length), errors=errors, error=error, length=length)
