"""The normal form of an operator, which is all that the inner solvers know of a bifunction."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial

from .._base.arrays import Array, Scalar, norm, remember
from .._base.records import Record
from .._linalg import spectra
from .._linalg.host_matrices import HostMap, to_dense
from .._linalg.linear import Diagonal, Gram, LinearMap, Symmetrized
from .._linalg.measuring import measured
from .traits import Composite

T = TypeVar("T")


def host_of(matrix: LinearMap) -> HostMap:
    """`matrix.host()`. A sparse one is kept, since it is slow to build and does not refer back to its owner."""

    def sparse() -> HostMap:
        return found if scipy.sparse.issparse(found := matrix.host()) else None

    kept = remember(matrix, "sparse", sparse)
    return matrix.host() if kept is None else kept


class Nonlinear(Record):
    """A single-valued term. `function` is a pytree, so its data stays data."""

    function: Callable[[Array], Array]
    lipschitz: Scalar | None = None


class Term(Record):
    """h(C·x), for a function h that is known by its proximal map."""

    function: Composite

    @property
    def smooth(self) -> bool:
        return self.function._slope is not None

    @property
    def coordinatewise(self) -> bool:
        """Whether its prox acts on each coordinate of x alone, and so commutes with clipping to a box."""
        return self.function._separable and self.function._matrix is None

    def size(self, n: int) -> int:
        return n if self.function._matrix is None else self.function._matrix.shape[0]

    def image(self, x: Array) -> Array:
        return x if self.function._matrix is None else self.function._matrix.mv(x)

    def pull_back(self, y: Array) -> Array:
        return y if self.function._matrix is None else self.function._matrix.rmv(y)

    def gradient(self, x: Array) -> Array:
        """One subgradient."""
        return self.pull_back(self.function._outer_gradient(self.image(x)))


def _merged(terms: tuple[tuple[Scalar, Term], ...]) -> tuple[tuple[Scalar, Term], ...]:
    """Two terms that make one of the same kind keep their closed form."""
    kept: list[tuple[Scalar, Term]] = []
    for weight, term in terms:
        for position, (own_weight, own) in enumerate(kept):
            if (both := own.function._plus(own_weight, term.function, weight)) is not None:
                kept[position] = both[0], Term(both[1])
                break
        else:
            kept.append((weight, term))
    return tuple(kept)


def _add(first: Scalar | None, second: Scalar | None) -> Scalar | None:
    return second if first is None else first if second is None else first + second


class Parts(Record):
    """x ↦ diagonal·x + offset + Σ w·linear(x) + Σ w·nonlinear(x) + Σ w·∂term(x).

    An absent part is None or empty, never a zero, so that the route to a resolvent depends on types
    and shapes alone and new numbers never recompile.
    """

    diagonal: Scalar | None = None
    offset: Scalar | None = None
    linear: tuple[tuple[Scalar, LinearMap], ...] = ()
    nonlinear: tuple[tuple[Scalar, Nonlinear], ...] = ()
    terms: tuple[tuple[Scalar, Term], ...] = ()
    # The sum of `linear`, as a multiple of a decomposition made on the host, or of a bound on its norm.
    decomposed: tuple[Scalar, Any] | None = None

    @classmethod
    def of_matrix(cls, matrix: LinearMap | Scalar, *, symmetrized: bool = False) -> "Parts":
        """The operator M, or M + Mᵀ."""
        if isinstance(matrix, LinearMap) and not isinstance(matrix, Diagonal):
            return cls(linear=((1.0, Symmetrized(matrix) if symmetrized else matrix),))
        diagonal = matrix.entries if isinstance(matrix, Diagonal) else matrix
        return cls(diagonal=2 * diagonal if symmetrized else diagonal)

    @classmethod
    def of_function(
        cls, method: Callable[..., Array], *bound: object, lipschitz: Array | None = None
    ) -> "Parts":
        """The operator x ↦ method(*bound, x)."""
        return cls(nonlinear=((1.0, Nonlinear(Partial(method, *bound), lipschitz)),))

    def __add__(self, other: "Parts") -> "Parts":
        return Parts(
            diagonal=_add(self.diagonal, other.diagonal),
            offset=_add(self.offset, other.offset),
            linear=self.linear + other.linear,
            nonlinear=self.nonlinear + other.nonlinear,
            terms=_merged(self.terms + other.terms),
            # One matrix's decomposition says nothing of a sum of two.
            decomposed=None if self.linear and other.linear else self.decomposed or other.decomposed,
        )

    def scaled(self, factor: Scalar) -> "Parts":
        def array(value: Scalar | None) -> Scalar | None:
            return None if value is None else factor * value

        def terms(pairs: tuple[tuple[Scalar, T], ...]) -> tuple[tuple[Scalar, T], ...]:
            return tuple((factor * weight, term) for weight, term in pairs)

        return Parts(
            diagonal=array(self.diagonal),
            offset=array(self.offset),
            linear=terms(self.linear),
            nonlinear=terms(self.nonlinear),
            terms=terms(self.terms),
            decomposed=self.decomposed and terms((self.decomposed,))[0],
        )

    def replace(self, **changes: Any) -> "Parts":
        return dataclasses.replace(self, **changes)

    @property
    def kinks(self) -> tuple[tuple[Scalar, Term], ...]:
        return tuple(pair for pair in self.terms if not pair[1].smooth)

    @property
    def floor(self) -> float | None:
        """The bound below which some term is infinite, if there is one."""
        return next(
            (term.function._floor for _, term in self.terms if term.function._floor is not None), None
        )

    @property
    def smooth(self) -> bool:
        """Whether the operator is single-valued and defined everywhere."""
        return all(term.smooth for _, term in self.terms)

    @property
    def affine(self) -> bool:
        return not (self.nonlinear or self.terms)

    @property
    def isotropic(self) -> bool:
        return self.diagonal is None or np.ndim(self.diagonal) == 0

    def linear_part(self, x: Array) -> Array:
        total = jnp.zeros(len(x)) if self.diagonal is None else self.diagonal * x
        return sum((weight * term.mv(x) for weight, term in self.linear), total)

    def forward(self, x: Array) -> Array:
        """The affine and nonlinear parts at `x`: what an inner solver evaluates and does not invert."""
        total = jnp.zeros(len(x)) if self.diagonal is None else self.diagonal * x
        total = sum((weight * term.apply(x) for weight, term in self.linear), total)
        total = sum((weight * term.function(x) for weight, term in self.nonlinear), total)
        return total if self.offset is None else total + self.offset

    def cancelled(self, x: Array) -> Scalar:
        """The size of what cancels inside M + Mᵀ at `x`. For a rotation, its rounding errors are all that is left."""
        halves = ((weight, term.half) for weight, term in self.linear if isinstance(term, Symmetrized))
        return sum(jnp.abs(weight) * norm(half.mv(x)) for weight, half in halves)

    def single_valued(self, x: Array) -> Array:
        squares = (weight * term.gradient(x) for weight, term in self.terms if term.smooth)
        return sum(squares, self.forward(x))

    def __call__(self, x: Array) -> Array:
        """One element of the operator at `x`."""
        return sum((weight * term.gradient(x) for weight, term in self.terms), self.forward(x))

    def host_matrix(self, n: int) -> HostMap:
        """The affine part's matrix, as `LinearMap.host` gives it."""
        matrices = [float(weight) * term.host() for weight, term in self.linear]
        if self.diagonal is not None or not matrices:
            diagonal = np.broadcast_to(0.0 if self.diagonal is None else self.diagonal, n)
            matrices.append(scipy.sparse.diags_array(diagonal, format="csr"))
        return spectra.add_up(matrices)

    @property
    def matrices(self) -> "Parts":
        """The linear part alone. It may be plain where the rest is traced."""
        return Parts(diagonal=self.diagonal, linear=self.linear)

    def dense_matrix(self, n: int) -> Array:
        """The same written out: by NumPy, unless it is traced."""

        def traced() -> Array:
            return jax.vmap(self.linear_part, out_axes=1)(jnp.eye(n))

        return measured(self.matrices, on_host=lambda: to_dense(self.host_matrix(n)), traced=traced)

    def host_constant(self, n: int) -> np.ndarray:
        """The affine part's value at the origin."""
        total = np.zeros(n) if self.offset is None else np.zeros(n) + np.asarray(self.offset)
        for weight, term in self.linear:
            if isinstance(term, Gram):
                target = np.broadcast_to(term.target, term.factor.shape[0])
                total -= float(weight) * (target @ host_of(term.factor))
        return total
