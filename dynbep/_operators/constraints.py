"""The normal form of a set: bounds, linear rows, and pieces known by their projection."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._base.arrays import Array, Scalar, namespace
from .._base.records import Record
from .._linalg.host_matrices import entries, from_entries, scaled, to_dense, with_values
from .._linalg.linear import LinearMap
from .traits import Domain


class Rows(Record):
    """matrix·x[index] ≤ bound, or = bound."""

    matrix: LinearMap
    bound: Array
    equality: bool = eqx.field(static=True)
    index: Array | None = None

    def host(self, n: int) -> tuple[sp.csr_array, np.ndarray]:
        """The rows over all n coordinates, and their bounds."""
        matrix = self.matrix.host()
        rows, columns, values = entries(to_dense(matrix) if isinstance(matrix, LinearOperator) else matrix)
        count = self.matrix.shape[0]
        columns = columns if self.index is None else np.asarray(self.index)[columns]
        return from_entries(rows, columns, values, (count, n)), np.broadcast_to(self.bound, count)


class Curved(Record):
    """x[index] lies in `region`, which has a projection of its own."""

    region: Domain
    index: Array | None = None


class HostRows(NamedTuple):
    """All of a domain's rows, in order: matrix·x ≤ bounds, or = bounds."""

    matrix: sp.csr_array
    bounds: np.ndarray
    is_equation: np.ndarray

    @property
    def norms(self) -> np.ndarray:
        return np.sqrt(with_values(self.matrix, np.square) @ np.ones(self.matrix.shape[1]))


class Constraints(Record):
    lower: Scalar = -np.inf
    upper: Scalar = np.inf
    rows: tuple[Rows, ...] = ()
    curved: tuple[Curved, ...] = ()

    def __and__(self, other: "Constraints") -> "Constraints":
        xp = namespace(self.lower, self.upper, other.lower, other.upper)
        return Constraints(
            xp.maximum(self.lower, other.lower),
            xp.minimum(self.upper, other.upper),
            self.rows + other.rows,
            self.curved + other.curved,
        )

    def box(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        return np.broadcast_to(self.lower, n), np.broadcast_to(self.upper, n)

    def host_rows(self, n: int) -> HostRows:
        blocks = [rows.host(n) for rows in self.rows] or [(sp.csr_array((0, n)), np.zeros(0))]
        matrices, bounds = zip(*blocks, strict=True)
        return HostRows(
            matrix=matrices[0] if len(blocks) == 1 else sp.vstack(matrices, format="csr"),
            bounds=np.concatenate(bounds),
            is_equation=np.repeat([rows.equality for rows in self.rows] or False, list(map(len, bounds))),
        )

    def unit_rows(self, n: int) -> HostRows:
        """The rows and then the finite bounds of the box, each of length 1 unless it is 0."""
        own = self.host_rows(n)
        norms = np.where(own.norms > 0, own.norms, 1.0)
        lower, upper = self.box(n)
        sides = np.r_[-lower, upper]
        (finite,) = np.nonzero(np.isfinite(sides))
        box = from_entries(np.arange(len(finite)), finite % n, np.where(finite < n, -1, 1), (len(finite), n))
        return HostRows(
            matrix=sp.vstack([scaled(own.matrix, 1 / norms, np.ones(n)), box], format="csr"),
            bounds=np.r_[own.bounds / norms, sides[finite]],
            is_equation=np.r_[own.is_equation, np.zeros(len(finite), bool)],
        )

    @classmethod
    def of_blocks(cls, blocks: list[tuple[Array, "Constraints"]]) -> "Constraints":
        """Each block's constraints on its own coordinates, which together are all."""
        indices = [index for index, _ in blocks]
        sides = [(each.lower, each.upper) for _, each in blocks]
        xp = namespace(*indices, *(bound for pair in sides for bound in pair))
        order = xp.argsort(xp.concatenate(indices))
        lower, upper = (
            xp.concatenate(
                [xp.broadcast_to(bound, len(index)) for index, bound in zip(indices, side, strict=True)]
            )[order]
            for side in zip(*sides, strict=True)
        )

        def within(index: Array, inner: Array | None) -> Array:
            return index if inner is None else namespace(index, inner).asarray(index)[inner]

        return cls(
            lower=lower,
            upper=upper,
            rows=tuple(
                Rows(rows.matrix, rows.bound, rows.equality, within(index, rows.index))
                for index, each in blocks
                for rows in each.rows
            ),
            curved=tuple(
                Curved(piece.region, within(index, piece.index))
                for index, each in blocks
                for piece in each.curved
            ),
        )
