"""The prox of a total variation, by accelerated ascent on its dual from a warm start.

From Beck and Teboulle, "Fast gradient-based algorithms for constrained total variation image denoising and
deblurring problems", with the restarts of O'Donoghue and Candès, "Adaptive restart for accelerated gradient schemes".
"""

import jax.numpy as jnp

from .._base.arrays import ROUNDING, Array, Flag, Scalar, largest
from .._linalg.grids import Differences
from .momentum import accelerated
from .parts import Term
from .separable import clip

# The steps that it needs grow with the longest side of the grid.
_STEPS_PER_SIDE = 3000


def suits(term: Term) -> bool:
    """Whether the ascent is known to converge linearly, and its step is known."""
    return isinstance(term.function._matrix, Differences) and term.function._separable


def prox(
    term: Term, weight: Scalar, x: Array, bounds: tuple[Scalar, Scalar], warm: Array | None
) -> tuple[Array, Flag, Array]:
    """The prox of weight·term at x before it is clipped to the `bounds`, whether it settled, and its dual."""
    differences = term.function._matrix
    assert isinstance(differences, Differences)  # as `suits` has found
    squared_norm = differences.squared_norm
    allowed = ROUNDING * largest(x)

    def ascend(multipliers: Array) -> Array:
        image = term.image(clip(x - term.pull_back(multipliers), *bounds)) + squared_norm * multipliers
        return (image - term.function._outer_prox(image, squared_norm * weight, None)) / squared_norm

    # The warm start is per unit of weight, which changes from step to step.
    start = jnp.zeros(term.size(len(x))) if warm is None else weight * warm
    last = accelerated(ascend, start, lambda _: allowed, _STEPS_PER_SIDE * max(differences.grid))
    return x - term.pull_back(last.point), last.has_settled, last.point / weight
