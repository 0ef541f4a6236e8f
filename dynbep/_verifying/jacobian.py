"""Products with the Jacobian J of a level's single-valued part, and a test of J + Jᵀ for negative curvature.

The matrix is equilibrated first, after Ruiz, A scaling algorithm to equilibrate both rows and columns norms in
matrices.
"""

import jax
import numpy as np
from jax.tree_util import Partial

from .._base.arrays import Array
from .._jax.evaluation import evaluate, jacobian_columns
from .certificate import require_conclusive
from .forces import ALLOWANCE, share_of, variation
from .levels import WrittenLevel

# A Jacobian is compared with a difference over this share of x, and must agree with it to the second share.
_DIFFERENCE_STEP = 1e-7
_SAME_SLOPE = 1e-4
# The terms inside a user's function are only sampled, so its products get this many times their allowance.
_DISTRUST = 100.0
# J is written out column by column, for up to so many coordinates.
MOST_COLUMNS = 500
# Up to so many, the whole of J is quicker than to compile its products, since a solver has compiled that already.
FEW_COLUMNS = 32
# Each pass halves the logarithm of an imbalance.
_EQUILIBRATIONS = 12
# An eigenvalue of the equilibrated matrix that is negative by less than this is rounding.
_FLAT = 1e-12


def _compiled_products(function: Partial, x: Array, right: Array, left: Array) -> Array:
    """J·right and Jᵀ·left, for the function's Jacobian at x."""
    _, forward = jax.jvp(function, (x,), (right,))
    _, pull_back = jax.vjp(function, x)
    return jax.numpy.stack([forward, pull_back(left)[0]])


def _products(function: Partial, x: np.ndarray, right: np.ndarray, left: np.ndarray) -> np.ndarray:
    if len(x) <= FEW_COLUMNS:
        transposed = jacobian_columns(function, x, np.arange(len(x)))
        if np.isfinite(transposed).all():  # else one infinite slope would spoil every entry
            return np.array([right @ transposed, transposed @ left])
    return evaluate(Partial(_compiled_products, function), x, right, left)


def jacobian_products(
    level: WrittenLevel, x: np.ndarray, right: np.ndarray, left: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """J·right + Jᵀ·left, and the size of its terms."""
    total, terms = map(np.add, level.times(right), level.times(left, transposed=True))
    if level.nonlinear is None or not (right.any() or left.any()):
        return total, terms
    forward, backward = _products(level.nonlinear, x, right, left)

    # At a kink the Jacobian holds on one side only, so it is compared with differences along both vectors.
    function = level.function
    reach = np.abs(right) + np.abs(left)
    lengths = np.where(x != 0, np.abs(x), np.abs(x).max() or 1.0)
    step = _DIFFERENCE_STEP / share_of(reach, lengths)
    value = function(x)
    sizes = variation(function, x, value, step * reach) / step
    rounding = ALLOWANCE * np.abs(value) + variation(function, x, value, ALLOWANCE * np.abs(x))
    along_left, _ = _products(level.nonlinear, x, left, left)
    for move, product in (
        (right, forward),
        (left, along_left),
        (-left, -along_left),
        (right - left, forward - along_left),
    ):
        difference = (function(x + step * move) - value) / step
        # Only w must lie in the domain, and the function may have no value outside it.
        is_outside = move is not right and np.isnan(difference).any()
        require_conclusive(
            is_outside or np.abs(difference - product) <= _SAME_SLOPE * sizes + rounding / step,
            "the lower level has a kink at the point, or is flat there",
        )
    return total + forward + backward, terms + _DISTRUST * sizes


def is_semidefinite(level: WrittenLevel, x: np.ndarray, counted: np.ndarray) -> bool:
    """Whether J + Jᵀ is shown to be positive semidefinite on the `counted` coordinates. A large one never is."""
    (columns,) = np.nonzero(counted)
    if not 0 < len(columns) <= MOST_COLUMNS:
        return not len(columns)
    transposed = written_out(level, x, columns)
    if not np.isfinite(transposed).all():
        return False
    # In the coordinates' own units, a strong block would hide the negative curvature of a weak one.
    units = _equilibrating(np.abs(transposed) + np.abs(transposed.T))
    curvature = units[:, None] * (transposed + transposed.T) * units
    return bool(np.linalg.eigvalsh(curvature)[0] >= -_FLAT)


def written_out(level: WrittenLevel, x: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Jᵀ on these coordinates."""
    return np.array([_column(level, x, index)[columns] for index in columns])


def _column(level: WrittenLevel, x: np.ndarray, index: int) -> np.ndarray:
    unit = (np.arange(len(x)) == index).astype(float)
    column, _ = level.times(unit)
    if level.nonlinear is not None:
        column += _products(level.nonlinear, x, unit, unit)[0]
    return column


def _equilibrating(sizes: np.ndarray) -> np.ndarray:
    """Factors for the rows and columns of a symmetric matrix, after which each has a largest entry near 1."""
    units = np.ones(len(sizes))
    for _ in range(_EQUILIBRATIONS):
        largest = units * (sizes * units).max(axis=1)
        units /= np.sqrt(np.where(largest > 0, largest, 1.0))
    return units
