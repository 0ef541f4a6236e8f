"""Step 1: x solves the lower level.

These are the Karush–Kuhn–Tucker conditions of a variational inequality (Facchinei and Pang, Finite-Dimensional
Variational Inequalities and Complementarity Problems, chapter 1).
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import EPS
from .certificate import Certificate, require, require_conclusive
from .forces import ALLOWANCE, Contact, Forces, contact_of, forces_of, share_of, with_prices, work
from .guards import TOO_FAR, constant_work, growing_work, is_far, require_no_underflow
from .levels import WrittenLevels

# The residual and its rounding must be below this share of the level's own terms, or the test confirms nothing.
_RESOLUTION = 1e-8
# The error that is claimed for an answer of 0 may change a level by this share of its constant forces.
_ZERO_RESOLUTION = 1e-5
# A far point is excused if the upper level's own data put it there: its force has grown on the way from the origin
# by at most this many times its force at the origin.
_ANCHORED = 1e3


class Equilibrium(NamedTuple):
    """What step 1 has found at x."""

    forces: Forces
    contact: Contact
    # The coordinates in which every solution agrees with x: fixed, or pressed against a bound beyond doubt.
    pressed: np.ndarray
    # The worst coordinate's residual, against its own terms.
    residual: float


def require_kkt(levels: WrittenLevels, certificate: Certificate) -> Equilibrium:
    """In each coordinate, B(x) + ΣCᵀy + rowsᵀ·prices must be zero, or press x against a bound."""
    x = certificate.point
    contact = contact_of(levels.polyhedron, x, certificate.error, certificate.prices)
    forces = forces_of(levels.lower, x, certificate.error, certificate.subgradients)
    forces = with_prices(forces, levels.polyhedron, certificate.prices)
    residual = contact.unbalanced(forces.total)
    require(np.abs(residual) <= forces.allowance, "the point does not solve the lower level")
    return Equilibrium(
        forces=forces,
        contact=contact,
        pressed=(np.abs(forces.total) > forces.allowance) | levels.polyhedron.fixed,
        residual=share_of(residual, forces.allowance / ALLOWANCE),
    )


def solves_lower(levels: WrittenLevels, certificate: Certificate) -> Equilibrium:
    """The conditions must hold, and neither a huge multiplier, a far point nor underflow may be why."""
    x = certificate.point
    found = require_kkt(levels, certificate)
    _require_moderate_multipliers(certificate, found)
    if not x.any():
        _require_small_error(levels, certificate, found.forces)
    free = ~found.pressed
    if is_far(levels.lower, x, found.forces, free):
        growing = growing_work(levels.upper, x, free)
        require_conclusive(0 < growing <= _ANCHORED * constant_work(levels.upper, x, free), TOO_FAR)
    require_no_underflow(levels.lower, x, found.forces, found.contact.off_bounds)
    return found


def _require_moderate_multipliers(certificate: Certificate, found: Equilibrium) -> None:
    """Multipliers that cancel each other add to the allowance, and huge ones would pass any point."""
    x = certificate.point
    forces = found.forces
    if not forces.own_terms.any():
        return
    doubt = np.abs(found.contact.unbalanced(forces.total)) + EPS * forces.terms
    relative_error = float(np.linalg.norm(certificate.error)) / certificate.length
    resolution = max(_RESOLUTION, relative_error)
    require_conclusive(
        work(doubt * ~found.pressed, x) <= resolution * work(forces.own_terms, x),
        "the multipliers are so large that their rounding hides the lower level",
    )


def _require_small_error(levels: WrittenLevels, certificate: Certificate, lower: Forces) -> None:
    """An answer of 0 has no length of its own. Its error must be small against the data, whatever length it names."""
    _, upper_change = levels.upper.times(certificate.error)
    for change, constants in (
        (lower.explained, lower.own_terms),
        (upper_change, np.abs(levels.upper.offset)),
    ):
        require_conclusive(
            not constants.any() or change.sum() <= _ZERO_RESOLUTION * constants.sum(),
            "the error that is claimed for an answer of 0 is not small against the data",
        )
    polyhedron = levels.polyhedron
    require((polyhedron.lower <= 0) & (polyhedron.upper >= 0), "the point is outside a bound")
