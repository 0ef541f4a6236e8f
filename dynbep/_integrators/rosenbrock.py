"""Rodas4's step, from Hairer and Wanner, "Solving Ordinary Differential Equations II"."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import dense, krylov
from .._numerics.arrays import DENSE_LIMIT, Array, Flag, Scalar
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
_DENSE = lower_triangle(
    [
        [10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662],
        [-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872],
    ],
    width=6,
)


_RESULT = _A[5] + np.eye(6)[5]
# A seventh solve turns the dense output's defect at the midpoint into an estimate of its error. On a stiff
# problem a step can end accurately and still be wrong in between, where the saved points are.
_STAGES = (
    np.arange(7),
    np.r_[_TIMES, 0.5],
    np.r_[_TIME_WEIGHTS, 0.0],
    np.pad(np.r_[_A, [_RESULT / 2 + _DENSE[0] / 4 + _DENSE[1] / 8]], ((0, 0), (0, 1))),
    np.pad(np.r_[_C, [-_RESULT - _DENSE[1] / 4]], ((0, 0), (0, 1))),
)


def _stage_solver(slope: Callable[[Array], Array], n: int) -> Callable[[Array], Array]:
    """A solver for (I/γ − hJ)k = right, where `slope` applies hJ."""
    if n <= DENSE_LIMIT:
        return dense.factorize(jnp.eye(n) / _GAMMA - dense.matrix_of(slope, n))

    # NaN rejects the step, and a shorter one is better conditioned.
    return lambda right: krylov.gmres(
        lambda k: k / _GAMMA - slope(k), right, tol=1e-5, restart=20, accepted=1e-4
    )


def step(
    increment: Field, t0: Array, t1: Array, x: Array, at_start: Field | None = None
) -> tuple[Cubic, Array]:
    """The path and its error. `increment` is the field times the step's length.

    `at_start` is a cheaper form of it, which holds at (t0, x) with its derivative.
    """
    t0 = jnp.asarray(t0, dtype=float)
    h = t1 - t0
    _, slope = jax.linearize(at_start or increment, t0, x)
    drift = slope(h, jnp.zeros_like(x))
    # A schedule such as sqrt(t) has no derivative at 0. The error control makes up for leaving it out.
    drift = jnp.where(jnp.isfinite(drift), drift, 0.0)
    solve = _stage_solver(lambda k: slope(jnp.zeros_like(t0), k), len(x))

    def stage(k: jax.Array, row: tuple[Array, ...]) -> tuple[jax.Array, None]:
        index, time, time_weight, a, c = row
        right = increment(t0 + time * h, x + a @ k) + c @ k + time_weight * drift
        return lax.dynamic_update_index_in_dim(k, solve(right), index, 0), None

    k, _ = lax.scan(stage, jnp.zeros((7, len(x))), _STAGES)
    cubic = Cubic(y0=x, y1=x + _RESULT @ k[:6], second=_DENSE[0] @ k[:6], third=_DENSE[1] @ k[:6])
    end_error = k[5]
    midpoint_error = k[6]
    return cubic, jnp.where(jnp.abs(midpoint_error) > jnp.abs(end_error), midpoint_error, end_error)


class Rosenbrock(OneStep):
    @property
    def name(self) -> str:
        return "Rodas4"

    def step(self, dynamics: Any, span: Span, state: Array, memory: Memory) -> RawStep:
        def increment_of(dynamics: Any) -> Field:
            return lambda t, x: span.length * dynamics.field(t, x)

        cubic, error = step(
            increment_of(dynamics), span.t0, span.t1, state, increment_of(dynamics.at_start())
        )
        return RawStep(state=cubic.y1, error=error, dense=cubic)

    def error_order(self, stiff: Flag) -> Scalar:
        return 4

    def evaluations(self, n: int, stiff: Flag) -> Scalar:
        # Seven stages, the change with time, and the Jacobian or about one product for each stage.
        return 8 + (n if n <= DENSE_LIMIT else 7)

    def is_rosenbrock(self, stiff: Flag) -> Flag:
        return True
