"""Rodas4's step, from Hairer and Wanner, "Solving Ordinary Differential Equations II"."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import DENSE_LIMIT, Array, Count, Flag, Scalar, largest, scrambled
from .._linalg import dense, krylov
from . import residuals
from .dynamics import Dynamics
from .explicit import Field, lower_triangle
from .integrator import Cubic, Memory, OneStep, RawStep, Span

# The tableau in the book's transformed form, section IV.7. Stage i solves (I/γ − hJ)kᵢ = hF(x + Σ aᵢⱼkⱼ) + Σ cᵢⱼkⱼ,
# plus a share of the field's change with time.
_GAMMA = 0.25
_TIMES = np.array([0, 0.386, 0.21, 0.63, 1, 1])
_TIME_WEIGHTS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])
_FIFTH = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
_A = lower_triangle(
    [
        [],
        [1.544],
        [0.9466785280815826, 0.2557011698983284],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817],
        _FIFTH,
        [*_FIFTH, 1.0],
    ],
    width=6,
)
_C = lower_triangle(
    [
        [],
        [-5.6688],
        [-2.430093356833875, -0.2063599157091915],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
        [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
    ],
    width=6,
)
_SECOND, _THIRD = lower_triangle(
    [
        [10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662],
        [-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872],
    ],
    width=6,
)


_RESULT = _A[5] + np.eye(6)[5]
# Two more stages only test the step. The first turns the path's defect at the midpoint into an estimate of its error,
# since a stiff step can end accurately and still be wrong in between, where the saved points are.
_MIDPOINT = 6
# The sixth stage is a step of Newton's method on an equation for the result. This one repeats that as often as it takes
# for the residual to pass, and adds up the changes.
_REPEAT = 7
_MOST_REPEATS = 16
# A residual that keeps more than this share has stalled.
_STALLED = 0.8
_ALL_TIMES = np.r_[_TIMES, 0.5, 1]
_ALL_TIME_WEIGHTS = np.r_[_TIME_WEIGHTS, 0, 0]
_ALL_A = lower_triangle([*_A, _RESULT / 2 + _SECOND / 4 + _THIRD / 8, [*_RESULT, 0, 1]], width=8)
_ALL_C = lower_triangle([*_C, -_RESULT - _THIRD / 4, [*_C[5, :5], -1 / _GAMMA, 0, -1 / _GAMMA]], width=8)


class _Stages(NamedTuple):
    k: Array
    done: Count = 0
    # The `residuals.excess` of the equation for the result, and whether that has stopped falling.
    excess: Scalar = np.inf
    has_stalled: Flag = False


class RodasStep(NamedTuple):
    path: Cubic
    error: Array
    # Above 1, the result has failed the test of its residual.
    excess: Scalar
    repeats: Count


def _linearized(
    increment: Field, t: Array, h: Array, x: Array, reversible: bool
) -> tuple[Array, Callable[[Array], Array]]:
    """Its change with time over the step, and its product with a change of x."""
    _, change = jax.linearize(increment, t, x)
    rest = jnp.zeros_like(x)
    drift = change(h, rest)

    def slope(k: Array) -> Array:
        # `change(0, k)` would multiply that 0 by the derivative in time, which can be infinite.
        return jax.jvp(lambda k: change(jnp.zeros_like(t), k), (rest,), (k,))[1]

    # A schedule such as sqrt(t) has no derivative at 0. The error control makes up for leaving it out.
    is_finite = jnp.isfinite(drift)
    if reversible:  # the reverse of `where` would still pass through the infinite derivative
        return lax.cond(is_finite.all(), lambda: change(h, rest), lambda: rest), slope
    return jnp.where(is_finite, drift, 0.0), slope


def _stage_solver(slope: Callable[[Array], Array], x: Array) -> tuple[Callable[[Array], Array], Array]:
    """A solver for (I/γ − hJ)k = right, where `slope` applies hJ. With it comes about the size of γhJx.

    A finite field can lack an automatic derivative, as a norm does at 0. The error control makes up for leaving it out.
    """
    n = len(x)
    if n <= DENSE_LIMIT:
        matrix = dense.matrix_of(slope, n)
        matrix = jnp.where(jnp.isfinite(matrix), matrix, 0.0)
        return dense.factorize(jnp.eye(n) / _GAMMA - matrix), jnp.abs(matrix) @ jnp.abs(_GAMMA * x)

    probed = slope(_GAMMA * x * scrambled(n, np))
    is_finite = jnp.isfinite(probed)

    def product(k: Array) -> Array:
        return k / _GAMMA - jnp.where(is_finite, slope(k), 0.0)

    def solve(right: Array) -> Array:
        # NaN rejects the step, and a shorter one is better conditioned.
        return krylov.gmres(product, right, tol=1e-5, restart=20, accepted=1e-4)

    return solve, largest(jnp.where(is_finite, probed, 0.0))


def step(
    increment: Field,
    t0: Scalar,
    t1: Scalar,
    x: Array,
    at_start: Field | None = None,
    weights: Array | None = None,
    reversible: bool = True,
) -> RodasStep:
    """`increment` is the field times the step's length. `at_start` is a cheaper form of it, which holds at (t0, x).

    The residual is tested if there are `weights`, which are one over the tolerances.
    """
    t0 = jnp.asarray(t0, dtype=float)
    h = t1 - t0
    drift, slope = _linearized(at_start or increment, t0, h, x, reversible)
    solve, sensitivity = _stage_solver(slope, x)

    def next_stage(stages: _Stages) -> _Stages:
        index = jnp.minimum(stages.done, _REPEAT)
        time, time_weight, a, c, sum_so_far = (
            dense.row_of(table, index) for table in (_ALL_TIMES, _ALL_TIME_WEIGHTS, _ALL_A, _ALL_C, stages.k)
        )
        right = increment(t0 + time * h, x + a @ stages.k) + c @ stages.k + time_weight * drift
        excess: Scalar = 0.0
        if weights is not None:
            excess = lax.stop_gradient(residuals.excess(_GAMMA * right, weights, sensitivity))
        return _Stages(
            k=lax.dynamic_update_index_in_dim(stages.k, sum_so_far + solve(right), index, 0),
            done=stages.done + 1,
            excess=jnp.where(index == _MIDPOINT, stages.excess, excess),
            has_stalled=(index == _REPEAT) & (excess > _STALLED * stages.excess),
        )

    def goes_on(stages: _Stages) -> Flag:
        may_repeat = jnp.logical_not(stages.has_stalled) & (stages.done < _REPEAT + _MOST_REPEATS)
        return (stages.done < _REPEAT) | (may_repeat & (stages.excess > 1))

    stages = _Stages(k=jnp.zeros((_REPEAT + 1, len(x))))
    # A loop of unknown length has no reverse mode. Without that need, one loop is half as much to compile.
    if reversible:
        stages = lax.fori_loop(0, _REPEAT, lambda _, stages: next_stage(stages), stages)
    tested = stages if weights is None else lax.while_loop(goes_on, next_stage, stages)
    k = (stages if reversible else tested).k
    end_error = k[5]
    midpoint_error = k[_MIDPOINT]
    return RodasStep(
        path=Cubic(y0=x, y1=x + _RESULT @ k[:6], second=_SECOND @ k[:6], third=_THIRD @ k[:6]),
        error=jnp.where(jnp.abs(midpoint_error) > jnp.abs(end_error), midpoint_error, end_error),
        excess=lax.stop_gradient(tested.excess),
        repeats=tested.done - _REPEAT,
    )


@dataclasses.dataclass(frozen=True)
class Rosenbrock(OneStep):
    # Whether reverse mode must be able to pass through its steps.
    reversible: bool = False
    is_for_small_flows = True

    @property
    def name(self) -> str:
        return "Rodas4"

    def step(self, dynamics: Dynamics, span: Span, state: Array, memory: Memory) -> RawStep:
        def increment_of(dynamics: Dynamics) -> Field:
            return lambda t, x: span.length * dynamics.field(t, x)

        taken = step(
            increment_of(dynamics),
            span.t0,
            span.t1,
            state,
            at_start=increment_of(dynamics.at_start()),
            weights=1 / (dynamics.atol + dynamics.rtol * jnp.abs(state)),
            reversible=self.reversible,
        )
        return RawStep(
            state=taken.path.y1,
            error=taken.error,
            dense=taken.path,
            ok=jnp.isfinite(taken.excess),  # else the field has no value at the result
            further_error=jnp.where(taken.excess > 1, taken.excess, 0.0),
            further_evaluations=1.0 * taken.repeats,
        )

    def error_order(self, stiff: Flag) -> Scalar:
        return 4

    def evaluations(self, n: int, stiff: Flag) -> Scalar:
        # Seven stages, the change with time, and the Jacobian or about one product for each stage.
        return 8 + (n if n <= DENSE_LIMIT else 7)

    def is_rosenbrock(self, stiff: Flag) -> Flag:
        return True
