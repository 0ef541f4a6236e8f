"""A search for evidence that a user's function is not monotone, which both steps of the proof assume.

A sign slip turns a minimiser into a maximiser, which meets the same optimality conditions. So for z in the domain,
a level that does not push x towards z must not push z away from x. Any pseudomonotone level passes this test.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from .._base.outcomes import SolverError
from .._jax.evaluation import jacobian_columns
from .certificate import Certificate, require_conclusive
from .forces import sampled, single_valued
from .jacobian import FEW_COLUMNS
from .levels import WrittenLevel, WrittenLevels

# Points this many lengths from x are projected on the domain, and each segment is read at these shares.
_REACH = 30.0
_SHARES = np.geomspace(1e-5, 1, 6)
# A push counts if it is above this share of its terms. A NumPy function's gradient is known no better.
_CLEAR = 1e-6


def require_monotone(levels: WrittenLevels, certificate: Certificate) -> None:
    x = certificate.point
    for name, level in ("lower", levels.lower), ("upper", levels.upper):
        for end in _ends(levels, level, certificate) if level.nonlinear is not None else ():
            require_conclusive(
                not any(_pushes_away(level, x, x + share * (end - x)) for share in _SHARES),
                f"the {name} level is not monotone: check that its functions are convex, and are costs and not payoffs",
            )


def _ends(levels: WrittenLevels, level: WrittenLevel, certificate: Certificate) -> Iterator[np.ndarray]:
    assert level.nonlinear is not None
    x = certificate.point
    force = single_valued(level, x)
    seeded = np.random.default_rng(0).normal(size=(2, len(x)))
    # Across the force, no constant push hides the curvature.
    directions = [seeded[0], seeded[1] * (force @ force) - force * (force @ seeded[1])]
    if len(x) <= FEW_COLUMNS:  # then the Jacobian is at hand, and shows the direction of least slope
        jacobian = np.nan_to_num(jacobian_columns(level.nonlinear, x, np.arange(len(x))), posinf=0, neginf=0)
        directions.append(np.linalg.eigh(jacobian + jacobian.T)[1][:, 0])
    for direction in filter(np.any, directions):
        move = _REACH * certificate.length * direction / np.linalg.norm(direction)
        for side in (1, -1) if np.isfinite(move).all() else ():
            with contextlib.suppress(SolverError):
                yield levels.project(x + side * move)


def _pushes_away(level: WrittenLevel, x: np.ndarray, z: np.ndarray) -> bool:
    move = z - x
    at_x, at_z = (single_valued(level, each) for each in (x, z))
    kinks = [term for term in level.terms if term.gradient is None and term.value is not None]
    rise = sum(float(term.value(term.image(z)) - term.value(term.image(x))) for term in kinks)  # type: ignore[misc]
    if not (at_z @ move + rise < 0 and (at_z - at_x) @ move < 0):
        return False
    terms = sum(
        sampled(level.function, each, np.abs(each), 0 * each).terms + level.times(each)[1] for each in (x, z)
    )
    noise = _CLEAR * (terms + np.abs(at_x) + np.abs(at_z)) @ np.abs(move)
    return bool(at_x @ move + rise >= -noise and max(at_z @ move + rise, (at_z - at_x) @ move) < -2 * noise)
