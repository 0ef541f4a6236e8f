"""The normal form of a set: bounds, linear rows, and pieces known by their projection."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._numerics import spectra
from .._numerics.arrays import Array, namespace
from .._numerics.linear import LinearMap


class Rows(eqx.Module):
    """matrix·x[index] ≤ bound, or = bound."""

    matrix: LinearMap
    bound: Array
    equality: bool = eqx.field(static=True)
    index: Array = None

    def host(self, n: int) -> tuple[Any, np.ndarray]:
        """The rows over all n coordinates, sparse, and their bounds."""
        matrix: Any = self.matrix.host()
        entries = scipy.sparse.coo_array(
            matrix if scipy.sparse.issparse(matrix) else spectra.to_dense(matrix)
        )
        columns = entries.col if self.index is None else np.asarray(self.index)[entries.col]
        count = self.matrix.shape[0]
        full = scipy.sparse.csr_array((entries.data, (entries.row, columns)), shape=(count, n))
        return full, np.broadcast_to(self.bound, count)


class Curved(eqx.Module):
    """x[index] lies in `region`, which has a projection of its own."""

    region: Any
    index: Array = None


class Constraints(eqx.Module):
    lower: Array = -np.inf
    upper: Array = np.inf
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

    def placed(self, index: Array, n: int) -> "Constraints":
        """The same constraints, on the coordinates `index` of a space of dimension n."""

        def bound(values: Array, elsewhere: float) -> Array:
            if namespace(values, index) is jnp:
                return jnp.full(n, elsewhere).at[index].set(values)
            full = np.full(n, elsewhere)
            full[index] = values
            return full

        def within(inner: Array) -> Array:
            return index if inner is None else namespace(index, inner).asarray(index)[inner]

        return Constraints(
            bound(self.lower, -np.inf),
            bound(self.upper, np.inf),
            tuple(Rows(each.matrix, each.bound, each.equality, within(each.index)) for each in self.rows),
            tuple(Curved(each.region, within(each.index)) for each in self.curved),
        )
