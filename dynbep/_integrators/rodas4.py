"""Rodas4 as a Diffrax solver."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from .._numerics import dense, krylov
from .._numerics.arrays import DENSE_LIMIT, Array, divide


def _lower_triangle(*rows: list[float]) -> np.ndarray:
    return np.array([[*row, *[0.0] * (6 - len(row))] for row in rows])


_GAMMA = 0.25
_TIMES = np.array([0, 0.386, 0.21, 0.63, 1, 1])
_TIME_WEIGHTS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])
_FIFTH = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
_A = _lower_triangle(
    [],
    [1.544],
    [0.9466785280815826, 0.2557011698983284],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817],
    _FIFTH,
    [*_FIFTH, 1.0],
)
_C = _lower_triangle(
    [],
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
    [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
)
_DENSE = _lower_triangle(
    [10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662],
    [-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872],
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


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Array  # type: ignore[misc]
    t1: Array  # type: ignore[misc]
    y0: Any
    y1: Any
    second: Any
    third: Any

    def evaluate(self, t0: Array, t1: Array = None, left: bool = True) -> Any:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        s = divide(t0 - self.t0, self.t1 - self.t0)

        def cubic(y0: Array, y1: Array, second: Array, third: Array) -> Array:
            return (1 - s) * y0 + s * (y1 + (1 - s) * (second + s * third))

        return jax.tree.map(cubic, self.y0, self.y1, self.second, self.third)


def _stage_solver(slope: Callable[[Array], Array], n: int) -> Callable[[Array], Array]:
    """A solver for (I/γ − hJ)k = right, where `slope` applies hJ."""
    if n <= DENSE_LIMIT:
        identity = jnp.eye(n)
        return dense.factorize(identity / _GAMMA - jax.vmap(slope, out_axes=1)(identity))

    # NaN rejects the step, and a shorter one is better conditioned.
    return lambda right: krylov.gmres(
        lambda k: k / _GAMMA - slope(k), right, tol=1e-5, restart=20, accepted=1e-4
    )


class Rodas4(diffrax.AbstractAdaptiveSolver):
    """The stiffly accurate, L-stable Rosenbrock method of order 4, with dense output of order 3.

    Each step takes one Jacobian, by automatic differentiation, and seven linear solves with one matrix.
    Large systems solve them by GMRES and form no matrix. From Hairer and Wanner, "Solving Ordinary
    Differential Equations II".
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = _Interpolation

    def order(self, terms: Any) -> int:
        """4, for any `terms`."""
        return 4

    def error_order(self, terms: Any) -> int:
        """4, for any `terms`."""
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        """No state is kept, whatever `terms`, `t0`, `t1`, `y0` and `args` are."""
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        """The field of `terms` at `t0` and `y0`, with `args`."""
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        x, unravel = ravel_pytree(y0)
        t0 = jnp.asarray(t0, dtype=float)
        h, control = t1 - t0, terms.contr(t0, t1)

        def increment(t: Array, x: Array) -> Array:
            return ravel_pytree(terms.vf_prod(t, unravel(x), args, control))[0]

        _, slope = jax.linearize(increment, t0, x)
        drift = slope(h, jnp.zeros_like(x))
        # A schedule such as sqrt(t) has no derivative at 0. The error control makes up for leaving it out.
        drift = jnp.where(jnp.isfinite(drift), drift, 0.0)
        solve = _stage_solver(lambda k: slope(jnp.zeros_like(t0), k), len(x))

        def stage(k: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
            index, time, time_weight, a, c = row
            right = increment(t0 + time * h, x + a @ k) + c @ k + time_weight * drift
            return lax.dynamic_update_index_in_dim(k, solve(right), index, 0), None

        k, _ = lax.scan(stage, jnp.zeros((7, len(x))), _STAGES)
        y1 = unravel(x + _RESULT @ k[:6])
        second, third = _DENSE @ k[:6]
        error = jnp.where(jnp.abs(k[6]) > jnp.abs(k[5]), k[6], k[5])
        dense_info = {"y0": y0, "y1": y1, "second": unravel(second), "third": unravel(third)}
        return y1, unravel(error), dense_info, None, diffrax.RESULTS.successful
