"""Step 2 as ε → 0: −A(x) is normal to the lower level's solution set S, since

    A(x) + J·d + (J + Jᵀ)·m + rowsᵀ·r + ΣCᵀe + (normals of bounds) = 0,

and each summand v after the first has ⟨v, z − x⟩ ≤ 0 for all z in S. docs/certificates.md proves that for each.
For an affine level, it is the polyhedral form of S in Cottle, Pang and Stone, The Linear Complementarity Problem,
chapter 3.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import EPS
from .certificate import Certificate, Normal, require, require_conclusive
from .forces import (
    ALLOWANCE,
    Forces,
    contact_of,
    forces_of,
    image_lengths,
    prox_step,
    share_of,
    subgradient_sizes,
    work,
)
from .guards import TOO_FAR, growing_work, is_far, require_no_underflow
from .jacobian import is_semidefinite, jacobian_products
from .levels import Map, WrittenLevel, WrittenLevels, WrittenTerm
from .lower import Equilibrium

# What is left open must be below this share of the upper level's terms, or the test confirms nothing.
_RESOLUTION = 1e-5
# The multipliers come from a linear system. Each coordinate's sum is trusted to this share of its terms.
_SUM_ROUNDING = 1e-11
# The same for the directions d and m.
_DIRECTION_ROUNDING = 1e-9
# In `_part_not_normal`, a y that is only noise moves Cx by this share of its length.
_NOISE_REACH = 1e-5
# That test has a long step, and so knows a normal only to this share.
_FACE_ROUNDING = 1e-7
# There, a strictly convex term holds its argument wherever that moves by less than this share.
_STRICT_YIELD = 1e-2
# A term is probed along d over this share of its length.
_TANGENT_STEP = 1e-5
# Floors under a divisor, with room left to multiply the quotient by data.
_LEAST_ALLOWANCE = 1e-200
_LEAST_NOISE = 1e-100
_LEAVES = "the direction of w leaves the face on which x lies"


class _Sum(NamedTuple):
    """The summands after A(x), without the normals of the bounds."""

    total: np.ndarray
    terms: np.ndarray
    # A bound on the part of `total` that was not shown to be normal to S.
    unproved: np.ndarray


def normal_selects(
    levels: WrittenLevels, certificate: Certificate, found: Equilibrium, normal: Normal
) -> float:
    """The result is the residual of the equation above, against its terms."""
    x = certificate.point
    upper = forces_of(levels.upper, x, certificate.error, normal.upper_subgradients)
    normals = _sum_of_normals(levels, certificate, found, normal)

    # Where every solution agrees with x, any force is normal to S.
    free = ~found.pressed
    residual = found.contact.unbalanced(upper.total + normals.total) * free
    # The multipliers come from one linear system, which spreads its rounding over all coordinates.
    spread_rounding = EPS * work(normals.terms * free, x) / (np.abs(x).max() or np.inf)
    allowance = upper.allowance + _SUM_ROUNDING * normals.terms + spread_rounding
    reason = "the upper level's force is not normal to the lower level's solutions"
    require(np.abs(residual) <= allowance, reason)
    require(work(normals.unproved * free, x) <= _unproved_allowance(levels.upper, x, upper, free), reason)

    doubt = np.abs(residual) + EPS * normals.terms
    require_conclusive(
        work(doubt * free, x) <= _RESOLUTION * work(upper.terms, x),
        "the multipliers are so large that their rounding hides the upper level",
    )
    require_conclusive(not is_far(levels.upper, x, upper, free), TOO_FAR)
    require_no_underflow(levels.upper, x, upper, found.contact.off_bounds)
    return share_of(residual, upper.allowance / ALLOWANCE + normals.terms)


def _unproved_allowance(level: WrittenLevel, x: np.ndarray, upper: Forces, free: np.ndarray) -> float:
    """How much work the unproved part may do.

    The distance to a far centre has a large force, of which a small share would move x far. So the main measure
    is how much the force changes over x, if that is less than the force.
    """
    force = work(upper.total * free, x)
    measure = min(force, growing_work(level, x))
    return _RESOLUTION * measure + _FACE_ROUNDING * force + work(upper.allowance, x)


def _sum_of_normals(
    levels: WrittenLevels, certificate: Certificate, found: Equilibrium, normal: Normal
) -> _Sum:
    """Add the summands, and require of each what makes it normal to S."""
    x = certificate.point
    lower = levels.lower
    rows = levels.polyhedron.rows
    # Every solution lies on these rows.
    priced = levels.polyhedron.equality | (certificate.prices > _uncertainty(rows, found))

    # J·d + (J + Jᵀ)·m
    if normal.direction.any():
        _require_tangent(rows, found, priced, normal.direction)
    _require_agreement(levels, certificate, found, normal)
    total, terms = jacobian_products(lower, x, normal.direction + normal.agreement, normal.agreement)

    # rowsᵀ·r, where r may have any sign on a priced row, and only be positive on another on which x lies.
    is_admissible = priced | (found.contact.active & (normal.price_changes > 0))
    price_changes = normal.price_changes * is_admissible
    total += rows.transposed(price_changes)
    terms += rows.sizes.transposed(np.abs(price_changes))

    # ΣCᵀe
    unproved = np.zeros(len(x))
    pairs = zip(lower.split(certificate.subgradients), lower.split(normal.subgradient_changes), strict=True)
    for (term, y), (_, change) in pairs:
        if untested_share := _require_same_face(term, y, certificate, normal.direction, found):
            unproved += untested_share * terms
        if change.any():
            total += term.image.transposed(change)
            terms += term.image.sizes.transposed(np.abs(change))
            unproved += term.image.sizes.transposed(_part_not_normal(term, y, certificate, change, found))
    return _Sum(total=total, terms=terms, unproved=unproved)


def _uncertainty(image: Map, found: Equilibrium) -> np.ndarray:
    """For each entry of a multiplier, about the least value that step 1 would have told from zero.

    That is the least allowanceⱼ/|Cᵢⱼ| over the coordinates j, for which 1/Σ(|Cᵢⱼ|/allowanceⱼ) stands in.
    """
    allowance = np.maximum(found.forces.allowance, _LEAST_ALLOWANCE)
    return 1 / np.maximum(image.sizes(1 / allowance), _LEAST_ALLOWANCE)


def _require_tangent(rows: Map, found: Equilibrium, priced: np.ndarray, direction: np.ndarray) -> None:
    """d must lie in the critical cone: x + εd stays in the polyhedron, and on every bound and row with a multiplier."""
    contact = found.contact
    leaves_box = (contact.at_lower & (direction < 0)) | (contact.at_upper & (direction > 0))
    leaves_pressed_bound = found.pressed & (direction != 0)
    require(~(leaves_box | leaves_pressed_bound), _LEAVES)
    rise = rows(direction)
    violation = np.where(priced, np.abs(rise), rise * contact.active)
    require(violation <= _DIRECTION_ROUNDING * rows.sizes(np.abs(direction)), _LEAVES)


def _require_agreement(
    levels: WrittenLevels, certificate: Certificate, found: Equilibrium, normal: Normal
) -> None:
    """⟨(J + Jᵀ)·m, z − x⟩ = 0 needs J + Jᵀ to be positive semidefinite on the span of m and z − x.

    It is so on the directions of the domain's affine hull, where B is monotone. Beyond those, the operator of a
    game on a simplex, for one, need not be.
    """
    m = normal.agreement
    if levels.lower.monotone_everywhere or not m.any():
        return
    x = certificate.point
    base = normal.base if len(normal.base) else x
    # d has been shown to be one of those directions.
    if any(_stays_in_domain(levels, base, certificate.error, each) for each in (m, m + normal.direction)):
        return
    require_conclusive(
        is_semidefinite(levels.lower, x, counted=~found.pressed | (m != 0)),
        "the lower level may not be monotone beyond the domain, so its Jacobian does not show its solutions",
    )


def _stays_in_domain(levels: WrittenLevels, base: np.ndarray, error: np.ndarray, move: np.ndarray) -> bool:
    """Whether base ± ε·move lies in the domain for a small ε."""
    if not move.any():
        return True
    rows = levels.polyhedron.rows
    contact = contact_of(levels.polyhedron, base, error, prices=np.zeros(rows.height))
    # The floor is for a row whose entries should all be 0. It is low, since coordinates may differ in units.
    noise = _SUM_ROUNDING * np.abs(move) + ALLOWANCE**2 * np.abs(move).max()
    moves_row = np.abs(rows(move)) > rows.sizes(noise)
    if move[~contact.off_bounds].any() or (moves_row & (contact.active | levels.polyhedron.equality)).any():
        return False
    for term in levels.lower.terms:
        if term.is_set and (moved := term.image(move)).any():
            length = image_lengths(term, base, error)
            shift = _TANGENT_STEP * length * moved / np.abs(moved).max()
            ends = term.image(base) + shift, term.image(base) - shift
            if not all((np.abs(term.prox(end, 1.0) - end) <= ALLOWANCE * length).all() for end in ends):
                return False
    return True


def _require_same_face(
    term: WrittenTerm, y: np.ndarray, certificate: Certificate, direction: np.ndarray, found: Equilibrium
) -> float:
    """y must stay a subgradient at C(x + εd). The result is the share of d that the test cannot resolve."""
    if term.gradient is not None:  # a smooth term has the same gradient at all solutions
        return 0.0
    move = term.image(direction)
    if term.separable:  # each entry is tested on its own, so only its sign matters
        is_real = np.abs(move) > _DIRECTION_ROUNDING * term.image.sizes(np.abs(direction))
        move = np.sign(move) * is_real
    if not move.any():
        return 0.0
    v = term.image(certificate.point)
    length = image_lengths(term, certificate.point, certificate.error)
    step = prox_step(term, length / subgradient_sizes(term, y, found.forces.own_terms))
    # This is Cx moved exactly onto the face, so that the error of x excuses nothing below.
    on_face = term.prox(v + step * y, step)
    # The prox follows a shift of its argument in full only if the subgradient stays the same.
    shift = _TANGENT_STEP * length * move / np.abs(move).max()
    shifted = term.prox(v + step * y + shift, step)
    require(np.abs(shifted - on_face - shift) <= ALLOWANCE * length, _LEAVES)
    return 0.0 if term.separable else ALLOWANCE / _TANGENT_STEP


def _part_not_normal(
    term: WrittenTerm, y: np.ndarray, certificate: Certificate, change: np.ndarray, found: Equilibrium
) -> np.ndarray:
    """The part of e = `change` that is not normal to the face {v : y ∈ ∂h(v)}, on which every solution has its Cx.

    For a long step s, prox_sh(v + s·y + e) projects v + e on that face, and so gives v back if e is normal to it.
    The step is short enough that a y which is only noise singles out no face.
    """
    v = term.image(certificate.point)
    if term.gradient is not None:
        y = term.gradient(v)
    length = image_lengths(term, certificate.point, certificate.error)
    size = np.abs(change) if term.separable else np.full(len(v), np.abs(change).max())
    noise = np.maximum(_uncertainty(term.image, found), ALLOWANCE * EPS * size)
    step = prox_step(term, _NOISE_REACH * length / np.maximum(noise, _LEAST_NOISE))
    # Normals form a cone, so e may be scaled to the length of v.
    scaled_change = length * change / np.where(size > 0, size, 1.0)
    miss = np.abs(term.prox(v + step * y + scaled_change, step) - v) / length
    if term.gradient is not None:  # where h is curved it holds v, and yields a little only since s is finite
        miss[miss < (_STRICT_YIELD if term.strictly_convex else _RESOLUTION)] = 0.0
    return size * miss
