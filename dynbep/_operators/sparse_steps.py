"""A resolvent's Newton step by sparse factors, for a sparse affine level on a box, a simplex or a set with one wall.

With P the slope of the projection and A the level's matrix plus the identity, the step dv solves
A·P·dv/stiffness + (I − P)·dv = right. So dz = P·dv solves (A + stiffness·(P⁻¹ − I))·dz = stiffness·right, in which
whatever the set holds is very stiff. P is diagonal but for one direction, which Sherman and Morrison's formula adds.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import Array, PyTree, Scalar, divide, scrambled
from .._linalg.krylov import Product
from .._linalg.sparse_resolvent import SparseDecomposition
from .parts import Parts
from .projected_gradient import NormBound
from .traits import Domain

# It stands for a slope of 0, far below the rounding of the others.
_HELD = 1e-40


def _factors(parts: Parts) -> PyTree:
    found = None if parts.decomposed is None else parts.decomposed[1]
    return found.sparse if isinstance(found, NormBound) else found


def suits(parts: Parts, region: Domain | None) -> bool:
    """None stands for bounds."""
    has_factors = isinstance(_factors(parts), SparseDecomposition) and not parts.nonlinear
    return has_factors and (region is None or region._is_nearly_separable)


def solve(
    parts: Parts, stiffness: Scalar, pull: Scalar, prox_slope: Product, normal: Array | None, right: Array
) -> Array:
    """`pull` adds to A/stiffness, and `normal` is that one direction."""
    assert parts.decomposed is not None
    weights = parts.decomposed[0]
    unit = 1 + stiffness * pull

    def holding(slope: Array) -> Array:
        slope = lax.stop_gradient(jnp.clip(slope, _HELD, 1.0))
        return stiffness * (1 - slope) / slope

    def product(z: Array) -> Array:
        return unit * z + parts.linear_part(z)

    probe = jnp.ones(len(right))
    if normal is not None:
        probe = jnp.asarray(scrambled(len(right), np) - normal * (normal @ scrambled(len(right), np)))
    held = holding(divide(prox_slope(probe), probe, 1.0))
    shift = unit + held + (0.0 if parts.diagonal is None else parts.diagonal)

    def solved(vector: Array) -> Array:
        return _factors(parts).solve(shift, weights, vector, lambda z: product(z) + held * z)

    move = solved(stiffness * right)
    if normal is not None:
        further = holding(normal @ prox_slope(normal)) - normal @ (held * normal)
        along = solved(normal)
        move -= further * along / (1 + further * (normal @ along)) * (normal @ move)
    return move + right - product(move) / stiffness
