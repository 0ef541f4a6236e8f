"""Whether the multipliers of a domain's rows are the only ones that support a solution."""

import numpy as np

from .._inner.host.inequality import Inequality
from .._inner.host.single import first_solution
from .._numerics import host_matrices as matrices
from .._numerics.budget import Budget, OutOfTime
from .._numerics.host_matrices import Matrix

# A force, or a change of a price, below this share of its terms is zero.
_ZERO = 1e-7
_SECONDS = 5.0


def are_unique(
    z: np.ndarray,
    force: np.ndarray,
    slope: Matrix,
    terms: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    dual: np.ndarray,
    prices: np.ndarray,
) -> bool | None:
    """Project random changes of the multipliers on the cone of those that keep x a solution."""
    size, units = len(z), matrices.balance(slope)
    pressed = np.abs(force) > _ZERO * terms
    near = _ZERO * units * np.abs(z / units)[dual].max(initial=0.0) * dual
    at_lower, at_upper = z <= lower + near, z >= upper - near
    moving, kept = (
        dual & (lower < upper) & ~(pressed & (at_lower | at_upper)),
        (lower < upper) & ~(pressed & (at_lower | at_upper)),
    )
    block = matrices.scaled(slope, units * kept, units * moving)
    cone = Inequality(
        matrices.assemble(
            2 * size, [(0, 0, matrices.diagonal(np.ones(size))), (size, 0, block), (0, size, -block.T)]
        ),
        np.zeros(2 * size),
        np.r_[np.where(moving & ~at_lower, -np.inf, 0.0), np.where(kept & (dual | ~at_lower), -np.inf, 0.0)],
        np.r_[np.where(moving & ~at_upper, np.inf, 0.0), np.where(kept & (dual | ~at_upper), np.inf, 0.0)],
        np.arange(2 * size) >= size,
    )
    wish, budget = np.zeros(2 * size), Budget(_SECONDS)
    wish[prices] = np.random.default_rng(0).normal(size=len(prices))
    for sign in (1, -1):
        try:
            face = first_solution(cone.replace(offset=sign * wish), 0 * wish, budget)
        except OutOfTime:
            return None
        if face is None:
            return None
        if np.abs(face.z[prices]).max() > _ZERO:
            return False
    return True
