"""That x solves the lower level, and that the upper level selects it."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from .._numerics.arrays import EPS, Array
from .certificate import Certificate, Normal, Tikhonov, require
from .forces import (
    ROUNDING,
    Contact,
    Forces,
    contact_of,
    force_of,
    forces_of,
    lengths,
    require_no_underflow,
    share_of,
    single_valued,
    spread,
    step_of,
    with_prices,
    work,
)
from .levels import Level, Levels, Map, Term, evaluate

# What is left open must be below these shares of a level's own terms, or the test confirms nothing.
LOWER_RESOLUTION = 1e-8
UPPER_RESOLUTION = 1e-5
TIKHONOV_RESOLUTION = 1e-3
# A point is too far out once its terms are this many times a level's constant forces. The lower level is excused
# if the upper one's constants, within the second factor, are what holds the point there.
_FAR = 1e10
_ANCHORED = 1e3
# Along a flat direction, a level's terms cancel to below this share.
_CANCELLED = 1e-6
_TOO_ROUGH = "the error that is claimed for an answer of 0 is not small against the data"
_TOO_FAR = "the point is so far out that its rounding hides the constant forces"
# At a zero of high order, w is only found to this share of the terms of εg.
_TIKHONOV_RESIDUAL = 1e-6
# The greatest distance from w to x, relative to the length of x.
NEAR = 1e-4
# A multiplier of the size of its own uncertainty moves a point by this share of its length in `_unproved_change`.
_NOISE_REACH = 1e-5
# That test has a long step, and so knows a normal only to this share.
_FACE_ROUNDING = 1e-7
# A strictly convex term holds its argument wherever it yields by less than this share.
_STRICT_YIELD = 1e-2
# A Jacobian is compared with a difference over this share of x, and must agree with it to the second share.
_DIFFERENCE_STEP = 1e-7
_SAME_SLOPE = 1e-4
# Directions and products with a Jacobian come from linear systems, and are trusted to this share of their terms.
SOLVED = 1e-9
# The same for the multipliers of step 2, in each coordinate's sum.
_CHANGE_ROUNDING = 1e-11
# A term is probed along a direction over this share of its length.
_TANGENT_STEP = 1e-5
_LEAVES = "the direction of w leaves the face on which x lies"


class Equilibrium(NamedTuple):
    """What step 1 has found at x."""

    forces: Forces
    contact: Contact
    # The coordinates that the lower level presses against a bound beyond doubt.
    pressed: np.ndarray
    residual: float


def balance(levels: Levels, certificate: Certificate) -> Equilibrium:
    """In each coordinate, the lower level's force and the domain's normals must cancel."""
    x = certificate.point
    error = certificate.error
    prices = certificate.prices
    contact = contact_of(levels.polyhedron, x, error, prices)
    forces = with_prices(
        forces_of(levels.lower, x, error, certificate.subgradients), levels.polyhedron, prices
    )
    left = contact.unbalanced(forces.total)
    require(np.abs(left) <= forces.allowance, "the point does not solve the lower level")
    pressed = (np.abs(forces.total) > forces.allowance) | levels.polyhedron.fixed
    return Equilibrium(forces, contact, pressed, share_of(left, forces.allowance / ROUNDING))


def solves_lower(levels: Levels, certificate: Certificate) -> Equilibrium:
    """Step 1. Neither a huge multiplier, nor a far point, nor underflow may be what passes it."""
    found = balance(levels, certificate)
    x = certificate.point
    forces = found.forces
    free = ~found.pressed
    left_open = (np.abs(found.contact.unbalanced(forces.total)) + EPS * forces.terms) * free
    resolution = max(LOWER_RESOLUTION, float(np.linalg.norm(certificate.error)) / certificate.length)
    require(
        not forces.data.any() or work(left_open, x) <= resolution * work(forces.data, x),
        "the multipliers are so large that their rounding hides the lower level",
        fails=False,
    )
    if not x.any():
        _require_small_error(levels, certificate, forces)
    if _is_far(levels.lower, x, forces, free):
        constant, growing = _constant_and_growing(levels.upper, x, free)
        require(0 < growing <= _ANCHORED * constant, _TOO_FAR, fails=False)
    require_no_underflow(levels.lower, x, forces, ~(found.contact.at_lower | found.contact.at_upper))
    return found


def _require_small_error(levels: Levels, certificate: Certificate, lower: Forces) -> None:
    """An answer of 0 has no length of its own. Its error must be small against the data, whatever length it names."""
    polyhedron = levels.polyhedron
    upper = levels.upper
    upper_change = upper.times(certificate.error)[1]
    for change, data in ((lower.explained, lower.data), (upper_change, np.abs(upper.offset))):
        require(not data.any() or change.sum() <= UPPER_RESOLUTION * data.sum(), _TOO_ROUGH, fails=False)
    require((polyhedron.lower <= 0) & (polyhedron.upper >= 0), "the point is outside a bound")


def _constant_and_growing(level: Level, x: np.ndarray, counted: np.ndarray | bool) -> tuple[float, float]:
    """The work of the level's force at the origin, and of its change from there to x."""
    at_origin, at_x = (single_valued(level, each) * counted for each in (0 * x, x))
    return work(np.nan_to_num(at_origin), x), work(np.nan_to_num(at_x - at_origin), x)


def _is_far(level: Level, x: np.ndarray, forces: Forces, counted: np.ndarray) -> bool:
    """Whether x is so far out along a flat direction that the rounding of its terms hides the constant forces."""
    terms = work(forces.data * counted, x)
    if work(forces.own * counted, x) > _CANCELLED * terms:
        return False
    return 0 < _FAR * work(np.nan_to_num(single_valued(level, 0 * x)) * counted, x) < terms


def tikhonov_selects(levels: Levels, certificate: Certificate, w: Tikhonov) -> float:
    """Steps 2 and 3: w solves f + εg, and is near x. The result is the residual, against the terms of εg."""
    require(w.epsilon > 0, "ε is not positive")
    # No error is claimed for w. Only near 0 is its own size no measure of the rounding inside a prox.
    exact = np.full(len(w.point), 0.0 if certificate.point.any() else ROUNDING / 10 * certificate.length)
    contact = contact_of(levels.polyhedron, w.point, exact, w.prices)
    lower = with_prices(forces_of(levels.lower, w.point, exact, w.subgradients), levels.polyhedron, w.prices)
    upper = forces_of(levels.upper, w.point, exact, w.upper_subgradients)
    total = lower.total + w.epsilon * upper.total
    allowance = ROUNDING * lower.terms + _TIKHONOV_RESIDUAL * w.epsilon * upper.terms
    left = contact.unbalanced(total)
    require(np.abs(left) <= allowance, "w does not solve the lower level plus ε times the upper one")
    free = np.abs(total) <= allowance
    weight = w.epsilon * work(upper.terms, w.point)
    require(
        not upper.terms.any() or work(allowance * free, w.point) <= TIKHONOV_RESOLUTION * weight,
        "ε is so small that the upper level is lost in the rounding of the lower one",
        fails=False,
    )
    require(not _is_far(levels.upper, w.point, upper, free), _TOO_FAR, fails=False)
    require_no_underflow(levels.upper, w.point, upper, ~(contact.at_lower | contact.at_upper))
    require(np.linalg.norm(w.point - certificate.point) <= NEAR * certificate.length, "w is not near x")
    return work(left, w.point) / (weight or 1.0)


def normal_selects(levels: Levels, certificate: Certificate, found: Equilibrium, normal: Normal) -> float:
    """Steps 2 and 3 as ε → 0, where nothing cancels. The result is the residual, against the upper level's terms."""
    x = certificate.point
    lower = levels.lower
    rows = levels.polyhedron.rows
    upper = forces_of(levels.upper, x, certificate.error, normal.upper_subgradients)
    priced = levels.polyhedron.equality | (certificate.prices > _uncertainty(rows, found))
    if normal.direction.any():
        _require_tangent(levels, found, priced, normal.direction)
    # J·direction + (J + Jᵀ)·agreement
    total, terms = _jacobian_products(lower, x, normal.direction + normal.agreement, normal.agreement)

    # A price may fall only if it is positive, and rise only on a row on which x lies.
    changes = normal.price_changes * (priced | (found.contact.active & (normal.price_changes > 0)))
    total += rows.transposed(changes)
    terms += rows.sizes.transposed(np.abs(changes))
    unproved = np.zeros(len(x))
    pairs = zip(lower.split(certificate.subgradients), lower.split(normal.subgradient_changes), strict=True)
    for (term, y), (_, change) in pairs:
        if untested := _require_kept(term, y, certificate, normal.direction, found):
            unproved += untested * terms
        if change.any():
            total += term.image.transposed(change)
            terms += term.image.sizes.transposed(np.abs(change))
            unproved += term.image.sizes.transposed(_unproved_change(term, y, certificate, change, found))

    free = ~found.pressed
    left = found.contact.unbalanced(upper.total + total) * free
    weight = work(upper.terms, x)
    # The multipliers come from one linear system, which spreads its rounding over all coordinates.
    shared = EPS * work(terms * free, x) / (np.abs(x).max() or np.inf)
    # A far anchor's force is no measure of a wrong sign: what counts there is how the force changes over x.
    force = work(upper.total * free, x)
    growth = _constant_and_growing(levels.upper, x, True)[1]
    resolved = UPPER_RESOLUTION * min(force, growth) + _FACE_ROUNDING * force + work(upper.allowance, x)
    require(
        (np.abs(left) <= upper.allowance + _CHANGE_ROUNDING * terms + shared).all()
        and work(unproved * free, x) <= resolved,
        "the upper level's force is not normal to the lower level's solutions",
    )
    require(
        work((np.abs(left) + EPS * terms) * free, x) <= UPPER_RESOLUTION * weight,
        "the multipliers are so large that their rounding hides the upper level",
        fails=False,
    )
    require(not _is_far(levels.upper, x, upper, free), _TOO_FAR, fails=False)
    require_no_underflow(levels.upper, x, upper, ~(found.contact.at_lower | found.contact.at_upper))
    return share_of(left, upper.allowance / ROUNDING + terms)


def _uncertainty(image: Map, found: Equilibrium) -> np.ndarray:
    """For each entry of a multiplier, about the least value that step 1 would have told from zero."""
    allowance = np.maximum(found.forces.allowance, 1e-200)
    return 1 / np.maximum(image.sizes(1 / allowance), 1e-200)


def _unproved_change(
    term: Term, y: np.ndarray, certificate: Certificate, change: np.ndarray, found: Equilibrium
) -> np.ndarray:
    """The part of `change` that is not normal to the face of h on which y is a subgradient.

    Every solution has Cx on that face. For a long step t, prox(v + t·y + e) projects v + e on it, and so gives
    v back if e is normal to it. The step is short enough that a y which is only noise singles out no face.
    """
    v = term.image(certificate.point)
    length = lengths(term, certificate.point, certificate.error)
    y = y if term.gradient is None else term.gradient(v)
    size = np.abs(change) if term.separable else np.full(len(v), np.abs(change).max())
    noise = np.maximum(_uncertainty(term.image, found), ROUNDING * EPS * size)
    step = step_of(term, _NOISE_REACH * length / np.maximum(noise, 1e-100))
    push = length * change / np.where(size > 0, size, 1.0)
    miss = np.abs(term.prox(v + step * y + push, step) - v) / length
    if term.gradient is not None:  # where h is curved it holds v, and yields a little only since t is finite
        miss[miss < (_STRICT_YIELD if term.strictly_convex else UPPER_RESOLUTION)] = 0.0
    return size * miss


def _require_tangent(levels: Levels, found: Equilibrium, priced: np.ndarray, direction: np.ndarray) -> None:
    """Along the direction, x must stay in the polyhedron and on every bound and row that presses on it."""
    contact = found.contact
    rows = levels.polyhedron.rows
    inward = ~(contact.at_lower & (direction < 0)) & ~(contact.at_upper & (direction > 0))
    require(inward & (~found.pressed | (direction == 0)), _LEAVES)
    rise = rows(direction)
    rise = np.where(priced, np.abs(rise), rise * contact.active)
    require(rise <= SOLVED * rows.sizes(np.abs(direction)), _LEAVES)


def _require_kept(
    term: Term, y: np.ndarray, certificate: Certificate, direction: np.ndarray, found: Equilibrium
) -> float:
    """y must stay a subgradient along the direction. The result is the share of the direction that went untested."""
    move = term.image(direction)
    sizes = term.image.sizes(np.abs(direction))
    if term.separable:
        move = np.sign(move) * (np.abs(move) > SOLVED * sizes)
    if term.gradient is not None or not move.any():  # a smooth term has the same gradient at all solutions
        return 0.0
    v = term.image(certificate.point)
    length = lengths(term, certificate.point, certificate.error)
    step = step_of(term, length / force_of(term, y, found.forces.data))
    # This pair lies exactly on the graph of ∂h, so that the error of x excuses nothing below.
    exact = term.prox(v + step * y, step)
    shift = _TANGENT_STEP * length * move / np.abs(move).max()
    require(np.abs(term.prox(v + step * y + shift, step) - exact - shift) <= ROUNDING * length, _LEAVES)
    return 0.0 if term.separable else ROUNDING / _TANGENT_STEP


def _products(function: Partial, x: Array, right: Array, left: Array) -> Array:
    return jax.numpy.stack([jax.jvp(function, (x,), (right,))[1], jax.vjp(function, x)[1](left)[0]])


def _jacobian_products(
    level: Level, x: np.ndarray, right: np.ndarray, left: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """J·right + Jᵀ·left for the level without its terms h, and the size of what was added."""
    total, terms = map(np.add, level.times(right), level.times(left, transposed=True))
    if level.nonlinear is None or not (right.any() or left.any()):
        return total, terms
    forward, backward = evaluate(Partial(_products, level.nonlinear), x, right, left)
    # At a kink the Jacobian holds on one side only, so it is compared with a difference towards w.
    function = functools.partial(evaluate, level.nonlinear)
    reach = np.abs(right) + np.abs(left)
    step = _DIFFERENCE_STEP / share_of(reach, np.where(x != 0, np.abs(x), np.abs(x).max() or 1.0))
    value = function(x)
    sizes = spread(function, x, value, step * reach) / step
    rounding = ROUNDING * np.abs(value) + spread(function, x, value, ROUNDING * np.abs(x))
    miss = np.abs((function(x + step * right) - value) / step - forward)
    require(
        miss <= _SAME_SLOPE * sizes + rounding / step,
        "the lower level has a kink at the point, or is flat there",
        fails=False,
    )
    return total + forward + backward, terms + sizes * SOLVED / _CHANGE_ROUNDING
