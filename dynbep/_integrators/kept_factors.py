"""Factors of Newton's matrix for a `PiecewiseAffine` field, which serve over many steps and kinks."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._numerics import factors
from .._numerics.budget import Budget

# Factors are kept while the step and λ are within this ratio of theirs, and λβ within the second.
_STALE, _STALE_PRODUCT = 1.6, 1.02


class Newton:
    """I − γ·Jacobian = I + γ(I − E) + γc(ES + SE − S) − γc²·SES, on a pattern that is analysed once."""

    def __init__(self, S: sp.csr_array, symmetric: bool, fills: bool) -> None:
        n, self.symmetric, self.fills = S.shape[0], symmetric, fills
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
            return factors.lu(self.matrix.toarray() if self.fills else self.matrix, 0.0, Budget())
        import qdldl

        try:
            if self.analysed is None:
                self.analysed = qdldl.Solver(self.matrix, upper=True)
            else:
                self.analysed.update(self.matrix, upper=True)
        except (RuntimeError, ValueError) as error:
            raise factors.Breakdown from error
        return self.analysed.solve


class KeptFactors:
    """Factors made at one point, with Woodbury's formula for the coordinates that have changed sides since."""

    def __init__(self, field: Any, gamma: float, free: np.ndarray) -> None:
        self.times_S, self.gamma, self.step, self.c, self.free = (
            field.times_S,
            gamma,
            field.step,
            field.c,
            free,
        )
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
            solved = self.solve(unit - self.c * self.times_S(unit))
            self.columns[index] = solved, solved - self.c * self.times_S(solved)
        return self.columns[index]

    def __call__(self, right: np.ndarray, free: np.ndarray) -> np.ndarray:
        if free.tobytes() != self.sides.tobytes():
            changed, self.sides, self.update = np.flatnonzero(free != self.free), free, None
            if len(changed):
                solved, forward = zip(*map(self._column, changed.tolist()), strict=True)
                jumps = self.gamma * np.where(free[changed], 1, -1) * self.shrink[changed]
                small = np.diag(1 / jumps) - np.array([each[changed] for each in forward]).T
                self.update = changed, np.linalg.inv(small), np.array(solved)
        found = self.solve(right)
        if self.update is not None:
            changed, inverse, columns = self.update
            found += inverse @ (found - self.c * self.times_S(found))[changed] @ columns
        return found
