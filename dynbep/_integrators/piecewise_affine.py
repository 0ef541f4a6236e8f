"""The FBF field of an affine lower level on a box, and its implicit step.

With P = I − cS, the field is P(y − x) and its Jacobian P(EP − I), where the diagonal E is zero for each
coordinate of y that is at a bound. One set of factors serves many steps, and a coordinate that reaches or
leaves its bound changes them by rank one.
"""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inner.parts import Parts
from .._numerics import factors
from .._numerics.arrays import EPS
from .._numerics.budget import Budget
from .._numerics.linear import Gram
from .bdf import CLOSE, MOST_ITERATIONS, size

# The Jacobian may have this many terms, which bounds the memory.
_MOST_TERMS = 20_000_000
# Factors are kept while the step and λ are within this ratio of theirs, and λβ within the second.
_STALE, _STALE_PRODUCT = 1.6, 1.02
# Conjugate gradients need about √γ products, so they beat new factors while γ is below this share of n.
_ITERATIVE_SHARE = 0.02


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


class _Newton:
    """I − γ·Jacobian = I + γ(I − E) + γc(ES + SE − S) − γc²·SES, on a pattern that is analysed once."""

    def __init__(self, S: sp.csr_array, symmetric: bool) -> None:
        n, self.symmetric = S.shape[0], symmetric
        listed = S.tocoo()
        i, k, entries = listed.row.astype(np.int64), listed.col.astype(np.int64), listed.data
        onward, own = S[k].tocoo(), np.arange(n)
        # Each term has a row, a column, a coefficient, and a place in the vector that `solver` builds.
        rows, columns = np.r_[own, i, i, i[onward.row]], np.r_[own, k, k, onward.col]
        values = np.r_[np.ones(n), entries, entries, entries[onward.row] * onward.data]
        places = np.r_[own, n + i, n + k, 2 * n + k[onward.row]]
        kept = rows <= columns if symmetric else slice(None)
        keys, slots = np.unique((columns * n + rows)[kept], return_inverse=True)
        self.assembly = sp.csr_array((values[kept], (slots, places[kept])), (len(keys), 3 * n))
        self.matrix = sp.csc_array((np.ones(len(keys)), (keys % n, keys // n)), (n, n))
        self.analysed: Any = None

    def solver(self, gamma: float, c: float, E: np.ndarray) -> factors.Solver:
        self.matrix.data[:] = self.assembly @ np.concatenate(
            [1 + gamma * (1 - E), gamma * c * (E - 0.5), -gamma * c * c * E]
        )
        if not self.symmetric:
            return factors.lu(self.matrix, 0.0, Budget())
        import qdldl

        try:
            if self.analysed is None:
                self.analysed = qdldl.Solver(self.matrix, upper=True)
            else:
                self.analysed.update(self.matrix, upper=True)
        except (RuntimeError, ValueError) as error:
            raise factors.Breakdown from error
        return self.analysed.solve


class _Factors:
    """Factors made at one point, with Woodbury's formula for the coordinates that have changed sides since."""

    def __init__(self, field: "PiecewiseAffine", gamma: float, free: np.ndarray) -> None:
        self.S, self.gamma, self.step, self.c, self.free = field.S, gamma, field.step, field.c, free
        self.shrink = np.broadcast_to(field.shrink, len(free))
        self.solve = field.newton.solver(gamma, self.c, free * self.shrink)
        self.columns: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self.sides = free
        self.update: tuple[np.ndarray, ...] | None = None

    def suit(self, gamma: float, step: float, c: float, free: np.ndarray) -> bool:
        ratios = ((gamma / self.gamma, _STALE), (step / self.step, _STALE), (c / self.c, _STALE_PRODUCT))
        # About this many solves cost as much as new factors.
        affordable = len(free) ** 0.4
        return (
            all(1 / most <= ratio <= most for ratio, most in ratios)
            and max(len(self.columns), np.count_nonzero(free != self.free)) < affordable
        )

    def _column(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        if index not in self.columns:
            unit = np.zeros(len(self.free))
            unit[index] = 1
            solved = self.solve(unit - self.c * (self.S @ unit))
            self.columns[index] = solved, solved - self.c * (self.S @ solved)
        return self.columns[index]

    def __call__(self, right: np.ndarray, free: np.ndarray) -> np.ndarray:
        if (free != self.sides).any():
            changed, self.sides, self.update = np.flatnonzero(free != self.free), free, None
            if len(changed):
                solved, forward = zip(*map(self._column, changed.tolist()), strict=True)
                jumps = self.gamma * np.where(free[changed], 1, -1) * self.shrink[changed]
                small = np.diag(1 / jumps) - np.array([each[changed] for each in forward]).T
                self.update = changed, np.linalg.inv(small), np.array(solved)
        found = self.solve(right)
        if self.update is not None:
            changed, inverse, columns = self.update
            found += inverse @ (found - self.c * (self.S @ found))[changed] @ columns
        return found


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
        self.factors: _Factors | None = None
        self.evaluations = 0

    @functools.cached_property
    def newton(self) -> _Newton:
        return _Newton(self.S, self.symmetric)

    def tune(self, step: float, c: float) -> None:
        """Set λ and λβ."""
        self.step, self.c, self.shrink = step, c, 1 / (1 + step * self.curvature)

    def forward(self, v: np.ndarray) -> np.ndarray:
        return v - self.c * (self.S @ v)

    def move(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y − x, and which coordinates of y are off their bounds."""
        self.evaluations += 1
        shift = (
            self.c * (self.S @ x + self.q) + self.step * (self.curvature * x + self.offset)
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
            if (free == before).all():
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
            if self.symmetric and gamma < _ITERATIVE_SHARE * len(right):
                found = self._conjugate_gradients(gamma, free * self.shrink, right, weights)
                if found is not None:
                    return found, 0.0
            self.factors = _Factors(self, gamma, free)
        kept = self.factors
        ratio = gamma / kept.gamma
        # Stiff components scale with γ and the others do not, so the step is set between the two.
        rate = abs(ratio - 1) / (ratio + 1) + abs(self.step / kept.step - 1) + 10 * abs(self.c / kept.c - 1)
        return kept(right, free) * (2 / (1 + ratio)), rate

    def _conjugate_gradients(
        self, gamma: float, E: np.ndarray, right: np.ndarray, weights: np.ndarray
    ) -> np.ndarray | None:
        """The matrix is at least I, so the residual bounds the error."""
        found, residual, direction, square = np.zeros(len(right)), right, right, right @ right
        for _ in range(int(10 + 10 * np.sqrt(gamma))):
            if size(residual * weights) < CLOSE:
                return found
            self.evaluations += 1
            image = direction + gamma * self.forward(direction - E * self.forward(direction))
            length = square / (direction @ image)
            found, residual = found + length * direction, residual - length * image
            square, before = residual @ residual, square
            direction = residual + square / before * direction
        return None
