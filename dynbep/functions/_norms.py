"""Norms. The prox of each is x less a projection on the dual ball: Parikh and Boyd, "Proximal Algorithms"."""

import abc
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

from .._base.arguments import as_array, as_count, length_of, refused_if
from .._base.arrays import EPS, Array, ArrayLike, Scalar, divide, namespace
from .._linalg.given_matrices import MatrixLike, as_matrix, one_per_row
from .._linalg.grids import Differences
from .._linalg.linear import LinearMap
from .._linalg.spectral import of_singular_values
from .._operators import conic_forms as forms
from .._operators.parts import Term
from .._operators.separable import clip, kept_share
from .._operators.traits import DualForm
from ..sets._base import at_most, infinite_unless
from ._base import Proximable


class L1Norm(Proximable):
    """Σ wᵢ·|(matrix·x)ᵢ|.

    Parameters
    ----------
    weights : array_like
        The wᵢ, which are zero or positive.
    matrix : matrix, optional
        By default the identity.

    Raises
    ------
    ValueError
        If a weight is negative, or their number is not that of the matrix's rows.
    """

    weights: Array
    matrix: LinearMap | None
    _separable = True

    def __init__(self, weights: ArrayLike = 1.0, matrix: MatrixLike | None = None) -> None:
        self.matrix = None if matrix is None else as_matrix(matrix, "matrix")
        own = as_array(weights, "weights")
        if self.matrix is not None:
            one_per_row(own, "weights", self.matrix, "matrix")
        fault = "`weights` must be zero or positive"
        self.weights = refused_if(
            own < 0, own, fault, lambda: f", but holds {lax.stop_gradient(own).min():g}"
        )

    @property
    def dim(self) -> int | None:
        return super().dim or length_of(self.weights)

    @property
    def _matrix(self) -> LinearMap | None:
        return self.matrix

    @property
    def _jump(self) -> Scalar:
        return namespace(self.weights).max(self.weights)

    @property
    def _dual(self) -> DualForm:
        return DualForm(lower=-self.weights, upper=self.weights)

    def _outer(self, s: Array) -> Array:
        return jnp.sum(self.weights * jnp.abs(s))

    def _outer_prox(self, v: Array, weight: Scalar, mu: Scalar | None) -> Array:
        return v - clip(v, -weight * self.weights, weight * self.weights, mu)

    def _outer_gradient(self, s: Array) -> Array:
        return self.weights * jnp.sign(s)

    def _plus(self, weight: Scalar, other: object, other_weight: Scalar) -> tuple[Scalar, Proximable] | None:
        if type(other) is not L1Norm or self.matrix is not None or other.matrix is not None:
            return None
        return 1.0, L1Norm(weight * self.weights + other_weight * other.weights)

    def _rise(self, x: Array, y: Array) -> Array:
        image = Term(self).image
        return jnp.sum(self.weights * (jnp.abs(image(y)) - jnp.abs(image(x))))

    def _conjugate(self, p: Array) -> Scalar:
        if self.matrix is not None:
            return super()._conjugate(p)
        return infinite_unless(at_most(jnp.abs(p), self.weights), 0.0)


def _as_shape(shape: int | Sequence[int], name: str) -> tuple[int, ...]:
    return tuple(as_count(side, name) for side in np.ravel(shape))


def _lengths(squares: Scalar) -> Array:
    """Square roots whose slope at zero is zero, not NaN."""
    return jnp.where(squares == 0, 0.0, jnp.sqrt(jnp.where(squares == 0, 1.0, squares)))


class _Grouped(Proximable):
    """The sum of the 2-norms of disjoint groups of entries."""

    _jump = 1.0

    @abc.abstractmethod
    def _own_lengths(self, s: Array) -> Array:
        """For each entry, the length of its group. An entry in no group has infinite length."""

    def _outer(self, s: Array) -> Array:
        return jnp.sum(s * self._outer_gradient(s))

    def _outer_prox(self, v: Array, weight: Scalar, mu: Scalar | None) -> Array:
        lengths = self._own_lengths(v)
        free = jnp.isinf(lengths)
        return jnp.where(free, v, v - v * kept_share(jnp.where(free, 1.0, lengths), weight, mu))

    def _outer_gradient(self, s: Array) -> Array:
        return divide(s, self._own_lengths(s))


class TotalVariation(_Grouped):
    """The sum of the sizes of an image's forward differences, with none across the edge.

    Parameters
    ----------
    shape : int or tuple of int
        Of the signal or image, which x holds flattened by rows.
    isotropic : bool
        Whether a pixel's differences count by their 2-norm. Otherwise they count by their 1-norm.
    """

    differences: Differences
    isotropic: bool = eqx.field(static=True)

    def __init__(self, shape: int | Sequence[int], isotropic: bool = True) -> None:
        self.differences = Differences(_as_shape(shape, "shape"))
        self.isotropic = bool(isotropic)

    def _arguments(self) -> dict[str, object]:
        return {"shape": self.differences.grid}

    @property
    def _matrix(self) -> LinearMap:
        return self.differences

    @property
    def _separable(self) -> bool:
        return not self.isotropic or sum(side > 1 for side in self.differences.grid) < 2

    @property
    def _dual(self) -> DualForm | None:
        return DualForm(lower=-1.0, upper=1.0) if self._separable else None

    def _groups(self, count: int) -> np.ndarray:
        return np.arange(count) % self.differences.shape[1]

    def _conic_form(self, count: int) -> forms.ConicForm:
        return forms.norms(self._groups(count))

    def _own_lengths(self, s: Array) -> Array:
        if self._separable:
            return jnp.abs(s)
        layers = jnp.reshape(s, (len(self.differences.grid), -1))
        return jnp.tile(_lengths(sum(layer**2 for layer in layers)), len(layers))


def _are_indices(values: np.ndarray) -> bool:
    if not len(values) or values.dtype.kind not in "iuf":
        return False
    return bool(((values >= 0) & (values % 1 == 0)).all())


class GroupNorm(_Grouped):
    """The sum of the 2-norms of groups of coordinates.

    Parameters
    ----------
    groups : sequence
        Each group's indices, which start at 0, or else one group label for each coordinate. A coordinate
        may be in no group. Groups may overlap, and x then ends with the largest index.
    """

    # The entries of s that are in a group, and the group of each.
    members: Array
    group: Array
    # Where groups overlap, s has a copy of a coordinate for each of its groups. Otherwise s is x.
    copies: LinearMap | None
    # The least number of entries that s may have.
    reach: int = eqx.field(static=True)
    labelled: bool = eqx.field(static=True)

    def __init__(self, groups: Iterable[Any]) -> None:
        groups = list(groups)
        self.labelled = all(np.ndim(each) == 0 for each in groups)
        if self.labelled:
            members = np.arange(len(groups))
            self.group = np.unique(groups, return_inverse=True)[1]
        else:
            members = np.concatenate([np.ravel(each) for each in groups])
            self.group = np.repeat(np.arange(len(groups)), [np.size(each) for each in groups])
        if not _are_indices(members):
            raise ValueError("`groups` must hold indices from 0 on, as in [[0, 1], [2, 3, 4]].")
        members = members.astype(int)
        count = len(members)
        self.members = members
        self.copies = None
        self.reach = int(members.max()) + 1
        if len(np.unique(members)) < count:
            self.copies = as_matrix(
                scipy.sparse.csr_array((np.ones(count), (np.arange(count), members))), "groups"
            )
            self.members = np.arange(count)
            self.reach = count

    def _arguments(self) -> dict[str, object]:
        if self.labelled:
            return {"groups": self.group}
        return {"groups": np.split(np.asarray(self.members), np.flatnonzero(np.diff(self.group)) + 1)}

    @property
    def dim(self) -> int | None:
        return self.reach if self.labelled else super().dim

    @property
    def _matrix(self) -> LinearMap | None:
        return self.copies

    def _groups(self, count: int) -> np.ndarray:
        # An entry in no group gets a label of its own, above all the others.
        groups = len(self.group) + np.arange(count)
        self._require_reach(count)
        groups[np.asarray(self.members)] = self.group
        return groups

    def _conic_form(self, count: int) -> forms.ConicForm:
        groups = self._groups(count)
        return forms.norms(np.where(groups < len(self.group), groups, -1))

    def _require_reach(self, count: int) -> None:
        if count < self.reach:
            raise ValueError(
                f"`groups` names the index {self.reach - 1}, but x has {count} coordinates, counted from 0."
            )

    def _own_lengths(self, s: Array) -> Array:
        self._require_reach(len(s))
        squares = jax.ops.segment_sum(jnp.asarray(s)[self.members] ** 2, self.group, len(self.group))
        return jnp.full(len(s), jnp.inf).at[self.members].set(_lengths(squares)[self.group])

    def _conjugate(self, p: Array) -> Scalar:
        if self.copies is not None:
            return super()._conjugate(p)
        lengths = self._own_lengths(p)
        return infinite_unless(at_most(jnp.where(jnp.isinf(lengths) & (p == 0), 0.0, lengths), 1.0), 0.0)


class NuclearNorm(Proximable):
    """The sum of the singular values of a matrix.

    Parameters
    ----------
    shape : tuple of int
        The rows and columns of the matrix, which x holds flattened by rows.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    _jump = 1.0

    def __init__(self, shape: int | Sequence[int]) -> None:
        self.shape = _as_shape(shape, "shape")
        if len(self.shape) != 2:
            raise ValueError(f"`shape` must be the rows and columns of a matrix, but is {self.shape}.")

    @property
    def dim(self) -> int | None:
        return self.shape[0] * self.shape[1]

    def _conic_form(self, count: int) -> forms.ConicForm:
        return forms.nuclear_norm(*self.shape)

    def _singular_values(self, s: Array) -> Array:
        return jnp.linalg.svd(jnp.reshape(s, self.shape), compute_uv=False)

    def _outer(self, s: Array) -> Array:
        return self._singular_values(s).sum()

    def _outer_prox(self, v: Array, weight: Scalar, mu: Scalar | None) -> Array:
        parameters = jnp.asarray(weight, float), jnp.asarray(0.0 if mu is None else mu, float)
        return of_singular_values(_shrunk, jnp.reshape(v, self.shape), *parameters).ravel()

    def _outer_gradient(self, s: Array) -> Array:
        left, values, right = jnp.linalg.svd(jnp.reshape(s, self.shape), full_matrices=False)
        is_nonzero = values > max(self.shape) * EPS * values[0]
        return ((left * is_nonzero[None]) @ right).ravel()

    def _conjugate(self, p: Array) -> Scalar:
        return infinite_unless(at_most(self._singular_values(p)[0], 1.0), 0.0)


def _shrunk(values: Array, weight: Array, mu: Array) -> Array:
    return values - clip(values, -weight, weight, mu)
