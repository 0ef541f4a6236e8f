"""That a level F has no solution, since ⟨F(z), d⟩ < 0 at every z for a recession direction d of the domain.

We call ⟨F(z), d⟩ the push. That of the affine part is bounded by linear programming duality, as in Farkas's lemma,
and that of a term by its recession function (Rockafellar, Convex Analysis, sections 8 and 22). A user's nonlinear
operator is sampled.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .certificate import Certificate, Escape, require, require_conclusive
from .forces import ALLOWANCE, Sample, contact_of, sampled
from .levels import Map, WrittenDomain, WrittenLevel, WrittenLevels, WrittenTerm
from .lower import require_kkt

# The push must be this share of its terms, far more than rounding can leave in data that do have a solution.
_CLEAR_PUSH = 1e-10
# So far out, a term's data play no part in its slope, and squares are still finite.
_FAR = 1e50
_FARTHER = 1e100
# Multiples of the certificate's length at which a ray is sampled: 0, and then two in each decade.
_DISTANCES = np.r_[0.0, np.geomspace(1e-4, 1e40, 89)]
# The samples up to 10⁸ lengths, where the push must be clear, and those at 10⁴, 10⁶ and 10⁸, where growth is read.
_NEAR = np.flatnonzero(_DISTANCES <= 1e8)
_GROWTH_AT = _NEAR[[-9, -5, -1]]
# Over the last two decades of those, a push that is not dying away changes by less than this share.
_STEADY = 1e-2
# Growth is sublinear if a change over two decades is at most this multiple of the one before. Linear growth has 100.
_SUBLINEAR = 3.0
# The certificate's length may be tiny beside x or beside the function's own scale. So three more samples lie at these
# multiples of the greatest of that length, ‖x‖ and 1.
_LAST_DISTANCES = np.array([1e36, 1e38, 1e40])
# A sampled ray must begin within this share of x from the domain. The routes' points are far nearer.
_ON_DOMAIN = 1e-6
# A user's function is read this far along a ray of solutions. Beyond, the ray's own rounding leads off them.
_SOLVED_TO = 1e14


class _Push(NamedTuple):
    # An upper bound on the push over the domain, and the size of its terms.
    bound: float
    terms: float


def lower_escapes(levels: WrittenLevels, certificate: Certificate, escape: Escape) -> None:
    _require_recession_direction(levels, escape.direction)
    if levels.lower.nonlinear is not None:  # off the domain it need not be monotone
        _require_in_domain(levels, certificate.point)
    _require_push(levels.lower, levels.polyhedron, certificate, escape)


def upper_escapes(levels: WrittenLevels, certificate: Certificate, escape: Escape) -> None:
    """The point must solve the lower level all along the ray, on which the upper level pushes."""
    _require_recession_direction(levels, escape.direction)
    unit = certificate.length / np.linalg.norm(escape.direction)
    farthest = _DISTANCES[-1] if levels.lower.nonlinear is None else _SOLVED_TO
    # The solutions form a convex set, so a few points stand for the segment between them.
    for distance in unit * np.r_[0.0, np.geomspace(1e-3, farthest, 12)]:
        moved = dataclasses.replace(
            certificate,
            point=certificate.point + distance * escape.direction,
            prices=certificate.prices + distance * escape.row_weights,
        )
        require_kkt(levels, moved)
    # The row weights were the rates of the prices, and are no part of the upper level's bound.
    without_rows = Escape(direction=escape.direction, row_weights=0 * escape.row_weights)
    _require_push(levels.upper, levels.polyhedron, certificate, without_rows)


def _cleaned(image: Map, direction: np.ndarray) -> np.ndarray:
    """C·d, with the entries that are only rounding as zero."""
    moved = image(direction)
    return np.where(np.abs(moved) > ALLOWANCE * image.sizes(np.abs(direction)), moved, 0.0)


def _require_in_domain(levels: WrittenLevels, x: np.ndarray) -> None:
    radius = _ON_DOMAIN * float(np.linalg.norm(x))
    no_prices = np.zeros(len(levels.polyhedron.limits))
    contact_of(levels.polyhedron, x, np.full(len(x), radius), no_prices)
    for term in levels.lower.terms:
        if term.is_set:
            v = term.image(x)
            require(np.linalg.norm(term.prox(v, 1.0) - v) <= radius, "the point is off a set")


def _require_recession_direction(levels: WrittenLevels, direction: np.ndarray) -> None:
    reason = "the domain ends in that direction"
    polyhedron = levels.polyhedron
    require(np.isfinite(direction).all() and direction.any(), "there is no direction")
    bound_ahead = np.where(direction > 0, polyhedron.upper, polyhedron.lower)
    require(np.isinf(bound_ahead) | (direction == 0), reason)
    rise = _cleaned(polyhedron.rows, direction)
    never_reached = (rise < 0) | np.isinf(polyhedron.limits)
    require((rise == 0) | (~polyhedron.equality & never_reached), reason)
    # Seen from far away, a curved set is its recession cone.
    for term in levels.lower.terms:
        if term.is_set and (moved := term.image(direction)).any():
            far = _FAR * moved / np.abs(moved).max()
            require(np.abs(term.prox(far, 1.0) - far) <= ALLOWANCE * _FAR, reason)


def _require_push(
    level: WrittenLevel, polyhedron: WrittenDomain, certificate: Certificate, escape: Escape
) -> None:
    direction = escape.direction
    affine = _affine_push(level, polyhedron, escape)
    slopes = [_recession_slope(term, direction) for term in level.terms]
    bound = affine.bound + sum(slopes)
    terms = affine.terms + sum(map(abs, slopes))
    require(np.isfinite(bound), "a term grows faster than the level pushes")
    if level.nonlinear is not None:
        _require_sampled_push(level, certificate, direction, rest=bound + _CLEAR_PUSH * terms)
        return
    is_clear = bound < -_CLEAR_PUSH * terms
    # The slope of a strictly convex term never reaches its limit, so a bound of exactly 0 is enough.
    is_strict = any(term.strictly_convex and _cleaned(term.image, direction).any() for term in level.terms)
    is_exactly_zero = terms == 0 and bound <= 0
    require(is_clear or (is_strict and is_exactly_zero), "the level does not push that way")


def _affine_push(level: WrittenLevel, polyhedron: WrittenDomain, escape: Escape) -> _Push:
    """For weights u of the rows, ⟨Mz + q, d⟩ ≤ ⟨q, d⟩ + ⟨Mᵀd − rowsᵀ·u, z⟩ + ⟨u, limits⟩ on the polyhedron.

    The middle term is greatest at a corner of the box.
    """
    direction = escape.direction
    weights = escape.row_weights
    require(polyhedron.equality | (weights >= 0), "the weight of an inequality is negative")
    slopes, slope_terms = level.times(direction, transposed=True)
    slopes -= polyhedron.rows.transposed(weights)
    slope_terms += polyhedron.rows.sizes.transposed(np.abs(weights))

    # A slope that is only rounding counts as 0, so any point of the box will do for its coordinate.
    is_real = np.abs(slopes) > ALLOWANCE * slope_terms
    uphill = np.where(slopes > 0, polyhedron.upper, polyhedron.lower)
    corner = np.where(is_real, uphill, np.clip(0.0, polyhedron.lower, polyhedron.upper))
    require(np.isfinite(corner), "the push turns round somewhere in the domain")

    limits = np.where(weights != 0, polyhedron.limits, 0.0)  # 0·∞ is 0 here
    bound = level.offset @ direction + slopes @ corner + weights @ limits
    terms = np.abs(level.offset) @ np.abs(direction) + slope_terms @ np.abs(corner)
    terms += np.abs(weights) @ np.abs(limits)
    return _Push(bound=float(bound), terms=float(terms))


def _recession_slope(term: WrittenTerm, direction: np.ndarray) -> float:
    """The limit of the term's slope along d, which bounds that slope everywhere. It is ∞ if the slope still changes."""
    moved = _cleaned(term.image, direction)
    value = term.value
    if value is None or not moved.any():  # a set's normals y have ⟨y, Cd⟩ ≤ 0
        return 0.0
    size = np.abs(moved).max()

    def slope_at(distance: float) -> float:
        rise = value(2 * distance * moved / size) - value(distance * moved / size)
        return size * float(rise) / distance

    far = slope_at(_FAR)
    farther = slope_at(_FARTHER)
    return farther if abs(farther - far) <= _CLEAR_PUSH * abs(farther) else np.inf


def _sample(level: WrittenLevel, points: np.ndarray) -> Sample:
    """A user's function along a ray, with a row for each point."""
    found = [sampled(level.function, z, sizes=np.abs(z), error=0 * z) for z in points]
    return Sample(*map(np.array, zip(*found, strict=True)))


def _excess_growth(samples: Sample, indices: np.ndarray) -> np.ndarray:
    """From three samples that are two decades apart. It is positive in each entry that grows about linearly."""
    first, middle, last = samples.value[indices]
    allowed = _SUBLINEAR * np.abs(middle - first) + ALLOWANCE * samples.terms[indices[-1]]
    return np.abs(last - middle) - allowed


def _require_sampled_push(
    level: WrittenLevel, certificate: Certificate, direction: np.ndarray, rest: float
) -> None:
    """The user's function B, where `rest` bounds the push of all the other parts.

    Divide ⟨B(x + td) − B(z), x + td − z⟩ ≥ 0 by t. If B grows less than linearly along the ray, this shows that its
    final push there bounds ⟨B(z), d⟩ at every z.
    """
    x = certificate.point
    longest = max(certificate.length, float(np.linalg.norm(x)), 1.0)
    distances = np.r_[certificate.length * _DISTANCES, longest * _LAST_DISTANCES]
    samples = _sample(level, x + distances[:, None] * direction / np.linalg.norm(direction))
    moving = direction != 0
    push = samples.value[:, moving] @ direction[moving] + rest
    noise = ALLOWANCE * samples.terms[:, moving] @ np.abs(direction[moving])
    # Far out the function may overflow, so there a NaN counts for nothing.
    turns_round = (push > noise) | np.isposinf(push)
    require(~turns_round, "the push turns round along the direction")

    is_clear = (push < -noise) & np.isfinite(push)
    _, middle, last = _GROWTH_AT
    is_steady = np.ptp(push[middle : last + 1]) <= -_STEADY * push[last]
    require_conclusive(is_clear[_NEAR].all() and is_steady, "the push dies away, or is not finite")

    # A rotation pushes along some ray from any point but its centre, and grows along it.
    reason = "the operator grows along the direction, so its push may turn round elsewhere"
    require_conclusive(_excess_growth(samples, _GROWTH_AT) <= 0, reason)
    far_excess = _excess_growth(samples, np.array([-3, -2, -1]))
    require_conclusive(~np.isfinite(far_excess) | (far_excess <= 0), reason)
