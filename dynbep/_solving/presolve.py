"""Equations in one unknown, such as a simplex of one route, as fixed coordinates.

Each column of a user's Jacobian costs a product with it, and a fixed coordinate needs none.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._operators.constraints import Constraints


class FixingRows(NamedTuple):
    # Each row's place in the normal form, and its one entry.
    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, domain: Constraints, n: int) -> "FixingRows | None":
        """A row that shares its force with a bound or with another such row stays, since its price is not unique."""
        matrix, limits, is_equation = domain.host_rows(n)
        matrix = sp.csr_array(matrix, copy=True)
        matrix.eliminate_zeros()
        rows = np.flatnonzero(is_equation & (np.diff(matrix.indptr) == 1))
        columns = matrix.indices[matrix.indptr[rows]]
        entries = matrix.data[matrix.indptr[rows]]
        values = limits[rows] / entries
        lower, upper = (np.broadcast_to(each, n)[columns] for each in (domain.lower, domain.upper))
        is_only_row = np.bincount(columns, minlength=n)[columns] == 1
        kept = (lower < values) & (values < upper) & is_only_row
        if not kept.any():
            return None
        return cls(rows=rows[kept], columns=columns[kept], entries=entries[kept], values=values[kept])

    def bounds(self, lower: np.ndarray, upper: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
        both = np.array([np.broadcast_to(lower, n), np.broadcast_to(upper, n)], float)
        both[:, self.columns] = self.values
        return both[0], both[1]
