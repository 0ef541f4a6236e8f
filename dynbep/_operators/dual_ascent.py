"""The prox of a total variation, by accelerated ascent on its dual from a warm start.

From Beck and Teboulle, "Fast gradient-based algorithms for constrained total variation image denoising and
deblurring problems", with the restarts of O'Donoghue and Candès, "Adaptive restart for accelerated gradient schemes".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._base.arrays import EPS, Array, Count, Scalar, largest
from .._linalg.grids import Differences
from .parts import Term
from .separable import clip

# The iteration ends once a step moves the multipliers by less than this share of the data.
_SETTLED = 100 * EPS
# The steps that it needs grow with the longest side of the grid.
_STEPS_PER_SIDE = 3000


class _Ascent(NamedTuple):
    multipliers: Array
    ahead: Array
    since_restart: Scalar
    steps: Count
    change: Scalar


def suits(term: Term) -> bool:
    """Whether the ascent is known to converge linearly, and its step is known."""
    return isinstance(term.function._matrix, Differences) and term.function._separable


def prox(
    term: Term, weight: Scalar, x: Array, bounds: tuple[Scalar, Scalar], warm: Array
) -> tuple[Array, Array, Array]:
    """The prox of weight·term at x before it is clipped to the `bounds`, whether it settled, and its dual."""
    differences = term.function._matrix
    assert isinstance(differences, Differences)  # as `suits` has found
    grid = differences.grid
    squared_norm = differences.squared_norm
    allowed = _SETTLED * largest(x)

    def ascend(now: _Ascent) -> _Ascent:
        image = term.image(clip(x - term.pull_back(now.ahead), *bounds)) + squared_norm * now.ahead
        multipliers = (image - term.function._outer_prox(image, squared_norm * weight, None)) / squared_norm
        progress = multipliers - now.multipliers
        count = jnp.where((now.ahead - multipliers) @ progress > 0, 0.0, now.since_restart + 1)
        return _Ascent(
            multipliers=multipliers,
            ahead=multipliers + count / (count + 3) * progress,
            since_restart=count,
            steps=now.steps + 1,
            change=largest(multipliers - now.ahead),
        )

    # The warm start is per unit of weight, which changes from step to step.
    start = jnp.zeros(term.size(len(x))) if warm is None else weight * warm
    first = _Ascent(multipliers=start, ahead=start, since_restart=0.0, steps=0, change=jnp.inf)
    last = lax.while_loop(
        lambda now: (now.change > allowed) & (now.steps < _STEPS_PER_SIDE * max(grid)), ascend, first
    )
    return x - term.pull_back(last.multipliers), last.change <= allowed, last.multipliers / weight
