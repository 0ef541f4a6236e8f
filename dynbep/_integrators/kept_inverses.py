"""Dense inverses of Newton's matrix, which are kept over many steps and kinks.

Each kink sends the step down by decades and up again, so inverses are kept on a geometric grid of values of γ.
Three products with the nearest one stand in for the inverse at γ itself. A coordinate that reaches or leaves
its bound changes it by the formula of Sherman and Morrison.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import EPS, Array, Flag, Scalar, norm
from .._jax.control import once_if
from .._linalg import dense, krylov
from .dynamics import Dynamics, Point
from .linear_solver import MOST_DRIFT, Change, Equation, LinearSolver, drift_of

# While the Jacobian's norm is at most 2, a step below the first value of γ is not stiff.
_FIRST = 0.125
_SPACING = 4.0
_KEPT = 8
_POWER_STEPS = 6
# Below this γ‖J‖, a step's residual is about its error. BDF can then judge by that, and no probe is needed.
_STIFF = 2.0


class _Inverse(NamedTuple):
    # Flat, or XLA would keep it by columns as LAPACK does, and transpose it before each product.
    entries: Array
    gamma: Scalar
    at: Point

    @property
    def matrix(self) -> Array:
        return self.entries.reshape(len(self.at.state), -1)


class _Kept(NamedTuple):
    inverse: _Inverse
    drift: Scalar
    # The other inverses, stacked. One that was never made has the time NaN.
    others: _Inverse
    # About the norm of the Jacobian.
    stiffness: Scalar


class _Fitting(NamedTuple):
    inverse: _Inverse
    drift: Scalar
    stiffness: Scalar
    evaluations: Scalar


def _position(gamma: Scalar) -> Array:
    """The number of the nearest point of the grid. Its remainder by _KEPT is its place among the inverses."""
    return jnp.floor(jnp.log(gamma / _FIRST) / np.log(_SPACING) + 0.5).astype(int)


def _nearest(kept: _Kept, gamma: Array) -> _Kept:
    """With the inverse in use whose γ is nearest."""
    gamma = jnp.maximum(gamma, _FIRST / jnp.maximum(kept.stiffness / 2, 1.0))

    def swap(kept: _Kept) -> _Kept:
        old = _position(kept.inverse.gamma)
        new = _position(gamma)
        stored = _invalid_unless(kept.drift < np.inf, kept.inverse)
        others = jax.tree.map(
            lambda stack, leaf: lax.dynamic_update_index_in_dim(stack, leaf, old & (_KEPT - 1), 0),
            kept.others,
            stored,
        )
        found = jax.tree.map(
            lambda stack: lax.dynamic_index_in_dim(stack, new & (_KEPT - 1), 0, False), others
        )
        exists = (_position(found.gamma) == new) & ~jnp.isnan(found.at.t)
        found = found._replace(gamma=_FIRST * _SPACING ** new.astype(float))
        return kept._replace(inverse=found, drift=jnp.where(exists, 0.0, np.inf), others=others)

    square = (gamma / kept.inverse.gamma) ** 2
    return once_if((square > _SPACING) | (square < 1 / _SPACING), swap, kept)


def _invalid_unless(is_valid: Flag, inverse: _Inverse) -> _Inverse:
    return inverse._replace(at=inverse.at._replace(t=jnp.where(is_valid, inverse.at.t, np.nan)))


def _flipped(dynamics: Dynamics, fitting: _Fitting, free: Array) -> _Fitting:
    """One coordinate nearer the piece `free`."""
    inverse = fitting.inverse
    at, unit = inverse.at.nearer(free)
    column, row = dynamics.flip(inverse.at, unit)
    jump = inverse.gamma * (free - inverse.at.free) @ unit
    solved = inverse.matrix @ column
    pivot = 1 - jump * (row @ solved)
    entries = inverse.matrix + jnp.outer(jnp.multiply(jump / pivot, solved), row @ inverse.matrix)
    return fitting._replace(
        inverse=inverse._replace(entries=entries.ravel(), at=at),
        drift=fitting.drift + EPS * (1 + inverse.gamma) * (1 + 1 / jnp.abs(pivot)),
        evaluations=fitting.evaluations + 2,
    )


def _inverted(dynamics: Dynamics, fitting: _Fitting, at: Point) -> _Fitting:
    n = len(at.state)
    gamma = fitting.inverse.gamma
    jacobian = dense.matrix_of(dynamics.jacobian(at), n, in_blocks=True)
    # An infinite slope is left out, for Newton's next iteration to mend.
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)
    # The matrix of a nonexpansive flow is monotone. For any other, the probe shows what a small pivot has cost.
    matrix = dense.monotone_inverse(jnp.eye(n) - gamma * jacobian)
    return _Fitting(
        inverse=_Inverse(entries=matrix.ravel(), gamma=gamma, at=at),
        drift=drift_of(lambda v: matrix @ v, gamma, lambda v: jacobian @ v, n),
        stiffness=norm(krylov.power_iteration(lambda v: jacobian @ v, n, _POWER_STEPS)),
        evaluations=fitting.evaluations + n,
    )


def _applied(fitting: _Fitting, equation: Equation) -> Change:
    """With r = γ/γ₀ and the inverse W at γ₀, the change is (r + (1 − r)W)⁻¹W·right.

    A polynomial in W gives that exactly for the slow components, where W is 1, and for the stiff ones, where it is 0.
    Below the grid, where no component is stiff, it is Neumann's series.
    """
    r = equation.gamma / fitting.inverse.gamma
    W = fitting.inverse.matrix
    is_near = r > 0.9 / np.sqrt(_SPACING)
    a = jnp.where(is_near, 1 / r, 1.0)
    b = jnp.where(is_near, 2 / (1 + r), 1.0)
    first = W @ equation.right
    second = r * first + (1 - r) * (W @ first)
    third = r * second + (1 - r) * (W @ second)
    weights = 1 + a + b, -(a + b + a * b), a * b
    value = weights[0] * first + weights[1] * second + weights[2] * third
    polynomial_miss = jnp.abs(1 - r) ** 3 / (2 * r * (1 + r))
    series_miss = (fitting.inverse.gamma * fitting.stiffness) ** 3
    miss = jnp.where(is_near, polynomial_miss, series_miss)
    return Change(value=value, miss=miss + fitting.drift, evaluations=fitting.evaluations)


class KeptInverses(LinearSolver[_Kept]):
    name = "kept inverses"

    def begin(self, dynamics: Dynamics, at: Point) -> _Kept:
        blank = _Inverse(entries=jnp.zeros(len(at.state) ** 2), gamma=_FIRST, at=at._replace(t=np.nan))
        others = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (_KEPT, *jnp.shape(leaf))), blank)
        return _Kept(inverse=blank, drift=np.inf, others=others, stiffness=0.0)

    def solve(self, dynamics: Dynamics, kept: _Kept, equation: Equation) -> tuple[_Kept, Change]:
        at = equation.at
        n = len(equation.right)
        kept = _nearest(kept, equation.gamma)

        def probed(drift: Scalar) -> Scalar:
            jacobian = dynamics.jacobian(at._replace(free=kept.inverse.at.free))
            return drift_of(lambda v: kept.inverse.matrix @ v, kept.inverse.gamma, jacobian, n)

        is_stiff = equation.gamma * kept.stiffness > _STIFF
        is_due = is_stiff & equation.is_first & (kept.drift < np.inf)
        drift = once_if(is_due, probed, kept.drift)
        fitting = _Fitting(
            inverse=kept.inverse, drift=drift, stiffness=kept.stiffness, evaluations=1.0 * is_due
        )
        if len(at.free):
            fitting = lax.while_loop(
                lambda each: (each.drift < MOST_DRIFT) & jnp.any(each.inverse.at.free != at.free),
                lambda each: _flipped(dynamics, each, at.free),
                fitting,
            )
        is_stale = jnp.logical_not(fitting.drift < MOST_DRIFT)  # also for NaN
        fitting = once_if(is_stale, lambda each: _inverted(dynamics, each, at), fitting)
        kept = kept._replace(inverse=fitting.inverse, drift=fitting.drift, stiffness=fitting.stiffness)
        return kept, _applied(fitting, equation)._replace(is_trusted=is_stiff)
