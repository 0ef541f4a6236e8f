"""From the user's problem to `WrittenLevels`. A split problem has two halves, x and its image, and others one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from jax.tree_util import Partial

from .._base.arrays import Array
from .._jax.evaluation import evaluate
from .._linalg.linear import Gram, LinearMap, Skew
from .._operators.constraints import Constraints, Curved
from .._operators.parts import Parts, host_of
from .._operators.traits import Composite, Domain
from .._problems import scales
from .._problems.posed import Posed
from .levels import Map, WrittenDomain, WrittenLevel, WrittenLevels, WrittenTerm

# An operator without entries is written out this many columns at a time.
_COLUMNS = 256
# A matrix with at most this share of nonzeros is kept sparse, unless it is small.
_SPARSE_SHARE = 0.1
_SMALL = 20_000


def _prox(function: Composite, weight: Array, v: Array, step: Array) -> Array:
    return function._outer_prox(v, weight * step, None)


def _gradient(function: Composite, weight: Array, v: Array) -> Array:
    return weight * function._outer_gradient(v)


def _value(function: Composite, weight: Array, v: Array) -> Array:
    return weight * function._outer(v)


def _projection(region: Domain, v: Array, step: Array) -> Array:
    return region._project(v)


def _nonlinear(halves: tuple[Parts, ...], x: Array, sizes: tuple[int, ...]) -> Array:
    spans = jax.numpy.split(x, np.cumsum(sizes)[:-1])
    return jax.numpy.concatenate([each.forward(own) for each, own in zip(halves, spans, strict=True)])


@functools.cache
def _nonlinear_of(sizes: tuple[int, ...]) -> Callable[..., Array]:
    """One function for each layout, so that it is compiled once."""
    return functools.partial(_nonlinear, sizes=sizes)


def _nonlinear_part(halves: list[Parts], spans: list[slice]) -> Partial:
    own = tuple(Parts(nonlinear=each.nonlinear) for each in halves)
    if len(own) == 1:  # in this form a solver has compiled it already
        return Partial(Parts.forward, *own)
    return Partial(_nonlinear_of(tuple(columns.stop - columns.start for columns in spans)), own)


def _written_out(matrix: LinearMap) -> Any:
    """The entries, whose absolute values bound the rounding of a product."""
    entries = host_of(matrix)
    if isinstance(entries, np.ndarray):
        is_sparse = entries.size > _SMALL and np.count_nonzero(entries) < _SPARSE_SHARE * entries.size
        return sp.csr_array(entries) if is_sparse else entries
    if sp.issparse(entries):
        return entries
    n = matrix.shape[1]
    blocks = (entries @ np.eye(n, min(_COLUMNS, n - first), -first) for first in range(0, n, _COLUMNS))
    return sp.hstack([sp.csr_array(block) for block in blocks], format="csr")


def _square(image: Map, target: np.ndarray | float, weight: float) -> WrittenTerm:
    """½·weight·‖Cx − target‖²."""

    def prox(v: np.ndarray, step: np.ndarray | float) -> np.ndarray:
        return (v + step * weight * target) / (1 + step * weight)

    def gradient(v: np.ndarray) -> np.ndarray:
        return weight * (v - target)

    def value(v: np.ndarray) -> float:
        return weight * float(np.sum((v - target) ** 2)) / 2

    return WrittenTerm(image=image, prox=prox, gradient=gradient, value=value, separable=True, shift=target)


def _terms(parts: Parts, columns: slice, width: int) -> list[WrittenTerm]:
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
            WrittenTerm(
                image=Map(matrix, columns, width),
                prox=prox,
                gradient=gradient if term.smooth else None,
                value=value,
                separable=function._separable,
                strictly_convex=function._strictly_convex,
                subgradient_size=0.0 if function._jump is None else float(weight * function._jump),
            )
        )
    return found


def _indicator(piece: Curved, columns: slice, width: int) -> WrittenTerm:
    own = columns if piece.index is None else columns.start + np.asarray(piece.index)
    return WrittenTerm(Map(None, own, width), functools.partial(evaluate, Partial(_projection, piece.region)))


def _level(
    halves: list[Parts], spans: list[slice], further: list[WrittenTerm], is_doubted: bool = False
) -> WrittenLevel:
    """Each half acts on its own span of coordinates. `is_doubted` says that a matrix is not monotone."""
    width = spans[-1].stop
    linear = []
    terms = []
    diagonal = np.zeros(width)
    offset = np.zeros(width)
    for parts, columns in zip(halves, spans, strict=True):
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
        # Large data would otherwise be copied at every call.
        nonlinear = jax.device_put(_nonlinear_part(halves, spans))
    # Any other matrix or operator may be monotone only together with the diagonal.
    rest_is_monotone = nonlinear is None and all(
        isinstance(each, Gram | Skew) for parts in halves for _, each in parts.linear
    )
    return WrittenLevel(
        linear=linear,
        diagonal=diagonal,
        offset=offset,
        nonlinear=nonlinear,
        terms=terms + further,
        strongly_monotone=rest_is_monotone and bool((diagonal > 0).all()),
        monotone_everywhere=nonlinear is None and not is_doubted,
    )


def _polyhedron(halves: list[Posed], constraints: list[Constraints]) -> WrittenDomain:
    parts = []
    for half, own in zip(halves, constraints, strict=True):
        order = half.statement.domain._price_order(half.dim)
        matrix, limits, equality = own.host_rows(half.dim)
        # A product with no rows is quicker in NumPy.
        rows = matrix[order] if own.rows else np.zeros((0, half.dim))
        parts.append((rows, *own.box(half.dim), limits[order], equality[order]))
    blocks, *vectors = zip(*parts, strict=True)
    lower, upper, limits, equality = map(np.concatenate, vectors)
    rows = blocks[0] if len(blocks) == 1 else sp.block_diag(list(map(sp.csr_array, blocks)), format="csr")
    return WrittenDomain(
        lower=lower, upper=upper, rows=Map(rows, slice(None), rows.shape[1]), limits=limits, equality=equality
    )


def _coupling(matrix: LinearMap, width: int, apart: bool) -> WrittenTerm:
    """The indicator of matrix·x = image, or with `apart` half the squared distance between the two."""
    image_size = matrix.shape[0]
    both = sp.hstack([sp.csr_array(_written_out(matrix)), -sp.eye_array(image_size)], format="csr")
    gap = Map(both, slice(None), width)
    if apart:
        return _square(gap, target=0.0, weight=1.0)
    return WrittenTerm(image=gap, prox=lambda v, step: 0 * v, separable=True)


def read(posed: Posed, anchor: np.ndarray, apart: bool = False) -> WrittenLevels:
    """Terms come in this order: for each half, least squares and then the others; last the curved sets.

    Without an upper level, that is x − anchor. A split problem's upper level also holds the image to matrix·x,
    or with `apart` is only their squared distance.
    """
    statement = posed.statement
    halves = [posed] if statement.second is None else [posed, posed.second]
    width = sum(half.dim for half in halves)
    spans = [slice(0, posed.dim), slice(posed.dim, width)][: len(halves)]
    constraints = [half.statement.domain._constraints(half.dim) for half in halves]

    lower_parts = [scales.parts_of(half.statement.lower) for half in halves]
    lower_is_doubted = any(half.statement.lower._doubted for half in halves)
    indicators = [
        _indicator(piece, columns, width)
        for own, columns in zip(constraints, spans, strict=True)
        for piece in own.curved
    ]

    upper_parts = [Parts() for _ in halves]
    if not apart:
        upper_parts[0] = Parts(1.0, -anchor) if statement.upper is None else scales.parts_of(statement.upper)
    upper_is_doubted = statement.upper is not None and statement.upper._doubted
    coupling = [] if statement.matrix is None else [_coupling(statement.matrix, width, apart)]

    def project(z: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [half.statement.domain.project(z[own]) for half, own in zip(halves, spans, strict=True)]
        )

    def lower_length(x: np.ndarray) -> float:
        nearest = project(0 * x)
        start = (nearest if nearest.any() else x)[: posed.dim]
        return max(
            float(Posed(dataclasses.replace(statement, upper=None), start).length),
            float(np.linalg.norm(nearest)),
        )

    return WrittenLevels(
        lower=_level(lower_parts, spans, indicators, lower_is_doubted),
        upper=_level(upper_parts, spans, coupling, upper_is_doubted),
        polyhedron=_polyhedron(halves, constraints),
        project=project,
        lower_length=lower_length,
        data_length=lambda: float(Posed(statement, anchor).length),
    )
