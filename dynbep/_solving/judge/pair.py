"""A point on the exact solution set of an affine lower level."""

import numpy as np

from ..._inner.host.faces import Face
from ..._numerics.budget import Budget
from ..._outcomes import Status
from ..candidates import Pair
from ..model import Model
from ..solution_set import selection
from .ruling import Ruling, error_of, examine, is_inflated, length_of, own_length, residual_of, zeroed


def sound_witness(model: Model, z: np.ndarray, budget: Budget) -> Face | None:
    if not model.lower_is_monotone_affine:
        return None
    witness = examine(model.polyhedral_lower, z, budget)
    return witness if witness.solves and not is_inflated(witness) else None


def judge_pair(model: Model, pair: Pair, tol: float, budget: Budget) -> Ruling:
    n, size = model.n, model.lower.size
    unproved = Ruling(Status.INACCURATE, pair.selected[:size], pair.method)
    witness = sound_witness(model, pair.witness, budget)
    if witness is None:
        return unproved
    problem = selection(model, witness)
    face = examine(problem, np.r_[pair.selected, np.zeros(size)][: problem.size], budget)
    if not face.solves or is_inflated(face):
        return unproved
    z, error = face.z[:size], error_of(face, n) + error_of(witness, n)
    length = float(np.linalg.norm(z[:n]))
    if not length > 10 * error:
        length = length_of(z[:n], error, max(own_length(face, n), own_length(witness, n)))
    return Ruling(
        Status.CONVERGED if error <= tol * length else Status.INACCURATE,
        zeroed(z, n, length),
        pair.method,
        error,
        length,
        residual_of(
            witness.problem, witness.problem.clip(z), witness.allowed + face.allowed[size : 2 * size]
        ),
        residual_of(face.problem, face.z, face.allowed),
    )
