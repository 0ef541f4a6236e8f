"""Steps that also resolve how the path changes with the data.

A derivative of the steps is only as good as they are for the linearised flow. Where x is at rest, its own error
lets them grow without limit. So one perturbation of all that is differentiated goes along, under an error test of
its own, as in the forward sensitivity analysis of Serban and Hindmarsh, "CVODES".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import Array, Count, Scalar, largest, scrambled
from .._integrators import chattering
from .._integrators.integrator import OneStep, error_size
from .flow_reader import Carry
from .flow_stepper import FlowStepper
from .layout import Row
from .reports import Report

# The perturbation is held to this multiple of `rtol`. Its slope jumps at each kink, which would make more costly.
_LOOSER = 10.0
# A coordinate below this share of the perturbation's peak gets the tolerance of one that large.
_NEGLIGIBLE = 1e-3
# At an impact the perturbation itself jumps. A step below this share of 1 + t, or `rtol` if more, crosses that.
_SHORTEST = 1e-11


class _Carry(NamedTuple):
    run: Carry
    perturbation: Array
    peak: Scalar
    # Along a kink the test could reject for ever, so it is set aside for a while after many rejections.
    rejections: Scalar

    @property
    def t(self) -> Array:
        return self.run.t

    @property
    def code(self) -> Count:
        return self.run.code


def _direction(value: Array, position: int) -> Array:
    """A change of each entry in proportion to its size, or for a zero to that of the others."""
    sizes = jnp.where(jnp.isfinite(value), jnp.abs(value), 0.0)
    typical = jnp.where(largest(sizes) > 0, largest(sizes), 1.0)
    pattern = scrambled(position + sizes.size, np)[position:].reshape(sizes.shape)
    return jnp.where(sizes > 0, sizes, typical) * pattern


class WithSensitivity:
    """The stepper `rebuilt(values)`, with shorter steps where a derivative with respect to `values` needs them."""

    def __init__(self, rebuilt: Callable[[list[Array]], FlowStepper], values: list[Array]) -> None:
        self._rebuilt = rebuilt
        self._stepper = rebuilt(values)
        self._values = lax.stop_gradient(values)
        self._directions = [_direction(value, position) for position, value in enumerate(self._values)]

    def begin(self) -> _Carry:
        def first_state(values: list[Array]) -> Array:
            return self._rebuilt(values).begin().state

        _, perturbation = jax.jvp(first_state, (self._values,), (self._directions,))
        return _Carry(run=self._stepper.begin(), perturbation=perturbation, peak=0.0, rejections=0.0)

    def advance(self, carry: _Carry) -> _Carry:
        integrator = self._stepper.integrator
        trial = self._stepper.trial(carry.run, differentiated=True)
        assert isinstance(integrator, OneStep)
        warm, window, state, memory = lax.stop_gradient(
            (trial.dynamics.warm, trial.dynamics.window, carry.run.state, carry.run.memory)
        )
        # What a method carries from its last step was not perturbed, so it must start afresh.
        span = lax.stop_gradient(trial.span)._replace(jumped=jnp.asarray(True))

        def step(values: list[Array], state: Array) -> tuple[Array, Array]:
            taken = integrator.step(self._rebuilt(values).dynamics(warm, state, window), span, state, memory)
            return taken.state, taken.error

        before = lax.stop_gradient(carry.perturbation)
        _, (after, error) = jax.jvp(step, (self._values, state), (self._directions, before))
        rtol = _LOOSER * trial.dynamics.rtol
        peak = jnp.maximum(lax.stop_gradient(carry.peak), largest(before))
        size = error_size(error, before, after, rtol, _NEGLIGIBLE * rtol * jnp.maximum(peak, largest(after)))
        is_short = span.length <= jnp.maximum(trial.dynamics.rtol, _SHORTEST) * (1 + span.t0)
        size = jnp.where(jnp.isfinite(size) & ~is_short & (carry.rejections >= 0), size, 0.0)

        attempt = integrator.attempt(trial.dynamics, trial.span, carry.run.state, carry.run.memory, size)
        trial, attempt = self._stepper.across_jumps(carry.run, trial, attempt, differentiated=True)
        return _Carry(
            run=self._stepper.settle(carry.run, trial, attempt, differentiated=True),
            perturbation=jnp.where(attempt.accepted & jnp.isfinite(after), after, before),
            peak=peak,
            rejections=chattering.after_attempt(carry.rejections, attempt.accepted, jnp.asarray(True)),
        )

    def observe(self, carry: _Carry, t: jax.Array) -> Row:
        return self._stepper.observe(carry.run, t)

    def report(self, carry: _Carry, rows_saved: Scalar) -> Report:
        return self._stepper.report(carry.run, rows_saved)
