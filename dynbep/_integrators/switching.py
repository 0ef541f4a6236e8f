"""Explicit steps while they are cheaper, and Rodas4 steps when those are.

A flow first crosses many faces of the domain, which keeps any method's steps short, and a Jacobian is
then wasted. Later it drifts, and stiff steps grow with t. So after a stretch of explicit steps, one
Rodas4 step is tried that is long enough to pay for itself. Rodas4 goes on for as long as its steps do.

See Petzold, "Automatic selection of methods for solving stiff and nonstiff systems of ordinary differential
equations", and Gustafsson, "Control theoretic techniques for stepsize selection in explicit Runge-Kutta methods".
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.arrays import DENSE_LIMIT, Array, Flag, Scalar
from .._numerics.fusion import FUSIBLE_BRANCH
from .integrator import MOST_FACTOR, SAFETY, Cubic, Memory, Mode, OneStep, RawStep, Span
from .rosenbrock import Rosenbrock

_STIFF = Rosenbrock()
# Across a kink, Tsit5 underestimates its error several times more than Rodas4 does.
_CAUTION = 10.0
# The explicit steps between two trials cost as much as this many Rodas4 steps.
_PATIENCE = 8
# An oscillation seldom ends, so there the trials are rarer.
_OSCILLATING_PATIENCE = 32
# Once the time is this many break-even steps, short steps are a passing kink, and explicit ones would get nowhere.
_FAR_OUT = 1e3
# The weights of this error and the last in the control of explicit steps. A smaller last error says nothing.
_PRESENT = 0.7
_PAST = 0.4
_LEAST_SIZE = 1e-4


class _Dense(NamedTuple):
    """Either method's, since compiled code must have one shape for both."""

    stiff: Array
    stages: Array
    # After an explicit step, only its ends count.
    cubic: Cubic


def _stiff_cost(n: int) -> float:
    """Of a Rodas4 step with n unknowns, in explicit steps."""
    return max(14.0, n / 12) if n <= DENSE_LIMIT else 500.0


def _stages(tableau: Any, field: Callable[[Array, Array], Array], t: Array, h: Array, y: Array) -> Array:
    """Diffrax's tableau in a plain loop, which takes half as many operations as its general one."""
    count = tableau.num_stages
    rows = np.array([np.pad(row, (0, count - len(row))) for row in (np.zeros(0), *tableau.a_lower)])

    def stage(k: jax.Array, row: tuple[Array, ...]) -> tuple[jax.Array, None]:
        index, time, a = row
        return lax.dynamic_update_index_in_dim(k, h * field(t + time * h, y + a @ k), index, 0), None

    return lax.scan(stage, jnp.zeros((count, len(y))), (np.arange(count), np.r_[0.0, tableau.c], rows))[0]


@dataclasses.dataclass(frozen=True)
class Switching(OneStep):
    """An explicit method or Rodas4, whichever is cheaper at the time."""

    # Order 8 follows an oscillation in a third of the evaluations, but gains nothing across kinks.
    high_order: bool = False

    @property
    def _explicit(self) -> Any:
        return diffrax.Dopri8() if self.high_order else diffrax.Tsit5()

    @property
    def name(self) -> str:
        return f"{type(self._explicit).__name__} and Rodas4"

    def step(self, dynamics: Any, span: Span, state: Array, memory: Memory) -> RawStep:
        _, no_stages, no_cubic = self.blank_dense(dynamics, span, state, memory)

        def stiff_step() -> tuple[Any, ...]:
            step = _STIFF.step(dynamics, span, state, memory)
            return step.state, step.error, no_stages, step.dense

        def explicit_step() -> tuple[Any, ...]:
            tableau = self._explicit.tableau
            caution = 1.0 if self.high_order else _CAUTION
            k = _stages(tableau, dynamics.field, span.t0, span.length, state)
            y1 = state + tableau.b_sol @ k
            return y1, caution * tableau.b_error @ k, k, no_cubic._replace(y0=state, y1=y1)

        with jax.named_scope(FUSIBLE_BRANCH):
            y1, error, stages, cubic = lax.cond(memory.mode.stiff, stiff_step, explicit_step)
        return RawStep(
            state=y1,
            error=error,
            dense=_Dense(stiff=jnp.asarray(memory.mode.stiff), stages=stages, cubic=cubic),
        )

    def blank_dense(self, dynamics: Any, span: Span, state: Array, memory: Memory) -> _Dense:
        stages = jnp.zeros((self._explicit.tableau.num_stages, len(state)))
        return _Dense(
            stiff=jnp.asarray(False), stages=stages, cubic=_STIFF.blank_dense(dynamics, span, state, memory)
        )

    def interpolate(self, dense: _Dense, span: Span, t: Array) -> Array:
        stiff, stages, cubic = dense
        explicit = self._explicit.interpolation_cls(
            t0=span.t0, t1=span.t1, y0=cubic.y0, y1=cubic.y1, k=stages
        )
        return jnp.where(stiff, _STIFF.interpolate(cubic, span, t), explicit.evaluate(t))

    def growth(self, size: Array, memory: Memory) -> Array:
        """PI control for an oscillation. Where stability limits its steps, the usual rule rejects one in five."""
        if not self.high_order:
            return super().growth(size, memory)
        order = self.error_order(memory.mode.stiff)
        last_size = jnp.maximum(memory.last_size, _LEAST_SIZE)
        smoothed = SAFETY * size ** (-_PRESENT / order) * last_size ** (_PAST / order)
        is_smoothed = (size < 1) & ~memory.mode.stiff
        return jnp.where(is_smoothed, jnp.minimum(smoothed, MOST_FACTOR), super().growth(size, memory))

    def error_order(self, stiff: Flag) -> Scalar:
        return jnp.where(stiff, _STIFF.error_order(stiff), self._explicit.order(None))

    def evaluations(self, n: int, stiff: Flag) -> Scalar:
        return jnp.where(stiff, _STIFF.evaluations(n, stiff), self._explicit.tableau.num_stages)

    def is_rosenbrock(self, stiff: Flag) -> Flag:
        return stiff

    def switch(self, mode: Mode, t: Array, wanted: Array, n: int) -> tuple[Mode, Array]:
        attempts = jnp.where(mode.stiff, 0.0, mode.explicit_attempts + 1)
        since = jnp.where(mode.stiff, t, mode.explicit_since)
        is_far_out = (mode.break_even > 0) & (t > _FAR_OUT * mode.break_even)
        patience = jnp.where(is_far_out, 1.0, _OSCILLATING_PATIENCE if self.high_order else _PATIENCE)
        is_trial = attempts >= patience * _stiff_cost(n)
        # That is how far explicit steps have come for the cost of a stiff one.
        break_even = jnp.where(is_trial, (t - since) / patience, mode.break_even)
        wanted = jnp.where(is_trial, jnp.maximum(wanted, 1.5 * break_even), wanted)
        still_pays = mode.stiff & (wanted > break_even / 2)
        following = Mode(
            stiff=is_trial | still_pays,
            break_even=break_even,
            explicit_since=since,
            explicit_attempts=attempts,
        )
        return following, wanted
