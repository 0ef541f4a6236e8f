"""Newton's matrix of a piecewise affine FBF field, inverted seldom.

The matrix is I + γP(I − EP), with P = I − cS. Each kink sends the step down by decades and up again, so
inverses are kept on a ladder of values of γ. Three products with the nearest one stand in for the inverse at
γ itself, and a coordinate that reaches or leaves its bound changes it by rank one.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import dense
from .._numerics.arrays import EPS, Array, largest, scrambled

T = TypeVar("T")
# While λβL ≤ 1, a step below the lowest rung is not stiff.
_LOWEST, _SPACING, _KEPT = 0.125, 4.0, 8
# There the polynomial is Neumann's series, which misses by up to this share.
_MISS_BELOW = 0.05
# The share of a Newton step that may be wrong because the schedules have moved on, or from rounding.
_MOST_DRIFT, _MOST_WEAR = 0.3, 1e-3


class Tuning(NamedTuple):
    """What the field has from the schedules: λβ, and λ times the upper level's curvature."""

    c: Array
    pull: Array


class Inverse(NamedTuple):
    # Flat, or XLA would keep it by columns as LAPACK does, and transpose it before each product.
    entries: Array
    gamma: Array
    tuning: Tuning
    free: Array
    # The relative error that rounding has left in it.
    wear: Array

    @property
    def matrix(self) -> Array:
        return self.entries.reshape(len(self.free), -1)

    def drift(self, tuning: Tuning) -> Array:
        """About what share of a step is wrong, now that the schedules have these values."""
        own = self.tuning
        pull = jnp.max(jnp.abs(tuning.pull - own.pull) / (1 / self.gamma + own.pull))
        # Near λβL = 1, the field's slope changes by a multiple of what λβ does.
        return pull + 10 * jnp.abs(tuning.c / own.c - 1)

    def solve(self, gamma: Array, tuning: Tuning, right: Array) -> tuple[Array, Array]:
        """Newton's step at γ, and about what share of it is wrong.

        With r = γ/γ₀, the step is (r + (1 − r)W)⁻¹W·right. A polynomial in W gives that exactly for the slow
        components, where W is 1, and for the stiff ones, where it is 0.
        """
        r, W = gamma / self.gamma, self.matrix
        near = r > 0.9 / np.sqrt(_SPACING)
        a, b = jnp.where(near, 1 / r, 1.0), jnp.where(near, 2 / (1 + r), 1.0)
        first = W @ right
        second = r * first + (1 - r) * (W @ first)
        third = r * second + (1 - r) * (W @ second)
        step = (1 + a + b) * first - (a + b + a * b) * second + a * b * third
        miss = jnp.where(near, jnp.abs(1 - r) ** 3 / (2 * r * (1 + r)), _MISS_BELOW)
        return step, miss + self.drift(tuning) + self.wear


def _once_if(condition: Array, change: Callable[[T], T], state: T) -> T:
    """Unlike `lax.cond`, a loop changes its arrays in place."""
    return lax.while_loop(lambda each: each[0], lambda each: (False, change(each[1])), (condition, state))[1]


def empty(n: int, pull_shape: tuple[int, ...]) -> tuple[Inverse, Inverse]:
    """The inverse in use, and those that are kept."""

    def blank(*stack: int) -> Inverse:
        tuning = Tuning(jnp.ones(stack), jnp.zeros(stack + pull_shape))
        return Inverse(
            jnp.zeros((*stack, n * n)),
            jnp.full(stack, _LOWEST),
            tuning,
            jnp.zeros((*stack, n)),
            jnp.full(stack, np.inf),
        )

    return blank(), blank(_KEPT)


def _rung(gamma: Array) -> Array:
    return jnp.floor(jnp.log(gamma / _LOWEST) / np.log(_SPACING) + 0.5).astype(int)


def climbed(inverse: Inverse, kept: Inverse, gamma: Array, steepness: Array) -> tuple[Inverse, Inverse]:
    """The same pair, with the rung nearest γ in use. `steepness` is λβL."""
    gamma = jnp.maximum(gamma, _LOWEST / jnp.maximum(steepness, 1.0) ** 2)

    def swap(pair: tuple[Inverse, Inverse]) -> tuple[Inverse, Inverse]:
        old, new = _rung(pair[0].gamma), _rung(gamma)
        kept = jax.tree.map(
            lambda stack, leaf: lax.dynamic_update_index_in_dim(stack, leaf, old & (_KEPT - 1), 0),
            pair[1],
            pair[0],
        )
        found = jax.tree.map(lambda stack: lax.dynamic_index_in_dim(stack, new & (_KEPT - 1), 0, False), kept)
        wear = jnp.where(_rung(found.gamma) == new, found.wear, np.inf)
        return found._replace(gamma=_LOWEST * _SPACING ** new.astype(float), wear=wear), kept

    square = (gamma / inverse.gamma) ** 2
    return _once_if((square > _SPACING) | (square < 1 / _SPACING), swap, (inverse, kept))


def fitted(inverse: Inverse, S: Array, tuning: Tuning, free: Array) -> Inverse:
    """The inverse for the piece on which the coordinates `free`, given as 0 or 1, are off their bounds."""
    index, gamma = jnp.arange(len(S)), inverse.gamma

    def flip(inverse: Inverse) -> Inverse:
        W, (c, pull) = inverse.matrix, inverse.tuning
        i = jnp.argmax(jnp.abs(free - inverse.free))
        unit = (index == i).astype(float)
        column, row = (unit - c * lax.dynamic_index_in_dim(S, i, axis, False) for axis in (1, 0))
        jump, solved = gamma * ((free - inverse.free) / (1 + pull)) @ unit, W @ column
        pivot = 1 - jump * (row @ solved)
        return inverse._replace(
            entries=(W + (jump / pivot * solved)[:, None] * (row @ W)).ravel(),
            free=jnp.where(index == i, free, inverse.free),
            wear=inverse.wear + EPS * (1 + gamma) * (1 + 1 / jnp.abs(pivot)),
        )

    def invert(_: Inverse) -> Inverse:
        identity, probe = jnp.eye(len(S)), scrambled(len(S))
        P = identity - tuning.c * S
        matrix = identity + gamma * (P - dense.product(P * (free / (1 + tuning.pull)), P))
        # While λβL ≤ 1, the matrix less I is monotone. Otherwise the probe shows what a small pivot has cost.
        W = dense.monotone_inverse(matrix)
        return Inverse(W.ravel(), gamma, tuning, free, largest(W @ (matrix @ probe) - probe))

    inverse = inverse._replace(wear=jnp.where(inverse.drift(tuning) < _MOST_DRIFT, inverse.wear, np.inf))
    inverse = lax.while_loop(
        lambda each: (each.wear < _MOST_WEAR) & jnp.any(each.free != free), flip, inverse
    )
    return _once_if(~(inverse.wear < _MOST_WEAR), invert, inverse)
