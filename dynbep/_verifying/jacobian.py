"""Products with the Jacobian J of a level's single-valued part, and a search for negative curvature in J + Jᵀ.

The search is Lanczos's method with full reorthogonalisation (Golub and Van Loan, Matrix Computations).
"""

import functools

import jax
import numpy as np
from jax.tree_util import Partial

from .._numerics.arrays import Array
from .certificate import require_conclusive
from .forces import ROUNDING, share_of, variation
from .levels import Level, evaluate

# A Jacobian is compared with a difference over this share of x, and must agree with it to the second share.
_DIFFERENCE_STEP = 1e-7
_SAME_SLOPE = 1e-4
# The terms inside a user's function are only sampled, so its products get this many times their allowance.
_DISTRUST = 100.0
# So many steps see all of a small matrix, and the ends of the spectrum of a large one.
_LANCZOS_STEPS = 20
# Curvature below this share of J may be the error of a Jacobian that comes from differences.
_CLEAR_CURVATURE = 1e-6


def _products(function: Partial, x: Array, right: Array, left: Array) -> Array:
    """J·right and Jᵀ·left, for the function's Jacobian at x."""
    _, forward = jax.jvp(function, (x,), (right,))
    _, pull_back = jax.vjp(function, x)
    return jax.numpy.stack([forward, pull_back(left)[0]])


def jacobian_products(
    level: Level, x: np.ndarray, right: np.ndarray, left: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """J·right + Jᵀ·left, and the size of its terms."""
    total, terms = map(np.add, level.times(right), level.times(left, transposed=True))
    if level.nonlinear is None or not (right.any() or left.any()):
        return total, terms
    forward, backward = evaluate(Partial(_products, level.nonlinear), x, right, left)

    # At a kink the Jacobian holds on one side only, so it is compared with a difference towards w.
    function = functools.partial(evaluate, level.nonlinear)
    reach = np.abs(right) + np.abs(left)
    lengths = np.where(x != 0, np.abs(x), np.abs(x).max() or 1.0)
    step = _DIFFERENCE_STEP / share_of(reach, lengths)
    value = function(x)
    difference = (function(x + step * right) - value) / step
    sizes = variation(function, x, value, step * reach) / step
    rounding = ROUNDING * np.abs(value) + variation(function, x, value, ROUNDING * np.abs(x))
    require_conclusive(
        np.abs(difference - forward) <= _SAME_SLOPE * sizes + rounding / step,
        "the lower level has a kink at the point, or is flat there",
    )
    return total + forward + backward, terms + _DISTRUST * sizes


def shows_negative_curvature(level: Level, x: np.ndarray, error: np.ndarray) -> bool:
    """Whether some v was found with ⟨(J + Jᵀ)v, v⟩ clearly below 0. That none was found is no proof."""
    # Each coordinate is measured against its own size, or a typical one where it is 0.
    is_nonzero = np.abs(x) > error
    typical = np.median(np.abs(x[is_nonzero])) if is_nonzero.any() else 1.0
    units = np.where(is_nonzero, np.abs(x), typical)

    basis = np.zeros((0, len(x)))
    images = np.zeros((0, len(x)))
    size = 0.0
    v = np.random.default_rng(0).normal(size=len(x))
    for _ in range(min(len(x), _LANCZOS_STEPS)):
        v = v / np.linalg.norm(v)
        forward, backward = units * _both_products(level, x, units * v)
        # A slope may be infinite on a bound, as that of a square root is. It says nothing of the other coordinates.
        image = np.nan_to_num(forward + backward, nan=0.0, posinf=0.0, neginf=0.0)
        size = max(size, float(np.linalg.norm(forward[np.isfinite(forward)])))
        basis = np.vstack([basis, v])
        images = np.vstack([images, image])
        v = image - (basis @ image) @ basis
        v -= (basis @ v) @ basis  # twice, since once leaves the rounding of what it removed
        if not np.linalg.norm(v) > _CLEAR_CURVATURE * size:
            break
    least = np.linalg.eigvalsh(basis @ images.T)[0]
    return bool(least < -_CLEAR_CURVATURE * size)


def _both_products(level: Level, x: np.ndarray, v: np.ndarray) -> np.ndarray:
    """J·v and Jᵀ·v, as two rows."""
    found = np.array([level.times(v)[0], level.times(v, transposed=True)[0]])
    if level.nonlinear is not None:
        found += evaluate(Partial(_products, level.nonlinear), x, v, v)
    return found
