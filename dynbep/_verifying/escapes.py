"""That a level has no solution, since it pushes for ever along a direction d: ⟨F(z), d⟩ < 0 at every z.

For affine parts and for terms this is proved, as in Farkas's lemma. A user's nonlinear operator is sampled.
"""

import dataclasses
import functools

import numpy as np

from .answers import balance
from .certificate import Certificate, Escape, require
from .forces import ROUNDING, sampled
from .levels import Level, Levels, Map, Term, evaluate

# The push must be this share of its terms, far more than rounding can leave in data that do have a solution.
_CLEAR_PUSH = 1e-10
# So far out, a term's data play no part in its slope, and squares are still finite.
_FAR = 1e50
_FARTHER = 1e100
# Multiples of the point's length at which a ray is sampled. Up to `_CLEAR_TO` the push must be clear.
_DISTANCES = np.r_[0.0, np.geomspace(1e-4, 1e40, 89)]
_CLEAR_TO = 1e8
# A user's function is read this far along a ray of solutions. Beyond, the ray's own rounding leads off them.
_SOLVED_TO = 1e14
# Over the last two decades below `_CLEAR_TO`, a push that is not dying away changes by less than this share.
_STEADY = 1e-2
# Over two decades, linear growth makes a change a hundred times as large as the one before.
_SUBLINEAR = 3.0


def _cleaned(image: Map, direction: np.ndarray) -> np.ndarray:
    """C·d, with the entries that are only rounding as zero."""
    moved = image(direction)
    return np.where(np.abs(moved) > ROUNDING * image.sizes(np.abs(direction)), moved, 0.0)


def _domain_never_ends(levels: Levels, direction: np.ndarray) -> None:
    reason = "the domain ends in that direction"
    polyhedron = levels.polyhedron
    require(np.isfinite(direction).all() and direction.any(), "there is no direction")
    require(np.isinf(np.where(direction > 0, polyhedron.upper, polyhedron.lower)) | (direction == 0), reason)
    rise = _cleaned(polyhedron.rows, direction)
    require((rise == 0) | (~polyhedron.equality & ((rise < 0) | np.isinf(polyhedron.limits))), reason)
    for wall in levels.lower.terms:
        if wall.value is None and (moved := wall.image(direction)).any():
            far = _FAR * moved / np.abs(moved).max()
            require(np.abs(wall.prox(far, 1.0) - far) <= ROUNDING * _FAR, reason)


def _final_slope(term: Term, direction: np.ndarray) -> float:
    """The limit of the term's slope along the direction, which bounds that slope everywhere."""
    moved = _cleaned(term.image, direction)
    if term.value is None or not moved.any():
        return 0.0
    size = np.abs(moved).max()
    near, far = (
        size * float(term.value(2 * each * moved / size) - term.value(each * moved / size)) / each
        for each in (_FAR, _FARTHER)
    )
    return far if abs(far - near) <= _CLEAR_PUSH * abs(far) else np.inf


def _affine_push(
    level: Level, levels: Levels, direction: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    """A bound on ⟨Mz + q, d⟩ over the polyhedron, by duality, and the size of its terms."""
    polyhedron = levels.polyhedron
    require(polyhedron.equality | (weights >= 0), "the weight of an inequality is negative")
    slopes, terms = level.times(direction, transposed=True)
    slopes -= polyhedron.rows.transposed(weights)
    terms += polyhedron.rows.sizes.transposed(np.abs(weights))
    nearest = np.clip(0.0, polyhedron.lower, polyhedron.upper)
    is_real = np.abs(slopes) > ROUNDING * terms
    worst = np.where(is_real, np.where(slopes > 0, polyhedron.upper, polyhedron.lower), nearest)
    require(np.isfinite(worst), "the push turns round somewhere in the domain")
    limits = np.where(weights != 0, polyhedron.limits, 0.0)
    push = level.offset @ direction + slopes @ worst + weights @ limits
    size = np.abs(level.offset) @ np.abs(direction) + terms @ np.abs(worst) + np.abs(weights) @ np.abs(limits)
    return float(push), float(size)


def _require_sampled_push(level: Level, certificate: Certificate, direction: np.ndarray, rest: float) -> None:
    """`rest` bounds the push of all the other parts.

    If a monotone N grows less than linearly along one ray, its final push there bounds its push everywhere.
    """
    function = functools.partial(evaluate, level.nonlinear)
    moving = direction != 0
    points = certificate.point + _DISTANCES[:, None] * direction * certificate.length / np.linalg.norm(
        direction
    )
    found = [sampled(function, z, np.abs(z), 0 * z) for z in points]
    values = np.array([each.total for each in found])
    rounding = ROUNDING * np.array([each.terms for each in found])
    push = values[:, moving] @ direction[moving] + rest
    noise = rounding[:, moving] @ np.abs(direction[moving])
    require(~(push > noise) & ~np.isposinf(push), "the push turns round along the direction")
    near = np.flatnonzero(_DISTANCES <= _CLEAR_TO)
    first, middle, last = near[[-9, -5, -1]]  # two decades apart
    is_steady = np.ptp(push[middle : last + 1]) <= -_STEADY * push[last]
    require(
        (push < -noise)[near].all() and np.isfinite(push[near]).all() and is_steady,
        "the push dies away, or is not finite",
        fails=False,
    )
    # A rotation pushes along some ray from any point but its centre, and grows along it.
    require(
        np.abs(values[last] - values[middle])
        <= _SUBLINEAR * np.abs(values[middle] - values[first]) + rounding[last],
        "the operator grows along the direction, so its push may turn round elsewhere",
        fails=False,
    )


def _require_push(level: Level, levels: Levels, certificate: Certificate, escape: Escape) -> None:
    direction = escape.direction
    push, size = _affine_push(level, levels, direction, escape.row_weights)
    slopes = [_final_slope(term, direction) for term in level.terms]
    push = push + sum(slopes)
    size = size + sum(map(abs, slopes))
    require(np.isfinite(push), "a term grows faster than the level pushes")
    if level.nonlinear is not None:
        _require_sampled_push(level, certificate, direction, push + _CLEAR_PUSH * size)
        return
    # The slope of a strictly convex term never reaches its limit, so a bound of 0 is enough.
    is_strict = any(term.strictly_convex and _cleaned(term.image, direction).any() for term in level.terms)
    require(
        push < -_CLEAR_PUSH * size or (is_strict and push <= 0 == size), "the level does not push that way"
    )


def lower_escapes(levels: Levels, certificate: Certificate, escape: Escape) -> None:
    _domain_never_ends(levels, escape.direction)
    _require_push(levels.lower, levels, certificate, escape)


def upper_escapes(levels: Levels, certificate: Certificate, escape: Escape) -> None:
    """The point must solve the lower level all along the ray, on which the upper level pushes."""
    _domain_never_ends(levels, escape.direction)
    unit = certificate.length / np.linalg.norm(escape.direction)
    farthest = _DISTANCES[-1] if levels.lower.nonlinear is None else _SOLVED_TO
    for distance in unit * np.r_[0.0, np.geomspace(1e-3, farthest, 12)]:
        moved = dataclasses.replace(
            certificate,
            point=certificate.point + distance * escape.direction,
            prices=certificate.prices + distance * escape.row_weights,
        )
        balance(levels, moved)
    _require_push(levels.upper, levels, certificate, Escape(escape.direction, 0 * escape.row_weights))
