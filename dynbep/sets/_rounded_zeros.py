"""Right sides such as 0.1 + 0.2 − 0.3, which are 0 but for rounding. Taken at their word, they can empty a polyhedron.

Rows and columns are put in even units after Curtis and Reid, "On the automatic scaling of matrices for Gaussian
elimination", whose result does not depend on the units that the data came in.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from .._linalg.host_matrices import components
from .._operators.constraints import Constraints, Rows

# A side is rounding if it is below the first share of a size that x is forced to have, and below the second in even
# units. So one that is small only by the units of its row or of its unknowns stays.
_NEGLIGIBLE = 1e-13
_IN_EVEN_UNITS = 1e-9


def _even_units(matrix: sp.coo_array) -> tuple[np.ndarray, np.ndarray]:
    """For each row and then each column: the logarithm of its unit, and a label for its connected part."""
    entries = np.arange(matrix.nnz)
    ends = np.r_[matrix.row, matrix.shape[0] + matrix.col]
    signs = np.repeat([1.0, -1.0], matrix.nnz)
    incidence = sp.csr_array((signs, (np.r_[entries, entries], ends)), (matrix.nnz, sum(matrix.shape)))
    units = lsqr(incidence, np.log(np.abs(matrix.data)), atol=1e-4, btol=1e-4)[0]
    return units, components(matrix.row, matrix.shape[0] + matrix.col, len(units))[1]


def without_rounding(constraints: Constraints, n: int) -> tuple[Rows, ...]:
    """The rows, with 0 for each such side."""
    blocks = constraints.rows
    sides = [np.broadcast_to(rows.bound, rows.matrix.shape[0]) for rows in blocks]
    # A loose row or bound says nothing of the size of x. One that the origin violates does.
    by_rows = [
        np.abs(own) if rows.equality else -np.minimum(own, 0) for rows, own in zip(blocks, sides, strict=True)
    ]
    forced = np.concatenate([*by_rows, np.abs(np.clip(0.0, *constraints.box(n)))])
    sizes = np.abs(np.concatenate([*sides, np.zeros(n)]))
    if not ((sizes > 0) & (sizes < _NEGLIGIBLE * forced.max())).any():
        return blocks
    units, parts = _even_units(sp.coo_array(constraints.host_rows(n).matrix))

    def is_below(share: float, scale: np.ndarray | float) -> np.ndarray:
        largest = np.zeros(len(parts))
        np.maximum.at(largest, parts, forced / scale)
        return sizes / scale < share * largest[parts]

    is_rounding = is_below(_NEGLIGIBLE, 1.0) & is_below(_IN_EVEN_UNITS, np.exp(units))
    masks = np.split(is_rounding, np.cumsum([len(own) for own in sides]))
    return tuple(
        Rows(rows.matrix, np.where(mask, 0.0, own), rows.equality, rows.index) if mask.any() else rows
        for rows, own, mask in zip(blocks, sides, masks, strict=False)
    )
