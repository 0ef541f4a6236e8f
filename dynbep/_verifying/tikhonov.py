"""Step 2 by a Tikhonov point: a w near x solves F + εA, so the upper level prefers no solution to w.

See Facchinei and Pang, Finite-Dimensional Variational Inequalities and Complementarity Problems, chapter 12.
"""

import numpy as np

from .certificate import Certificate, Tikhonov, require, require_conclusive
from .forces import ALLOWANCE, contact_of, forces_of, with_prices, work
from .guards import TOO_FAR, is_far, require_no_underflow
from .levels import WrittenLevels
from .lower import Equilibrium
from .nearness import require_near_answer

# The greatest distance from w to x, relative to the length of x.
_NEAR = 1e-4
# At a zero of high order, w is only found to this share of the terms of εA.
_RESIDUAL = 1e-6
# The whole allowance must be below this share of those terms, or w = x would pass at any tiny ε.
_RESOLUTION = 1e-3


def tikhonov_selects(
    levels: WrittenLevels, certificate: Certificate, found: Equilibrium, evidence: Tikhonov
) -> float:
    """The result is the residual at w, against the terms of εA."""
    w = evidence.point
    epsilon = evidence.epsilon
    require(epsilon > 0, "ε is not positive")
    # No error is claimed for w. Only near 0 is its own size no measure of the rounding inside a prox.
    error = np.full(len(w), 0.0 if certificate.point.any() else ALLOWANCE / 10 * certificate.length)

    contact = contact_of(levels.polyhedron, w, error, evidence.prices)
    lower = forces_of(levels.lower, w, error, evidence.subgradients)
    lower = with_prices(lower, levels.polyhedron, evidence.prices)
    upper = forces_of(levels.upper, w, error, evidence.upper_subgradients)
    total = lower.total + epsilon * upper.total
    residual = contact.unbalanced(total)
    allowance = ALLOWANCE * lower.terms + _RESIDUAL * epsilon * upper.terms
    require(np.abs(residual) <= allowance, "w does not solve the lower level plus ε times the upper one")

    free = np.abs(total) <= allowance
    upper_work = epsilon * work(upper.terms, w)
    require_conclusive(
        not upper.terms.any() or work(allowance * free, w) <= _RESOLUTION * upper_work,
        "ε is so small that the upper level is lost in the rounding of the lower one",
    )
    require_conclusive(not is_far(levels.upper, w, upper, free), TOO_FAR)
    require_no_underflow(levels.upper, w, upper, contact.off_bounds)

    require(np.linalg.norm(w - certificate.point) <= _NEAR * certificate.length, "w is not near x")
    is_x = np.arange(len(w)) < len(certificate.anchor)  # a split problem's image follows from x
    require_near_answer(levels.upper, certificate, evidence, upper, is_x & ~found.pressed)
    return work(residual, w) / (upper_work or 1.0)
