"""Two ways in which a wrong point passes a test of its residual: it is far out, or a force has underflowed.

Either makes the verdict "inconclusive". Both levels are guarded against both.
"""

import numpy as np

from .certificate import Certificate, require_conclusive
from .forces import Forces, single_valued, work
from .levels import WrittenLevel, WrittenLevels

TOO_FAR = "the point is so far out that its rounding hides the constant forces"
# A point is too far out once its terms are this many times a level's force at the origin.
_FAR = 1e10
# Along a flat direction, a level's terms cancel to below this share.
_CANCELLED = 1e-6
# On a curved cone, data of length b move a point at the distance r by only b²/r. Beyond this r/b, that is rounding.
_FAR_ON_CONE = 1e4
# A set goes on like a cone beyond a point whose double is this near it.
_IN_SET = 1e-6
# A force below this is on its way to underflow, after which it would pass for zero.
_VANISHING = 1e-150
# Multiples of x on the way back to the origin, near enough to each other to meet an exponential before it underflows.
_WAY_BACK = 0.7 ** np.arange(1, 130)


def constant_work(level: WrittenLevel, x: np.ndarray, counted: np.ndarray) -> float:
    """The work of the level's force at the origin, in the `counted` coordinates."""
    at_origin = single_valued(level, 0 * x)
    return work(np.nan_to_num(at_origin) * counted, x)


def growing_work(level: WrittenLevel, x: np.ndarray, counted: np.ndarray | bool = True) -> float:
    """The same for the change of its force from the origin to x."""
    at_origin = single_valued(level, 0 * x) * counted
    at_x = single_valued(level, x) * counted
    return work(np.nan_to_num(at_x - at_origin), x)


def is_far(level: WrittenLevel, x: np.ndarray, forces: Forces, counted: np.ndarray) -> bool:
    """Whether x is so far out along a flat direction that the rounding of its terms hides the constant forces.

    For example (x₁ − x₂ − 1, x₂ − x₁ − 1) has no zero, but is zero to rounding at x₁ = x₂ = 10¹⁷.
    """
    terms = work(forces.own_terms * counted, x)
    if work(forces.own * counted, x) > _CANCELLED * terms:
        return False
    return 0 < _FAR * constant_work(level, x, counted) < terms


def require_near_on_cones(levels: WrittenLevels, certificate: Certificate) -> None:
    """√(s² + 1) − s has no least value, but passes every test of a second-order cone at s = 10⁵.

    A far anchor of the upper level does not make such a point of the lower level a solution.
    """
    x = certificate.point
    for term, y in levels.lower.split(certificate.subgradients):
        if not term.is_set or term.separable:
            continue
        v = term.image(x)
        size = np.linalg.norm(v)
        if size and np.linalg.norm(term.prox(2 * v, 1.0) - 2 * v) <= _IN_SET * size:
            length = levels.lower_length(x) if y.any() else levels.data_length()
            require_conclusive(size <= _FAR_ON_CONE * length, TOO_FAR)


def require_no_underflow(level: WrittenLevel, x: np.ndarray, forces: Forces, counted: np.ndarray) -> None:
    """exp(−x) has no zero, but is 0 far out. On the way back to the origin, it shows as a vanishing number."""
    can_decay = level.nonlinear is not None or any(term.strictly_convex for term in level.terms)
    if not can_decay:
        return
    suspect = counted & (forces.own_terms < _VANISHING) & (x != 0)
    for share in (1.0, *_WAY_BACK):
        if not suspect.any():
            return
        force = np.abs(single_valued(level, share * x))
        is_vanishing = (force > 0) & (force < _VANISHING)
        require_conclusive(
            ~(suspect & is_vanishing),
            "a level's push has died away without turning, so its infimum may not be attained",
        )
        # A force that comes back at an ordinary size was truly zero at x.
        suspect &= force == 0
