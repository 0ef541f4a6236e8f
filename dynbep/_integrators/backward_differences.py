"""Variable-order backward differentiation, in the form of Shampine and Reichelt, "The MATLAB ODE suite".

The loop is compiled, so the order is a number that picks rows of tables.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import polynomial

from .._base.arrays import Array, Count, Flag
from .._linalg.dense import combine_rows, row_of

MOST_ORDER = 5
# No step is longer than this share of 1 + t. The polynomial reaches back over several.
LONGEST_SHARE = 0.15
# The paper's κ, which makes a formula more accurate. Above order 2, it would widen the band of steps at
# which a slowly fading rotation is amplified.
_KAPPA = np.array([0, -0.185, -1 / 9, 0, 0, 0, 0])
# For each order: the harmonic sum, the coefficient of the new point, and the constant of the error.
HARMONIC = np.r_[0, np.cumsum(1 / np.arange(1, MOST_ORDER + 2))]
LEADING = (1 - _KAPPA) * HARMONIC
ERROR = _KAPPA * HARMONIC + 1 / np.arange(1, MOST_ORDER + 3)
SAFETY = 0.85
LEAST_SHRINK = 0.2
MOST_GROWTH = 10.0
_SHRINK_IF_UNSOLVED = 1 / 3
# Orders 3 to 5 can keep up such a rotation for ever, as a ripple of some tens of tolerances, and the steps then never
# grow. Only order 2 is sure to damp it. A ripple shows in differences that shrink by less than the first factor from
# one to the next. While it is being damped, the second factor holds.
_A_STABLE_ORDER = 2
_RIPPLING = 0.5
_STILL_RIPPLING = 0.2
# Each change of spacing leaves a ripple too, which fades. So one below this share of the tolerance is not heeded.
_LEAST_RIPPLE = 0.1
# A choice of order adds 1 to a count if it shows a ripple, and else takes 1 off. Damping begins at the first number.
_DAMPED_FROM = 10
_MOST_RIPPLES = 13

_ROWS = MOST_ORDER + 3
_ORDERS = np.arange(MOST_ORDER + 1)
_INDEX = np.arange(_ROWS)
_USED = (_ORDERS[:, None] >= _INDEX).astype(float)
# Row k has the coefficients of Newton's backward polynomial of degree k.
_NEWTON = np.array(
    [
        np.r_[polynomial.polyfromroots(-_INDEX[:k]), np.zeros(_ROWS)][_ORDERS] / math.factorial(k)
        for k in _INDEX
    ]
)


def _respacing(order: int) -> np.ndarray:
    """The differences at ρ times the spacing, as a matrix for each power of ρ."""
    table = np.zeros((MOST_ORDER + 1, _ROWS, _ROWS))
    for power in range(order + 1):
        values = (-_ORDERS[: power + 1].astype(float)) ** power
        for row in range(power + 1):
            table[power, row] = (-1) ** row * np.diff(values, row)[0] * _NEWTON[:, power] * _USED[order]
    table[0] += np.diag(1 - _USED[order])
    return table.reshape(MOST_ORDER + 1, -1)


_RESPACING = np.array([_respacing(order) for order in range(MOST_ORDER + 1)])
_HISTORY = _USED * np.r_[HARMONIC, 0] / np.r_[1, LEADING[1 : MOST_ORDER + 1]][:, None]


def _powers(x: Array) -> Array:
    square = x * x
    return jnp.stack([jnp.ones_like(x), x, square, square * x, square * square, square * square * x], axis=-1)


def _advanced(table: Array, order: Count, correction: Array) -> Array:
    """The differences one step on. The correction is the one above the order, and each below gains the next."""
    sums = [correction]
    for k in reversed(range(MOST_ORDER + 1)):
        sums.insert(0, sums[0] + (k <= order) * table[k])
    # One more is kept, for the error that a higher order would have.
    highest = correction - row_of(table, order + 1)
    return jnp.where(order + 2 == _INDEX[:, None], highest, jnp.stack([*sums, correction]))


class _Advice(NamedTuple):
    """What the error estimates of a step say."""

    is_accurate: Array
    # For the next step: −1, 0 or 1, and the factor on its length.
    order_change: Array
    growth: Array
    # The factor on its length if this step is tried again.
    shrink: Array
    has_ripple: Array


def _advice(
    table: Array, order: Count, weights: Array, h: Array, longest: Array, is_damping: Flag
) -> _Advice:
    """Each vector of three here is for the order below, the present order and the one above."""
    orders = order + np.arange(-1, 2)
    highest_differences = (
        lax.dynamic_slice_in_dim(table, order, 3, allow_negative_indices=False) * weights[None]
    )
    mean_squares = highest_differences**2 @ np.full(len(weights), 1 / len(weights))
    constants = lax.dynamic_slice_in_dim(ERROR**2, order - 1, 3, allow_negative_indices=False)
    squared_errors = constants * mean_squares
    growths = SAFETY * jnp.exp(jnp.log(squared_errors + 1e-60) / (-2 * (orders + 1)))

    shrinkage = jnp.where(is_damping, _STILL_RIPPLING, _RIPPLING)
    has_ripple = (squared_errors[1] > _LEAST_RIPPLE**2) & (mean_squares[2] > shrinkage**4 * mean_squares[0])
    highest = jnp.where(is_damping, jnp.maximum(order - 1, _A_STABLE_ORDER), MOST_ORDER)
    is_allowed = (orders >= 1) & (orders <= highest)
    # Where the time limits the step and not its error, the best order is the most accurate one.
    merits = jnp.where(h * growths[1] > longest, -squared_errors, growths)
    lower, same, higher = jnp.where(is_allowed, merits, -np.inf)
    change = jnp.where(jnp.maximum(lower, higher) > same, jnp.where(higher > lower, 1, -1), 0)
    return _Advice(
        is_accurate=squared_errors[1] <= 1,
        order_change=change,
        growth=jnp.minimum(row_of(growths, 1 + change), MOST_GROWTH),
        shrink=jnp.where(growths[1] > LEAST_SHRINK, growths[1], LEAST_SHRINK),  # also for NaN
        has_ripple=has_ripple,
    )


class Differences(NamedTuple):
    """The solution near the time `t`, as backward differences at the spacing `h`."""

    t: Array
    h: Array
    table: Array
    order: Count
    # The steps since the spacing last changed.
    even_steps: Count
    # The length and the order to try next.
    wanted: Array
    next_order: Count
    # The count of recent choices of order that have shown a ripple.
    ripples: Count = 0

    @classmethod
    def starting(cls, t: Array, x: Array, slope: Array, h: Array) -> "Differences":
        table = jnp.concatenate([jnp.stack([x, h * slope]), jnp.zeros((_ROWS - 2, len(x)))])
        return cls(t=t, h=h, table=table, order=1, even_steps=0, wanted=h, next_order=1)

    def basis(self, times: Array) -> Array:
        """Times within the last step, as weights of the `table`."""
        weights = _powers((times - self.t) / self.h) @ _NEWTON.T
        return weights * jnp.broadcast_to(row_of(_USED, self.order), weights.shape)

    def at(self, t: Array) -> Array:
        return self.basis(t) @ self.table

    @property
    def error(self) -> Array:
        """Of the last accepted step."""
        return row_of(ERROR, self.order) * row_of(self.table, self.order + 1)

    def respaced(self, h: Array) -> "Differences":
        change = (_powers(h / self.h) @ row_of(_RESPACING, self.next_order)).reshape(_ROWS, _ROWS)
        # Far out, rounding the time changes each step a little.
        even_steps = jnp.where(jnp.abs(h / self.h - 1) < 1e-3, self.even_steps, 0)
        return self._replace(
            h=h, table=combine_rows(change, self.table), order=self.next_order, even_steps=even_steps
        )

    def equation(self) -> tuple[Array, Array, Array]:
        """γ, the prediction and the history. The correction d solves d + history = γ·F(prediction + d)."""
        prediction = row_of(_USED, self.order) @ self.table
        history = row_of(_HISTORY, self.order) @ self.table
        return self.h / row_of(LEADING, self.order), prediction, history

    def corrected(
        self, end: Array, correction: Array, solved: Flag, weights: Array
    ) -> tuple["Differences", Array]:
        """The differences after an attempt at the time `end`, and whether it is accepted."""
        order = self.order
        table = _advanced(self.table, order, correction)
        is_damping = self.ripples >= _DAMPED_FROM
        advice = _advice(
            table, order, weights, h=self.h, longest=LONGEST_SHARE * (1 + end), is_damping=is_damping
        )
        accepted = solved & advice.is_accurate
        # The formulas are stable only if each spacing is kept for as many steps as the order.
        free_to_change = accepted & (self.even_steps >= order)
        shrink = jnp.where(solved, advice.shrink, _SHRINK_IF_UNSOLVED)
        ripples = jnp.clip(self.ripples + jnp.where(advice.has_ripple, 1, -1), 0, _MOST_RIPPLES)
        following = Differences(
            t=jnp.where(accepted, end, self.t),
            h=self.h,
            table=jnp.where(accepted, table, self.table),
            order=order,
            even_steps=jnp.where(free_to_change, 0, self.even_steps + accepted),
            wanted=self.h * jnp.where(free_to_change, advice.growth, jnp.where(accepted, 1.0, shrink)),
            next_order=order + jnp.where(free_to_change, advice.order_change, 0),
            ripples=jnp.where(free_to_change, ripples, self.ripples),
        )
        return following, accepted
