"""Explicit steps while they are cheaper, and Rodas4 steps when those are.

A flow first crosses many faces of the domain, which keeps any method's steps short, and a Jacobian is
then wasted. Later it drifts, and stiff steps grow with t. So after a stretch of explicit steps, one
Rodas4 step is tried that is long enough to pay for itself. Rodas4 goes on for as long as its steps do.

See Petzold, "Automatic selection of methods for solving stiff and nonstiff systems of ordinary differential
equations", and Gustafsson, "Control theoretic techniques for stepsize selection in explicit Runge-Kutta methods".
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import DENSE_LIMIT, Array, Flag, Scalar, divide
from .._jax.fusion import FUSIBLE_BRANCH
from .dynamics import Dynamics
from .explicit import TSIT5, Tableau, dopri8
from .integrator import MOST_FACTOR, SAFETY, Memory, Mode, OneStep, RawStep, Span
from .rosenbrock import Rosenbrock

# Rodas4's `Cubic` as weights of y1 − y0, `second` and `third`, with a row for each of s, s² and s³.
_CUBIC = np.array([[1.0, 1, 0], [0, -1, 1], [0, 0, -1]])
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
    """Either method's path: `start`, and a polynomial in the share of the step times each of the `terms`."""

    stiff: Flag
    start: Array
    terms: Array


def _stiff_cost(n: int) -> float:
    """Of a Rodas4 step with n unknowns, in explicit steps."""
    return max(14.0, n / 12) if n <= DENSE_LIMIT else 500.0


@dataclasses.dataclass(frozen=True)
class Switching(OneStep):
    """An explicit method or Rodas4, whichever is cheaper at the time."""

    stiff: Rosenbrock
    # Order 8 follows an oscillation in a third of the evaluations, but gains nothing across kinks.
    high_order: bool = False

    @property
    def _explicit(self) -> Tableau:
        return dopri8() if self.high_order else TSIT5

    @property
    def name(self) -> str:
        return f"{self._explicit.name} and Rodas4"

    def step(self, dynamics: Dynamics, span: Span, state: Array, memory: Memory) -> RawStep:
        tableau = self._explicit

        def dense_of(terms: Array) -> _Dense:
            padded = jnp.pad(terms, ((0, len(tableau.times) - len(terms)), (0, 0)))
            return _Dense(stiff=memory.mode.stiff, start=state, terms=padded)

        def stiff_step() -> RawStep:
            step = self.stiff.step(dynamics, span, state, memory)
            return step._replace(
                dense=dense_of(jnp.stack([step.state - state, step.dense.second, step.dense.third]))
            )

        def explicit_step() -> RawStep:
            caution = 1.0 if self.high_order else _CAUTION
            k = tableau.stages(dynamics.field, span.t0, span.length, state)
            return RawStep(
                state=state + tableau.couplings[-1] @ k, error=caution * tableau.error @ k, dense=dense_of(k)
            )

        with jax.named_scope(FUSIBLE_BRANCH):
            return lax.cond(memory.mode.stiff, stiff_step, explicit_step)

    def blank_dense(self, dynamics: Dynamics, span: Span, state: Array, memory: Memory) -> _Dense:
        return _Dense(stiff=False, start=state, terms=jnp.zeros((len(self._explicit.times), len(state))))

    def _basis(self, stiff: Flag, span: Span, times: Array) -> Array:
        """The weights of the terms at these times, by Horner's rule."""
        explicit = self._explicit.dense
        cubic = np.pad(_CUBIC, [(0, size - len(_CUBIC)) for size in explicit.shape])
        share = divide(times - span.t0, span.length)[..., None]
        weights: Scalar = 0.0
        for power in reversed(range(len(explicit))):
            coefficients = jnp.where(stiff, cubic[power], explicit[power])
            weights = share * (weights + lax.broadcast_to_rank(coefficients, share.ndim))
        return jnp.asarray(weights)

    def interpolate(self, dense: _Dense, span: Span, t: Array) -> Array:
        return dense.start + self._basis(dense.stiff, span, t) @ dense.terms

    def weighted_sum(self, dense: _Dense, span: Span, times: Array, weights: Array) -> Array:
        return (
            jnp.sum(weights) * dense.start + (weights @ self._basis(dense.stiff, span, times)) @ dense.terms
        )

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
        return jnp.where(stiff, self.stiff.error_order(stiff), self._explicit.order)

    def evaluations(self, n: int, stiff: Flag) -> Scalar:
        return jnp.where(stiff, self.stiff.evaluations(n, stiff), len(self._explicit.times))

    def effort(self, memory: Memory, n: int) -> Scalar:
        return jnp.where(memory.mode.stiff, _stiff_cost(n), 1.0)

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
