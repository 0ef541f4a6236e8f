"""Variable-order backward differentiation on the host, in the form of Shampine and Reichelt, "The MATLAB ODE suite".

SciPy has the same formulas, but its Newton iteration keeps one Jacobian through a step and halves the step
at each kink. Here the equation solves its own implicit step.
"""

import math
from collections.abc import Callable

import numpy as np

# From (t, γ, prediction, history, weights): the d with d + history = γ·F(t, prediction + d), or None.
Corrector = Callable[[float, float, np.ndarray, np.ndarray, np.ndarray], np.ndarray | None]

MOST_ORDER = 5
# Above order 2, their κ would widen the band of steps at which a slowly fading rotation is amplified.
_KAPPA = np.array([0, -0.185, -1 / 9, 0, 0, 0, 0])
HARMONIC = np.r_[0, np.cumsum(1 / np.arange(1, MOST_ORDER + 2))]
LEADING = (1 - _KAPPA) * HARMONIC
ERROR = _KAPPA * HARMONIC + 1 / np.arange(1, MOST_ORDER + 3)
SAFETY, LEAST_SHRINK, MOST_GROWTH = 0.85, 0.2, 10.0
# Differences that shrink by less than this factor are that amplified rotation, which a lower order damps.
RINGING, A_STABLE_ORDER = 0.8, 2
# An implicit step is solved to this share of the tolerance.
CLOSE, MOST_ITERATIONS = 0.03, 12
# No step is longer than this share of 1 + t. The polynomial reaches back over several.
LONGEST_SHARE = 0.15
# Gauss's rule that integrates a step's polynomial exactly.
NODES, WEIGHTS = np.polynomial.legendre.leggauss(3)


def size(v: np.ndarray) -> float:
    return math.sqrt(v.dot(v) / len(v))


def _basis(steps_ahead: np.ndarray, order: int) -> np.ndarray:
    """Newton's backward polynomials, a row for each point."""
    factors = np.ones((len(steps_ahead), order + 1))
    factors[:, 1:] = (steps_ahead[:, None] + np.arange(order)) / np.arange(1, order + 1)
    return factors.cumprod(axis=1)


# Values at 0, −1, −2, … steps go to backward differences by the matrix that also goes the other way.
_DIFFERENCING = [_basis(-np.arange(order + 1.0), order) for order in range(MOST_ORDER + 1)]
AT_NODES = [_basis((NODES - 1) / 2, order) for order in range(MOST_ORDER + 1)]


class BDF:
    """The solution near the time `t`, as backward differences at the spacing `h`."""

    def __init__(
        self, t: float, x: np.ndarray, slope: np.ndarray, h: float, rtol: float, atol: float
    ) -> None:
        self.t, self.h, self.rtol, self.atol = t, h, rtol, atol
        self.order, self.even_steps, self.wanted = 1, 0, h
        self.differences = np.zeros((MOST_ORDER + 3, len(x)))
        self.differences[:2] = x, h * slope
        self._next_order = 1

    @property
    def x(self) -> np.ndarray:
        return self.differences[0]

    def basis(self, times: np.ndarray) -> np.ndarray:
        """Times within the last step, as weights of the `differences`."""
        return _basis((times - self.t) / self.h, self.order)

    def combine(self, weights: np.ndarray) -> np.ndarray:
        return weights @ self.differences[: self.order + 1]

    def slope(self, t: float) -> np.ndarray:
        """At a time within the last step. An imaginary shift gives the polynomial's derivative exactly."""
        shift = 1e-30
        factors = ((t - self.t) / self.h + 1j * shift + np.arange(self.order)) / np.arange(1, self.order + 1)
        return factors.cumprod().imag / (shift * self.h) @ self.differences[1 : self.order + 1]

    @property
    def error(self) -> np.ndarray:
        return ERROR[self.order] * self.differences[self.order + 1]

    def _respace(self, h: float) -> None:
        order = self.order
        change = _DIFFERENCING[order] @ _basis(-np.arange(order + 1.0) * h / self.h, order)
        self.differences[1 : order + 1] = change[1:, 1:] @ self.differences[1 : order + 1]
        self.h, self.even_steps = h, 0

    def attempt(self, end: float, corrector: Corrector) -> bool:
        """Try a step to the time `end`. Either way, `wanted` is the length to try next."""
        self.order = order = self._next_order
        if end != self.t + self.h:
            self._respace(end - self.t)
        table, self.wanted = self.differences, self.h
        prediction = table[: order + 1].sum(axis=0)
        history = HARMONIC[1 : order + 1] / LEADING[order] @ table[1 : order + 1]
        weights = 1 / (self.atol + self.rtol * np.abs(prediction))
        correction = corrector(end, self.h / LEADING[order], prediction, history, weights)
        if correction is None:
            self.wanted = self.h / 3
            return False
        error = ERROR[order] * size(correction * weights)
        if not error <= 1:
            self.wanted = self.h * max(LEAST_SHRINK, SAFETY * error ** (-1 / (order + 1)))
            return False
        table[order + 2], table[order + 1] = correction - table[order + 1], correction
        for k in range(order, -1, -1):
            table[k] += table[k + 1]
        self.t, self.even_steps = end, self.even_steps + 1
        if self.even_steps > order:
            sizes = {k: size(table[k + 1] * weights) for k in range(order - 1, order + 2)}
            highest = min(order + 1, MOST_ORDER)
            if order >= A_STABLE_ORDER and sizes[order + 1] > RINGING * sizes[order]:
                highest = max(order - 1, A_STABLE_ORDER)
            growth, self._next_order = max(
                ((ERROR[k] * sizes[k] + 1e-30) ** (-1 / (k + 1)), k)
                for k in range(max(order - 1, 1), highest + 1)
            )
            if self.h * growth > LONGEST_SHARE * (
                1 + end
            ):  # the time limits the step, so take the most accurate order
                self._next_order = min(
                    range(max(order - 1, 1), highest + 1), key=lambda k: ERROR[k] * sizes[k]
                )
            self.wanted = self.h * min(MOST_GROWTH, SAFETY * growth)
        return True
