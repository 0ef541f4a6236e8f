"""CVXPY states a bound as a row with one entry. As a bound it needs no multiplier, and is solved far faster."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


class Inequalities(NamedTuple):
    """Fx ≤ g as the rows that remain, and the bounds that the others give."""

    remains: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    # By column, the row that gives its bound, or −1.
    lower_row: np.ndarray
    upper_row: np.ndarray

    @classmethod
    def of(cls, matrix: sp.csr_array, limits: np.ndarray) -> "Inequalities":
        """Only entries of ±1 are taken, since a division would round the bound."""
        rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
        columns = matrix.indices[matrix.indptr[rows]]
        entries = matrix.data[matrix.indptr[rows]]
        n = matrix.shape[1]
        upper, upper_row = _tightest(n, columns[entries == 1], rows[entries == 1], limits)
        negated, lower_row = _tightest(n, columns[entries == -1], rows[entries == -1], limits)
        # Bounds may cross by rounding alone, which rows are allowed to do.
        crossed = -negated > upper
        remains = np.ones(len(limits), bool)
        remains[rows[(abs(entries) == 1) & ~crossed[columns]]] = False
        return cls(
            remains=remains,
            lower=np.where(crossed, -np.inf, -negated),
            upper=np.where(crossed, np.inf, upper),
            lower_row=np.where(crossed, -1, lower_row),
            upper_row=np.where(crossed, -1, upper_row),
        )

    def prices(self, of_remaining: np.ndarray, reduced_costs: np.ndarray) -> np.ndarray:
        """The multipliers of all rows. A reduced cost is what the column's bound holds back."""
        prices = np.zeros(len(self.remains))
        prices[self.remains] = of_remaining
        for rows, force in ((self.lower_row, reduced_costs), (self.upper_row, -reduced_costs)):
            prices[rows[rows >= 0]] = np.maximum(force[rows >= 0], 0.0)
        return prices


def _tightest(
    n: int, columns: np.ndarray, rows: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each column, the least limit of its rows, and that row."""
    order = np.argsort(limits[rows])
    bounded, first = np.unique(columns[order], return_index=True)
    least = np.full(n, np.inf)
    row = np.full(n, -1)
    row[bounded] = rows[order][first]
    least[bounded] = limits[row[bounded]]
    return least, row
