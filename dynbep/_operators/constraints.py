"""The normal form of a set: bounds, linear rows, and pieces known by their projection."""

from typing import Any

import equinox as eqx
import numpy as np
import scipy.sparse

from .._base.arrays import Array, Scalar, namespace
from .._base.records import Record
from .._linalg import host_matrices, spectra
from .._linalg.linear import LinearMap
from .protocols import Domain


class Rows(Record):
    """matrix·x[index] ≤ bound, or = bound."""

    matrix: LinearMap
    bound: Array
    equality: bool = eqx.field(static=True)
    index: Array | None = None

    def host(self, n: int) -> tuple[Any, np.ndarray]:
        """The rows over all n coordinates, sparse, and their bounds."""
        matrix: Any = self.matrix.host()
        rows, columns, values = host_matrices.entries(
            matrix if scipy.sparse.issparse(matrix) else spectra.to_dense(matrix)
        )
        count = self.matrix.shape[0]
        columns = columns if self.index is None else np.asarray(self.index)[columns]
        full = host_matrices.from_entries(rows, columns, values, (count, n))
        return full, np.broadcast_to(self.bound, count)


class Curved(Record):
    """x[index] lies in `region`, which has a projection of its own."""

    region: Domain
    index: Array | None = None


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
