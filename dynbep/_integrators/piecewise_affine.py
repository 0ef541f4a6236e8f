"""The FBF field of an affine lower level on a box, and its implicit step.

With P = I − cS, the field is P(y − x) and its Jacobian P(EP − I), where the diagonal E is zero for each
coordinate of y that is at a bound. One set of factors serves many steps, and a coordinate that reaches or
leaves its bound changes them by rank one.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

from .._inner.parts import Parts
from .._numerics import factors
from .._numerics.arrays import EPS
from .._numerics.host_matrices import quick_product
from .._numerics.linear import Gram
from .bdf import CLOSE, MOST_ITERATIONS, size
from .kept_factors import KeptFactors, Newton

# The Jacobian may have this many terms, which bounds the memory.
_MOST_TERMS = 20_000_000
# Conjugate gradients need about √γ products, so they beat new factors while γ is below this share of n.
_ITERATIVE_SHARE = 0.02
# Factors that fill in are dearer still. In operations on their envelope, a product costs this much for each entry
# of S, counting that factors serve several solves, and as much again as the second number of entries.
_WORK_PER_ENTRY, _OVERHEAD = 200, 3000
_FEWEST_PRODUCTS = 20
# From this share of a row in the envelope, dense factors are quicker than SuperLU's.
_FULL = 0.25


def sparse_matrix(parts: Parts, n: int) -> sp.csr_array | None:
    """The level's matrix, if it and the factors of its square are sparse."""
    total = sp.csr_array(Parts(diagonal=parts.diagonal).host_matrix(n))
    for weight, term in parts.linear:
        is_gram = isinstance(term, Gram)
        matrix = (term.factor if isinstance(term, Gram) else term).host()
        if isinstance(matrix, np.ndarray):
            if np.count_nonzero(matrix) > max(matrix.size / 4, max(matrix.shape)):
                return None
        elif not sp.issparse(matrix):
            return None
        matrix = sp.csr_array(matrix)
        if is_gram and (np.diff(matrix.indptr).astype(float) ** 2).sum() > _MOST_TERMS:
            return None
        total = total + float(weight) * (matrix.T @ matrix if is_gram else matrix)
    total = sp.csr_array(total)
    terms = np.diff(total.indptr).astype(float) @ np.bincount(total.indices, minlength=n)
    if (
        terms > min(_MOST_TERMS, 2 * n * n)
        or factors.fills_in(total)
        or factors.fills_in(abs(total) @ abs(total))
    ):
        return None
    return total


class PiecewiseAffine:
    """The lower level is Sx + q, and the upper one curvature·x + offset with a diagonal curvature."""

    def __init__(
        self, S: sp.csr_array, q: np.ndarray, curvature: Any, offset: Any, lower: Any, upper: Any
    ) -> None:
        self.S, self.q, self.curvature, self.offset, self.lower, self.upper = (
            S,
            q,
            curvature,
            offset,
            lower,
            upper,
        )
        self.symmetric = abs(S - S.T).max() <= 4 * EPS * abs(S).max()
        self.times_S = quick_product(S)
        self.factors: KeptFactors | None = None
        self.evaluations = 0
        # Products have failed not far above this γ.
        self.too_stiff = np.inf

    @functools.cached_property
    def newton(self) -> Newton:
        return Newton(
            self.S, self.symmetric, self.envelope.sum() > _FULL * len(self.envelope) * self.S.shape[0]
        )

    @functools.cached_property
    def envelope(self) -> np.ndarray:
        return factors.envelope(abs(self.S) @ abs(self.S) + abs(self.S))

    @functools.cached_property
    def products_per_solve(self) -> int:
        """How many products cost as much as one solve's share of new factors."""
        return int(self.envelope @ self.envelope / (_WORK_PER_ENTRY * (self.S.nnz + _OVERHEAD)))

    def tune(self, step: float, c: float) -> None:
        """Set λ and λβ."""
        self.step, self.c, self.shrink = step, c, 1 / (1 + step * self.curvature)

    def forward(self, v: np.ndarray) -> np.ndarray:
        return v - self.c * self.times_S(v)

    def move(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y − x, and which coordinates of y are off their bounds."""
        self.evaluations += 1
        shift = (
            self.c * (self.times_S(x) + self.q) + self.step * (self.curvature * x + self.offset)
        ) * -self.shrink
        move = np.minimum(np.maximum(shift, self.lower - x), self.upper - x)
        return move, move == shift

    def correct(
        self, gamma: float, x: np.ndarray, history: np.ndarray, weights: np.ndarray
    ) -> np.ndarray | None:
        """Newton's method, each iteration on the piece of the field where it finds itself."""
        correction, (move, free), was_small = np.zeros(len(x)), self.move(x), False
        last = np.inf
        for _ in range(MOST_ITERATIONS):
            right = gamma * self.forward(move) - history - correction
            change, rate = self._solve(gamma, free, right, weights)
            correction += change
            length, before = size(change * weights), free
            if not length < np.inf:
                return None
            move, free = self.move(x + correction)
            if free.tobytes() == before.tobytes():
                if length * min(max(rate, length / last), 1.0) < CLOSE:
                    return correction
                if length > last / 2:
                    self.factors = None
                last, was_small = length, False
            else:
                # On the stiff side of a kink any change is small, so the other side must agree.
                if was_small and length < CLOSE:
                    return correction
                last, was_small = np.inf, length < CLOSE
        return None

    def _solve(
        self, gamma: float, free: np.ndarray, right: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Newton's step, and about what share of it is still wrong."""
        if self.factors is None or not self.factors.suit(gamma, self.step, self.c, free):
            if (found := self._by_products(gamma, free * self.shrink, right, weights)) is not None:
                return found, 0.0
            self.factors = KeptFactors(self, gamma, free)
        kept = self.factors
        ratio = gamma / kept.gamma
        # Stiff components scale with γ and the others do not, so the step is set between the two.
        rate = abs(ratio - 1) / (ratio + 1) + abs(self.step / kept.step - 1) + 10 * abs(self.c / kept.c - 1)
        return kept(right, free) * (2 / (1 + ratio)), rate

    def _by_products(
        self, gamma: float, E: np.ndarray, right: np.ndarray, weights: np.ndarray
    ) -> np.ndarray | None:
        """None if factors are the cheaper way. The matrix is at least I, so the residual bounds the error."""

        def product(v: np.ndarray) -> np.ndarray:
            self.evaluations += 1
            return v + gamma * self.forward(v - E * self.forward(v))

        most = self.products_per_solve if gamma < self.too_stiff else 0
        if self.symmetric and gamma < _ITERATIVE_SHARE * len(right):
            most = max(most, int(10 + 10 * np.sqrt(gamma)))
        elif most < _FEWEST_PRODUCTS:
            return None
        found = (_conjugate_gradients if self.symmetric else _bicgstab)(product, right, weights, most)
        if found is None:
            self.too_stiff = min(self.too_stiff, gamma / 2)
        return found


def _conjugate_gradients(
    product: Callable[[np.ndarray], np.ndarray], right: np.ndarray, weights: np.ndarray, most: int
) -> np.ndarray | None:
    found, residual, direction, square = np.zeros(len(right)), right, right, right @ right
    for _ in range(most):
        if size(residual * weights) < CLOSE:
            return found
        image = product(direction)
        length = square / (direction @ image)
        found, residual = found + length * direction, residual - length * image
        square, before = residual @ residual, square
        direction = residual + square / before * direction
    return None


def _bicgstab(
    product: Callable[[np.ndarray], np.ndarray], right: np.ndarray, weights: np.ndarray, most: int
) -> np.ndarray | None:
    operator = scipy.sparse.linalg.LinearOperator((len(right),) * 2, product, dtype=float)
    # SciPy's test for a breakdown is absolute, so it gets the right side in units of the tolerance.
    unit = np.sqrt(len(right)) / size(weights)
    found, failed = scipy.sparse.linalg.bicgstab(
        operator, right / unit, rtol=0.0, atol=CLOSE, maxiter=most // 2
    )
    return None if failed else unit * found
