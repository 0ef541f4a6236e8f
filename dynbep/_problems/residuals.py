"""How far a point is from solving an equilibrium problem.

For the natural residual, see Facchinei and Pang, "Finite-Dimensional Variational Inequalities and Complementarity
Problems", chapter 1.
"""

import jax.numpy as jnp

from .._base.arrays import Array, Scalar, norm
from .._operators.parts import Parts
from .._operators.resolvent import resolve
from ..sets._base import ConvexSet
from .problems import Statement


def natural_residual(parts: Parts, domain: ConvexSet, x: Array, size: Scalar) -> Array:
    """How far one forward-backward step of length 1/size moves x. It is zero exactly at solutions."""
    forward = -parts.single_valued(x) / size
    backward = resolve(Parts(terms=parts.kinks), domain, x, step=1 / size, push=forward)
    return norm(backward.move)


def lower_residual(statement: Statement, x: Array, size: Scalar, second_size: Scalar = 1.0) -> Array:
    """The natural residual of the lower level, or the larger of a split problem's two."""
    residual = natural_residual(statement.lower._parts(), statement.domain, x, size)
    if statement.second is None or statement.matrix is None:
        return residual
    return jnp.maximum(residual, lower_residual(statement.second, statement.matrix.mv(x), second_size))
