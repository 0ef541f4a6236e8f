"""A problem as the verifier reads it: two levels and a polyhedron, with every matrix written out.

A level is Mx + q + N(x) + Σ Cᵀ∂h(Cx). A curved piece of the domain counts as a term h of the lower level.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from jax.tree_util import Partial

from .._inner.constraints import Curved
from .._inner.parts import Parts, host_of
from .._numerics.arrays import Array
from .._numerics.linear import Gram, LinearMap, Skew
from .._problems import scales
from .._problems.posed import Posed

Function = Callable[[np.ndarray], np.ndarray]

# An operator without entries is written out this many columns at a time.
_COLUMNS = 256
# A matrix with at most this share of nonzeros is kept sparse, unless it is small.
_SPARSE_SHARE = 0.1
_SMALL = 20_000


@dataclass(frozen=True, eq=False)
class Map:
    """A matrix that reads the coordinates `columns` of a point of this `width`. None is the identity."""

    matrix: Any
    columns: Any
    width: int

    @functools.cached_property
    def height(self) -> int:
        return len(self(np.zeros(self.width)))

    @functools.cached_property
    def sizes(self) -> "Map":
        """The same with absolute values, which gives the size of the terms in a product."""
        return self if self.matrix is None else Map(abs(self.matrix), self.columns, self.width)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return x[self.columns] if self.matrix is None else self.matrix @ x[self.columns]

    def transposed(self, y: np.ndarray) -> np.ndarray:
        found = np.zeros(self.width)
        found[self.columns] = y if self.matrix is None else self._transpose @ y
        return found

    @functools.cached_property
    def _transpose(self) -> Any:
        return self.matrix.T


@dataclass(frozen=True, eq=False)
class Term:
    """h(Cx). A smooth h has a `gradient`, and a set has no `value`."""

    image: Map
    prox: Callable[[np.ndarray, Any], np.ndarray]
    gradient: Function | None = None
    value: Callable[[np.ndarray], float] | None = None
    separable: bool = False
    strictly_convex: bool = False
    # The data that h subtracts from Cx, whose rounding counts too.
    shift: Any = 0.0
    # The usual size of a subgradient, where it is known.
    jump: float = 0.0


@dataclass(frozen=True, eq=False)
class Level:
    # Each matrix is square, on the coordinates that it reads.
    linear: list[Map]
    diagonal: np.ndarray
    offset: np.ndarray
    nonlinear: Partial | None
    terms: list[Term]
    strongly_monotone: bool

    def split(self, joined: np.ndarray) -> list[tuple[Term, np.ndarray]]:
        """Each term with its own stretch of a vector."""
        ends = np.cumsum([0, *(term.image.height for term in self.terms)])
        return [(term, joined[ends[k] : ends[k + 1]]) for k, term in enumerate(self.terms)]

    @property
    def height(self) -> int:
        return sum(term.image.height for term in self.terms)

    def times(self, x: np.ndarray, transposed: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Mx or Mᵀx, and the size of its terms."""
        product = self.diagonal * x
        sizes = np.abs(product)
        for each in self.linear:
            if transposed:
                product += each.transposed(x[each.columns])
                sizes += each.sizes.transposed(np.abs(x[each.columns]))
            else:
                product[each.columns] += each(x)
                sizes[each.columns] += each.sizes(np.abs(x))
        return product, sizes


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """The domain's bounds, and its rows in the order of the prices."""

    lower: np.ndarray
    upper: np.ndarray
    rows: Map
    limits: np.ndarray
    equality: np.ndarray

    @functools.cached_property
    def fixed(self) -> np.ndarray:
        """The coordinates that equal bounds hold, or an equation in one unknown. Any force on them is a normal."""
        if not self.equality.any():
            return self.lower == self.upper
        pattern = self.rows.matrix != 0
        is_single = self.equality & (pattern @ np.ones(len(self.lower)) == 1)
        return (self.lower == self.upper) | (is_single.astype(float) @ pattern > 0)


@dataclass(frozen=True, eq=False)
class Levels:
    lower: Level
    upper: Level
    polyhedron: Polyhedron


@jax.jit
def _call(function: Partial, *arguments: Array) -> Array:
    return function(*arguments)


def evaluate(function: Any, *arguments: Any) -> np.ndarray:
    return np.asarray(_call(function, *arguments))


def _prox(function: Any, weight: Array, v: Array, step: Array) -> Array:
    return function._outer_prox(v, weight * step, None)


def _gradient(function: Any, weight: Array, v: Array) -> Array:
    return weight * function._outer_gradient(v)


def _value(function: Any, weight: Array, v: Array) -> Array:
    return weight * function._outer(v)


def _projection(region: Any, v: Array, step: Array) -> Array:
    return region._project(v)


def _nonlinear(halves: tuple[Parts, ...], x: Array, sizes: tuple[int, ...]) -> Array:
    stretches = jax.numpy.split(x, np.cumsum(sizes)[:-1])
    return jax.numpy.concatenate([each.forward(own) for each, own in zip(halves, stretches, strict=True)])


@functools.cache
def _nonlinear_of(sizes: tuple[int, ...]) -> Callable[..., Array]:
    """One function for each layout, so that it is compiled once."""
    return functools.partial(_nonlinear, sizes=sizes)


def _written_out(matrix: LinearMap) -> Any:
    entries = host_of(matrix)
    if isinstance(entries, np.ndarray):
        is_sparse = entries.size > _SMALL and np.count_nonzero(entries) < _SPARSE_SHARE * entries.size
        return sp.csr_array(entries) if is_sparse else entries
    if sp.issparse(entries):
        return entries
    n = matrix.shape[1]
    blocks = (entries @ np.eye(n, min(_COLUMNS, n - first), -first) for first in range(0, n, _COLUMNS))
    return sp.hstack([sp.csr_array(block) for block in blocks], format="csr")


def _square(image: Map, target: Any, weight: float) -> Term:
    """½·weight·‖Cx − target‖²."""
    return Term(
        image=image,
        prox=lambda v, step: (v + step * weight * target) / (1 + step * weight),
        gradient=lambda v: weight * (v - target),
        value=lambda v: weight * float(np.sum((v - target) ** 2)) / 2,
        separable=True,
        shift=target,
    )


def _terms(parts: Parts, columns: slice, width: int) -> list[Term]:
    found = [
        _square(Map(_written_out(each.factor), columns, width), np.asarray(each.target), float(weight))
        for weight, each in parts.linear
        if isinstance(each, Gram)
    ]
    for weight, term in parts.terms:
        function = term.function
        prox, gradient, value = (
            functools.partial(evaluate, Partial(each, function, float(weight)))
            for each in (_prox, _gradient, _value)
        )
        matrix = None if function._matrix is None else _written_out(function._matrix)
        found.append(
            Term(
                image=Map(matrix, columns, width),
                prox=prox,
                gradient=gradient if term.smooth else None,
                value=value,  # type: ignore[arg-type]
                separable=function._separable,
                strictly_convex=function._strictly_convex,
                jump=0.0 if function._jump is None else float(weight * function._jump),
            )
        )
    return found


def _wall(piece: Curved, columns: slice, width: int) -> Term:
    own = columns if piece.index is None else columns.start + np.asarray(piece.index)
    return Term(Map(None, own, width), functools.partial(evaluate, Partial(_projection, piece.region)))


def _level(halves: list[Parts], stretches: list[slice], further: list[Term]) -> Level:
    width = stretches[-1].stop
    linear = []
    terms = []
    diagonal = np.zeros(width)
    offset = np.zeros(width)
    for parts, columns in zip(halves, stretches, strict=True):
        diagonal[columns] = 0.0 if parts.diagonal is None else parts.diagonal
        offset[columns] = 0.0 if parts.offset is None else parts.offset
        linear += [
            Map(float(weight) * _written_out(each), columns, width)
            for weight, each in parts.linear
            if not isinstance(each, Gram)
        ]
        terms += _terms(parts, columns, width)
    nonlinear = None
    if any(parts.nonlinear for parts in halves):
        layout = tuple(columns.stop - columns.start for columns in stretches)
        nonlinear = Partial(_nonlinear_of(layout), tuple(Parts(nonlinear=each.nonlinear) for each in halves))
        nonlinear = jax.device_put(nonlinear)  # large data would otherwise be copied at every call
    # Any other matrix or operator may be monotone only together with the diagonal.
    rest_is_monotone = nonlinear is None and all(
        isinstance(each, Gram | Skew) for parts in halves for _, each in parts.linear
    )
    return Level(
        linear=linear,
        diagonal=diagonal,
        offset=offset,
        nonlinear=nonlinear,
        terms=terms + further,
        strongly_monotone=rest_is_monotone and bool((diagonal > 0).all()),
    )


def _polyhedron(halves: list[Posed], constraints: list[Any]) -> Polyhedron:
    lower = []
    upper = []
    blocks = []
    limits = [np.zeros(0)]
    equality = [np.zeros(0, bool)]
    for half, own in zip(halves, constraints, strict=True):
        lower.append(np.broadcast_to(own.lower, half.dim))
        upper.append(np.broadcast_to(own.upper, half.dim))
        if not own.rows:
            blocks.append(np.zeros((0, half.dim)))
            continue
        matrices, bounds = zip(*(rows.host(half.dim) for rows in own.rows), strict=True)
        order = half.statement.domain._price_order(half.dim)
        blocks.append(sp.vstack(matrices, format="csr")[order])
        limits.append(np.concatenate(bounds)[order])
        equality.append(np.repeat([rows.equality for rows in own.rows], list(map(len, bounds)))[order])
    rows = blocks[0] if len(blocks) == 1 else sp.block_diag(list(map(sp.csr_array, blocks)), format="csr")
    return Polyhedron(
        lower=np.concatenate(lower),
        upper=np.concatenate(upper),
        rows=Map(rows, slice(None), rows.shape[1]),
        limits=np.concatenate(limits),
        equality=np.concatenate(equality),
    )


def read(posed: Posed, anchor: np.ndarray, apart: bool = False) -> Levels:
    """Terms come in this order: for each part, least squares and then the others; last the curved sets.

    A split problem's upper level also holds the image to matrix·x, or with `apart` is their squared distance.
    """
    statement = posed.statement
    n = posed.dim
    halves = [posed] if statement.second is None else [posed, posed.second]
    width = sum(half.dim for half in halves)
    stretches = [slice(0, n), slice(n, width)][: len(halves)]
    constraints = [half.statement.domain._constraints(half.dim) for half in halves]
    walls = [
        _wall(piece, columns, width)
        for own, columns in zip(constraints, stretches, strict=True)
        for piece in own.curved
    ]
    upper = Parts(1.0, -anchor) if statement.upper is None else scales.parts_of(statement.upper)
    coupling = []
    if statement.matrix is not None:
        both = sp.hstack(
            [sp.csr_array(_written_out(statement.matrix)), -sp.eye_array(width - n)], format="csr"
        )
        gap = Map(both, slice(None), width)
        coupling = [_square(gap, 0.0, 1.0) if apart else Term(gap, lambda v, step: 0 * v, separable=True)]

    return Levels(
        lower=_level([scales.parts_of(half.statement.lower) for half in halves], stretches, walls),
        upper=_level([Parts() if apart else upper, Parts()][: len(halves)], stretches, coupling),
        polyhedron=_polyhedron(halves, constraints),
    )
