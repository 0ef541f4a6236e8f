"""From the routes' multipliers to the evidence that a certificate holds. Nothing here is trusted."""

from collections.abc import Iterator

import numpy as np

from .._inner.host.polish import polish
from .._numerics.budget import Budget
from .._verifying.certificate import Normal, Tikhonov
from .candidates import Pair, Path
from .estimates.errors import Estimate
from .model import Model
from .solution_set import held_by_pieces

# The distances from x, relative to its length, at which a point w is tried. A nearer one proves more, but its ε
# may be lost in rounding.
_DISTANCES = (1e-7, 1e-6, 1e-5, 1e-4)
# A gap or a force at the selected point is zero if it is below this share of the witness's.
_VANISHED = 1e-6
# A direction that leaves a curved set gets these multiples of its own length towards the witness inside.
_INWARD = (3.0, 100.0)


def _tikhonov(model: Model, epsilon: float, z: np.ndarray) -> Tikhonov:
    return Tikhonov(
        epsilon=epsilon,
        point=z[: model.width],
        prices=model.prices_at(z, epsilon),
        subgradients=z[model.subgradients],
        upper_subgradients=z[model.upper_subgradients],
    )


def of_path(model: Model, path: Path, estimate: Estimate) -> Iterator[Tikhonov]:
    """For each distance, the point with the largest ε that is so near."""
    gaps = np.array([np.linalg.norm((each.z - estimate.z)[: model.width]) for each in path.points])
    near = (gaps <= distance * estimate.length for distance in _DISTANCES)
    for first in dict.fromkeys(int(np.argmax(each)) for each in near if each.any()):
        yield _tikhonov(model, path.points[first].epsilon, path.points[first].z)


def of_pair(model: Model, pair: Pair, estimate: Estimate, budget: Budget) -> Iterator[Normal | Tikhonov]:
    witness = pair.selection.witness
    z = estimate.z
    # The derivative of the path at ε = 0, were there no other solution.
    velocity = witness.refined(-pair.selected.force[: len(z)] * ~model.lower.dual)
    if not pair.selection.is_isolated:
        yield _from_multipliers(model, pair)
        if not pair.selection.is_symmetric and pair.selected.z[: len(z)][model.of_curved].any():
            yield from (_from_multipliers(model, pair, inward) for inward in _INWARD)
    elif pair.selection.is_symmetric:
        yield _normal(model, z, 0 * z, velocity / 2, velocity)
    else:
        yield _normal(model, z, velocity, 0 * z, velocity)
    speed = np.linalg.norm(velocity[: model.n])
    if witness.problem.pieces and speed > 0:
        free = (z > model.lower.lower) & (z < model.lower.upper)
        for distance in _DISTANCES[::2]:
            epsilon = distance * estimate.length / speed
            guess = z + epsilon * velocity
            if face := polish(model.regularized(epsilon).tuned(guess), guess, free, budget, 6):
                yield _tikhonov(model, epsilon, face.z)


def _normal(
    model: Model, z: np.ndarray, direction: np.ndarray, agreement: np.ndarray, changes: np.ndarray
) -> Normal:
    return Normal(
        upper_subgradients=z[model.upper_subgradients],
        direction=direction[: model.width],
        agreement=agreement[: model.width],
        price_changes=changes[model.prices],
        subgradient_changes=changes[model.subgradients],
    )


def _from_multipliers(model: Model, pair: Pair, inward: float = 0.0) -> Normal:
    """The selection balances the upper level with −Jᵀ·signs − ½(J + Jᵀ)·shared, which is J·d + (J + Jᵀ)·μ."""
    witness = pair.selection.witness
    slope = pair.selection.slope
    size = model.lower.size
    z, signs, shared = np.r_[pair.selected.z, np.zeros(size)][: 3 * size].reshape(3, size)
    if not pair.selection.is_symmetric:
        signs = signs + _towards_witness(model, pair, z, signs, inward)
    changes = signs + np.where(model.of_curved, z, 0.0)
    for piece in witness.problem.proximal_pieces:  # its rows are (prox′ − 1)·C
        own = np.zeros(size)
        own[piece.rows] = signs[piece.rows]
        changes[piece.rows] -= (witness.slope @ own)[piece.rows] / piece.step
    agreement = -signs - shared / 2
    # A coordinate that its own curvature holds was fixed, and has no multiplier yet.
    problem = pair.selected.problem
    diagonal = slope.diagonal()
    is_held = ~problem.movable[:size] & ~witness.pinned & witness.problem.movable & (diagonal > 0)
    agreement -= np.where(is_held, pair.selected.force[:size] / (2 * np.where(is_held, diagonal, 1.0)), 0.0)
    return _normal(model, z, signs, agreement, changes)


def _towards_witness(model: Model, pair: Pair, z: np.ndarray, signs: np.ndarray, inward: float) -> np.ndarray:
    """The multipliers have the signs that suit the witness. Enough of the way to it makes them suit x too."""
    witness = pair.selection.witness
    selected = pair.selected
    size = len(z)
    lower = witness.problem
    way = (witness.z - z) * (model.of_lower & ~held_by_pieces(lower))
    way[np.abs(way) <= witness.slack + selected.slack[:size]] = 0.0
    gap = np.where(way > 0, z - lower.lower, lower.upper - z)
    leaves_box = (gap <= _VANISHED * np.abs(way)) & (signs * way < 0)
    let_go = witness.pinned & (
        np.abs(witness.force - pair.selection.slope @ way) <= _VANISHED * np.abs(witness.force)
    )
    pulled = let_go & (selected.force[:size] * witness.force < 0)
    needed = np.r_[
        -signs[leaves_box] / way[leaves_box], -selected.force[:size][pulled] / witness.force[pulled]
    ]
    if inward and way[: model.width].any():
        needed = np.r_[needed, inward * np.abs(signs[: model.width]).max() / np.abs(way[: model.width]).max()]
    if not len(needed):
        return 0 * way
    # The way is a difference of near points, and its rounding would be magnified with it.
    return 2 * needed.max() * (way - witness.refined(witness.slope @ way))
