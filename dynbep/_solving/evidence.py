"""From the routes' multipliers to the evidence that a certificate holds. Nothing here is trusted.

docs/certificates.md defines the vectors d, m, e and r of a `Normal`.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._base.budget import Budget
from .._inequalities.polish import polish
from .._verifying.certificate import Normal, Tikhonov
from .candidates import FollowedPath, Pair
from .estimates.errors import Estimate
from .model import Model
from .solution_set import held_by_pieces

# The distances from x, relative to its length, at which a point w is tried. A nearer one proves more, but its ε
# may be lost in rounding.
_DISTANCES = (1e-7, 1e-6, 1e-5, 1e-4)
# Where the upper level is flat, w must be all but as good as x. These are tried last.
_LEAST_DISTANCES = (1e-9, 4e-9)
# A gap or a force at the selected point is zero if it is below this share of the witness's.
_VANISHED = 1e-6
# A direction that leaves a curved set gets these multiples of its own length towards the witness inside.
_INWARD = (3.0, 100.0)
# A predicted w is given up if it needs more than this many exchanges of bounds.
_EXCHANGES = 6


def _tikhonov(model: Model, epsilon: float, z: np.ndarray) -> Tikhonov:
    return Tikhonov(
        epsilon=epsilon,
        point=z[: model.width],
        prices=model.prices_at(z, epsilon),
        subgradients=z[model.subgradients],
        upper_subgradients=z[model.upper_subgradients],
    )


def of_path(model: Model, path: FollowedPath, estimate: Estimate) -> Iterator[Tikhonov]:
    """For each distance, the point with the largest ε that is so near."""
    gaps = np.array([np.linalg.norm((each.z - estimate.z)[: model.width]) for each in path.points])
    near = (gaps <= distance * estimate.length for distance in (*_DISTANCES, *_LEAST_DISTANCES))
    for first in dict.fromkeys(int(np.argmax(each)) for each in near if each.any()):
        yield _tikhonov(model, path.points[first].epsilon, path.points[first].z)


def of_pair(
    model: Model, pair: Pair, estimate: Estimate, tol: float, budget: Budget
) -> Iterator[Normal | Tikhonov]:
    """The cheapest comes first: multipliers that are at hand, and then points w that need Newton's method."""
    selection = pair.selection
    z = estimate.z
    # The derivative of the path at ε = 0, were there no other solution.
    velocity = selection.witness.refined(-pair.selected.force[: len(z)] * ~model.lower.dual)
    if not selection.is_isolated:
        normal = _from_multipliers(model, pair)
        yield normal
        if selection.is_symmetric:
            yield _within_face(model, pair, normal)
        presses_on_curved = pair.selected.z[: len(z)][model.of_curved].any()
        if presses_on_curved and not selection.is_symmetric:
            yield from (_from_multipliers(model, pair, inward) for inward in _INWARD)
    elif selection.is_symmetric:  # then J·d is (J + Jᵀ)·d/2, and m has fewer conditions to meet than d
        yield _normal(model, z, direction=0 * z, agreement=velocity / 2, changes=velocity)
    else:
        yield _normal(model, z, direction=velocity, agreement=0 * z, changes=velocity)
    if selection.witness.problem.pieces:
        # A point w confirms x only coarsely, and the estimate cannot see that a linearised solution set is wrong.
        allowed = np.inf if selection.is_isolated else tol * estimate.length
        yield from _along_velocity(model, estimate, velocity, allowed, budget)


def _along_velocity(
    model: Model, estimate: Estimate, velocity: np.ndarray, allowed: float, budget: Budget
) -> Iterator[Tikhonov]:
    """Points of the path, predicted from its derivative at ε = 0. The path must head for x to within `allowed`."""
    z = estimate.z
    speed = np.linalg.norm(velocity[: model.n])
    if not speed > 0:
        return
    free = (z > model.lower.lower) & (z < model.lower.upper)

    def point_at(epsilon: float, guess: np.ndarray) -> np.ndarray | None:
        face = polish(model.regularized(epsilon).tuned(guess), guess, free, budget, _EXCHANGES)
        return None if face is None else face.z

    def heads_for_x(epsilon: float, w: np.ndarray) -> bool:
        """By Richardson's extrapolation to ε = 0."""
        nearer = point_at(epsilon / 2, (z + w) / 2)
        return nearer is not None and bool(np.linalg.norm((2 * nearer - w - z)[: model.n]) <= allowed)

    for distance in (*_DISTANCES, *_LEAST_DISTANCES)[::2]:
        epsilon = distance * estimate.length / speed
        w = point_at(epsilon, z + epsilon * velocity)
        if w is not None and (np.isinf(allowed) or heads_for_x(epsilon, w)):
            yield _tikhonov(model, epsilon, w)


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
    """The selection balances the upper level with −Jᵀ·signs − ½(J + Jᵀ)·shared, which is J·d + (J + Jᵀ)·m."""
    witness = pair.selection.witness
    slope = pair.selection.slope
    size = model.lower.size
    # The three blocks of `Selection.problem`, of which the last may be missing.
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
    was_fixed = ~problem.movable[:size] & witness.problem.movable
    is_held = was_fixed & ~witness.pinned & (diagonal > 0)
    agreement[is_held] -= pair.selected.force[:size][is_held] / (2 * diagonal[is_held])
    return _normal(model, z, direction=signs, agreement=agreement, changes=changes)


def _within_face(model: Model, pair: Pair, normal: Normal) -> Normal:
    """The same sum with an m that moves along the witness's face. The prices make up the difference.

    The verifier then needs monotonicity on the domain alone.
    """
    witness = pair.selection.witness
    agreement = np.zeros(model.lower.size)
    agreement[: model.width] = normal.agreement
    dual = witness.problem.dual
    move = witness.refined(2 * (pair.selection.slope @ agreement) * ~dual)
    # Each row must hold to the rounding of its own terms, and not of the largest.
    move -= witness.refined((witness.slope @ move) * dual)
    return dataclasses.replace(
        normal,
        agreement=move[: model.width] / 2,
        price_changes=normal.price_changes + move[model.prices],
        subgradient_changes=normal.subgradient_changes + move[model.subgradients],
        base=witness.z[: model.width],
    )


def _towards_witness(model: Model, pair: Pair, z: np.ndarray, signs: np.ndarray, inward: float) -> np.ndarray:
    """The multipliers have the signs that suit the witness. Enough of the way to it makes them suit x too."""
    witness = pair.selection.witness
    selected = pair.selected
    size = len(z)
    lower = witness.problem
    way = (witness.z - z) * (model.of_lower & ~held_by_pieces(lower))
    way[np.abs(way) <= witness.slack + selected.slack[:size]] = 0.0

    # Where x is on a bound and the witness is not, d must not point out of the box.
    gap = np.where(way > 0, z - lower.lower, lower.upper - z)
    leaves_box = (gap <= _VANISHED * np.abs(way)) & (signs * way < 0)
    for_bounds = -signs[leaves_box] / way[leaves_box]

    # Where the witness is pressed on a bound and x is not, the upper level must not pull x off it.
    force_at_x = witness.force - pair.selection.slope @ way
    # At a near-tie the witness's force is so small that a share of it is below rounding.
    negligible = _VANISHED * np.abs(witness.force) + witness.allowed + selected.allowed[size : 2 * size]
    is_released = witness.pinned & (np.abs(force_at_x) <= negligible)
    pulled = is_released & (selected.force[:size] * witness.force < 0)
    for_forces = -selected.force[:size][pulled] / witness.force[pulled]

    multiples = np.r_[for_bounds, for_forces]
    if inward and way[: model.width].any():
        for_curved = inward * np.abs(signs[: model.width]).max() / np.abs(way[: model.width]).max()
        multiples = np.r_[multiples, for_curved]
    if not len(multiples):
        return 0 * way
    # The way is a difference of near points, and its rounding would be magnified with it.
    cleaned = way - witness.refined(witness.slope @ way)
    # On a bound where both points lie, even rounding would leave the face.
    cleaned[(way == 0) & ((z == lower.lower) | (z == lower.upper))] = 0.0
    return 2 * multiples.max() * cleaned  # twice, so that no sign is left to rounding
