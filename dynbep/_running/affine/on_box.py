"""The problems on which the FBF field is piecewise affine, so that BDF can keep its factors over many steps."""

from typing import Any, NamedTuple

import numpy as np

from ..._inner.parts import Parts
from ..._integrators.piecewise_affine import sparse_matrix
from ..._numerics.arrays import Array, remember
from ..._problems.posed import Posed
from ..._problems.scales import parts_of
from ...flows import FBF


class AffineOnBox(NamedTuple):
    """An affine lower level, and the upper level curvature·x + offset with a diagonal curvature."""

    level: Parts
    curvature: Array
    offset: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, posed: Posed, flow: Any) -> "AffineOnBox | None":
        statement, bounds = posed.statement, posed.statement.domain._bounds
        if type(flow) is not FBF or bounds is None or not (level := parts_of(statement.lower)).affine:
            return None
        if (upper := statement.upper) is None:
            return cls(level, 0.0, 0.0, *bounds)
        (found,) = remember(upper, ("diagonal", posed.dim), lambda: (_diagonal(parts_of(upper), posed.dim),))
        return None if found is None else cls(level, *found, *bounds)


def _diagonal(parts: Parts, n: int) -> tuple[Array, Array] | None:
    if not parts.affine:
        return None
    if not parts.linear:
        return (
            0.0 if parts.diagonal is None else parts.diagonal,
            0.0 if parts.offset is None else parts.offset,
        )
    # A diagonal matrix may have come as a full one.
    matrix = sparse_matrix(parts, n)
    if matrix is None or matrix.count_nonzero() > np.count_nonzero(matrix.diagonal()):
        return None
    return matrix.diagonal(), parts.host_constant(n)
