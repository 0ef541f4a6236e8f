"""A singular affine level, written so that its rounding errors stay in its range.

Mx + q is a difference of large terms, whose rounding points anywhere. Along the null space nothing damps it, and a
huge penalty makes a force of it. With an orthonormal basis U of the range, U(UᵀMx + Uᵀq) has no such part.
"""

import equinox as eqx
import numpy as np

from .._base.arrays import DENSE_LIMIT, EPS, Array, Scalar, remember
from .._linalg import spectra
from .._linalg.host_matrices import HostMap, to_dense
from .._linalg.linear import Gram, LinearMap
from .parts import Parts
from .traits import HasParts

# The rank is clear if no singular value lies between rounding and this share of the largest.
_CLEARLY_NONZERO = 1e-8
# A part of q outside the range that is below this share of q is the rounding of its making.
_ROUNDED_CONSTANT = 1e-13
# Rows that differ in size by more than this are in mixed units, where a tiny singular value may be real.
_MIXED_UNITS = 1e4


class _InRange(LinearMap):
    basis: Array
    factor: Array
    target: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.basis), len(self.basis)

    def mv(self, x: Array) -> Array:
        return self.basis @ (self.factor @ x)

    def rmv(self, y: Array) -> Array:
        return (y @ self.basis) @ self.factor

    def apply(self, x: Array) -> Array:
        return self.basis @ (self.factor @ x - self.target)

    def host(self) -> HostMap:
        return np.asarray(self.basis @ self.factor)


class OnRange(eqx.Module):
    """The decomposition of a matrix within its range."""

    basis: Array
    within: spectra.Decomposition

    def solve(self, shift: Scalar, weight: Scalar, right: Array, in_range: Array) -> Array:
        """The z with (shift·I + weight·M) z = right + in_range."""
        reduced = right @ self.basis
        inside = self.within.solve(shift, weight, reduced + in_range @ self.basis)
        return right / shift + self.basis @ (inside - reduced / shift)


def range_form(owner: HasParts, n: int) -> Parts | None:
    """None unless the level is affine and small enough to be dense, with a matrix that is clearly singular."""

    def compute() -> Parts | None:
        parts = owner._parts()
        if not (parts.linear and parts.affine and parts.diagonal is None) or n > DENSE_LIMIT:
            return None
        matrix = to_dense(parts.host_matrix(n))
        basis = _basis_of_range(matrix)
        if basis is None:
            return None
        is_symmetric = np.array_equal(matrix, matrix.T)
        decomposed = 1.0, OnRange(basis, spectra.Decomposition.of(basis.T @ matrix @ basis, is_symmetric))
        if parts.offset is None and all(isinstance(term, Gram) for _, term in parts.linear):
            return parts.replace(decomposed=decomposed)  # its products are of that form already
        constant = parts.host_constant(n)
        outside = constant - basis @ (constant @ basis)
        is_real = np.linalg.norm(outside) > _ROUNDED_CONSTANT * np.linalg.norm(constant)
        term = _InRange(basis=basis, factor=basis.T @ matrix, target=-constant @ basis)
        return Parts(offset=outside if is_real else None, linear=((1.0, term),), decomposed=decomposed)

    return remember(owner, ("range form", n), compute)


def _basis_of_range(matrix: np.ndarray) -> np.ndarray | None:
    """That of a monotone matrix is also the range of its transpose."""
    sizes = np.linalg.norm(matrix, axis=1)
    if not sizes.any() or sizes.max() > _MIXED_UNITS * sizes[sizes > 0].min():
        return None
    left, singular, _ = np.linalg.svd(matrix)
    rank = int((singular > _CLEARLY_NONZERO * singular[0]).sum())
    basis = left[:, :rank]
    rounding = 10 * len(matrix) * EPS * singular[0]
    if rank == len(matrix) or np.abs(matrix - basis @ (basis.T @ matrix @ basis) @ basis.T).max() > rounding:
        return None
    return basis
