"""One attempted step of a flow, and what is saved of it.

The loop is the package's own and not `diffeqsolve`, since it must pause for Ctrl-C, carry warm starts,
keep a failed run, and name an inner failure.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._integrators import strain
from .._integrators.events import first_zero
from .._integrators.integrator import Gear, Integrator, error_size, growth
from .._integrators.resolvent_steps import ResolventSteps
from .._method.levels import Ledger, Levels, Setting
from .._method.method import Flow
from .._numerics.arrays import Array, divide, norm
from .._numerics.user_code.callables import UserFunction
from .._outcomes import Status
from .stepper import (
    RUNNING,
    Limits,
    Stepper,
    Summary,
    code_of,
    has_collapsed,
    size_of,
    step_code,
    zeros_like_shapes,
)

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class _Carry(NamedTuple):
    t: Array
    state: Array
    next_t: Array
    span: Array  # where the last attempt began and ended
    dense: Any
    memory: Any
    code: Array
    attempts: Array
    steps: Array
    warm: Any
    weighted_sum: Array
    total_weight: Array
    slope: Array
    evaluations: Array
    gear: Gear
    first_speed: Array
    strain: Array


class _Dynamics(eqx.Module):
    """What the integrator gets as its `system`."""

    flow: Any
    setting: Setting
    warm: Any
    rtol: Array
    atol: Array
    stiff: Array
    # The times between two jumps of the schedules, if they have any.
    window: Any
    dim: int = eqx.field(static=True)

    def own_side(self, t: Array) -> Array:
        """A step that begins or ends at a jump reads the schedules on its own side of it."""
        return t if self.window is None else t + lax.stop_gradient(jnp.clip(t, *self.window) - t)

    def field(self, t: Array, state: Array) -> Array:
        return self.flow.field(Levels(self.setting, self.warm), self.own_side(t), state)

    def implicit(self, t: Array, h: Array, state: Array) -> Array:
        return self.flow._implicit(Levels(self.setting, self.warm), self.own_side(t), h, state)

    def project(self, state: Array) -> Array:
        x = self.setting.statement.domain._project(state[: self.dim])
        return jnp.concatenate([x, state[self.dim :]])


class FlowStepper(Stepper):
    flow: Any
    setting: Setting
    start: Array
    # The fields of `Limits`, as one array.
    limits: Array
    # Times at which a step must end, padded with infinity.
    jumps: Array
    stop: UserFunction | None
    integrator: Integrator = dataclasses.field(metadata={"static": True})

    @property
    def _limits(self) -> Limits:
        return Limits(*lax.stop_gradient(self.limits))

    @property
    def _inclusion(self) -> bool:
        return isinstance(self.integrator, ResolventSteps)

    def _dynamics(self, warm: Any, stiff: Array, window: Any = None) -> _Dynamics:
        limits = self._limits
        return _Dynamics(
            self.flow, self.setting, warm, limits.rtol, limits.atol, stiff, window, len(self.start)
        )

    def _probe(self, t: Array, h: Array, state: Array, warm: Any) -> tuple[Array, Ledger]:
        """One evaluation for its side results: warm starts, call counts, failures and the operator's slope."""
        levels = Levels(self.setting, warm)
        value = (
            self.flow._implicit(levels, t, h, state) if self._inclusion else self.flow.field(levels, t, state)
        )
        if jnp.shape(value) != state.shape:
            raise ValueError(f"`field` must return an array of shape {state.shape}, not {jnp.shape(value)}.")
        return value, levels._ledger

    def begin(self) -> _Carry:
        t = self._limits.since
        first = jnp.minimum(t + self._limits.first_step, self._limits.until)
        state = self.flow.initial_state(Levels(self.setting), t, self.start)
        warm = zeros_like_shapes(jax.eval_shape(lambda: self._probe(t, first - t, state, None)[1].warm))
        dynamics = self._dynamics(warm, jnp.array(False))
        memory = self.integrator.first_memory(dynamics, t, first, state)
        return _Carry(
            t,
            state,
            first,
            jnp.stack([t, first]),
            zeros_like_shapes(self.integrator.dense_shapes(dynamics, t, first, state, memory)),
            memory,
            RUNNING,
            0.0,
            0.0,
            warm,
            0 * self.start,
            0.0,
            0.0,
            0.0,
            Gear(False, 0.0, t, 0.0),
            -1.0,
            0.0,
        )

    def advance(self, carry: _Carry, target: Array) -> _Carry:
        t0, x0, limits = carry.t, carry.state, self._limits
        # Resolvent steps have no dense output worth the name, so they land on each saved time.
        end = jnp.minimum(target, limits.until) if self._inclusion else limits.until
        t1, window = limits.end_of_step(t0, carry.next_t, end, self.jumps)
        h = (t1 - t0) / 3
        probed, ledger = self._probe(t0 if window is None else jnp.clip(t0, *window), h, x0, carry.warm)
        integrator, stiff = self.integrator, carry.gear.stiff
        dynamics = self._dynamics(ledger.warm, stiff, window)
        jumped = False if self.jumps is None else jnp.any(self.jumps == t0)
        attempt = integrator.attempt(dynamics, t0, t1, x0, carry.memory, jumped)
        x1, usable = (
            attempt.state,
            jnp.all(jnp.isfinite(attempt.state) & jnp.isfinite(attempt.error)) & attempt.ok,
        )
        error = error_size(dynamics, x0, attempt) * strain.caution(carry.strain, limits.rtol)
        error = jnp.where(usable, error, jnp.inf)
        keep = error < 1
        next_t = jnp.where(keep, t1, t0) + (t1 - t0) * growth(error, integrator.error_order(stiff))

        collapsed = ~keep & has_collapsed(t0, next_t - t0)
        inner_ok = ledger.ok & ~(collapsed & ~usable & any(each is not None for each in ledger.warm))
        size, is_last = jnp.where(keep | collapsed, size_of(x1), 0.0), carry.attempts + 1 >= limits.max_steps
        code = step_code(size, size_of(x0), self.start, inner_ok, collapsed, is_last)
        keep &= (code == RUNNING) | (code == code_of(Status.MAX_STEPS))

        span = jnp.stack([t0, t1])
        state_at = functools.partial(integrator.interpolate, attempt.dense, t0, t1)

        def position(t: Array) -> Array:
            return self._position(ledger.warm, t, state_at(t))

        if self.stop is not None:
            stopped, t1 = first_zero(lambda t: self.stop(t, position(t)), t0, t1)  # type: ignore[misc]
            x1 = jnp.where(stopped, state_at(t1), x1)
            code = jnp.where(keep & stopped, code_of(Status.STOPPED), code)
        times = t0 + (t1 - t0) * (_NODES + 1) / 2
        weights = jax.vmap(lambda t: self.flow.average_weight(t))(times) * _WEIGHTS * (t1 - t0) / 2
        points = lax.map(position, times) if self._reports else jax.vmap(position)(times)
        first_speed = carry.first_speed
        if self._inclusion and not self.flow.second_order:
            first_speed = jnp.where(carry.steps == 0, lax.stop_gradient(norm(probed - x0) / h), first_speed)
        new = (
            t1,
            x1,
            attempt.memory,
            carry.weighted_sum + weights @ points,
            carry.total_weight + jnp.sum(weights),
        )
        old = (t0, x0, carry.memory, carry.weighted_sum, carry.total_weight)
        t, state, memory, weighted_sum, total_weight = jax.tree.map(
            lambda a, b: jnp.where(keep, a, b), new, old
        )
        gear, next_t = integrator.shift(carry.gear, t, lax.stop_gradient(next_t), len(x0))
        return _Carry(
            t,
            state,
            next_t,
            span,
            attempt.dense,
            memory,
            code,
            carry.attempts + 1,
            carry.steps + keep,
            ledger.warm,
            weighted_sum,
            total_weight,
            jnp.maximum(carry.slope, ledger.slope),
            carry.evaluations + integrator.evaluations(len(x0), stiff),
            gear,
            first_speed,
            strain.after_attempt(carry.strain, keep, integrator.is_rosenbrock(stiff)),
        )

    @property
    def _reports(self) -> bool:
        return type(self.flow).reported is not Flow.reported

    def _position(self, warm: Any, t: Array, state: Array) -> Array:
        return (
            self.flow.reported(Levels(self.setting, warm), t, state)
            if self._reports
            else state[: len(self.start)]
        )

    def _velocity(self, carry: _Carry, t: Array, state: Array) -> Array:
        n = len(self.start)
        if self._inclusion:
            return state[n:] if self.flow.second_order else carry.dense.slope
        change = self.flow.field(Levels(self.setting, carry.warm), t, state)
        if not self._reports:
            return change[:n]
        return jax.jvp(lambda *at: self._position(carry.warm, *at), (t, state), (jnp.ones_like(t), change))[1]

    def _calls(self, carry: _Carry) -> tuple[Array, Array]:
        _, ledger = self._probe(carry.t, 1.0, carry.state, None)
        return carry.evaluations * ledger.operator_calls, carry.evaluations * ledger.resolvent_calls

    def observe(self, carry: _Carry, t: Array) -> Array:
        within = self.integrator.interpolate(carry.dense, carry.span[0], carry.span[1], t)
        state = jnp.where(t < carry.t, within, carry.state)
        y = self.flow.auxiliary(Levels(self.setting, carry.warm), t, state)
        velocity = self._velocity(carry, t, state)
        head = jnp.stack([t, sum(self._calls(carry)), lax.stop_gradient(norm(velocity))])
        further = [each for each in (y, velocity if self.flow.second_order else None) if each is not None]
        return jnp.concatenate([head, self._position(carry.warm, t, state), *further])

    def summarize(self, carry: _Carry) -> tuple[Summary, Array]:
        rejected = carry.attempts - carry.steps
        summary = Summary(
            carry.t,
            carry.code,
            carry.steps,
            rejected,
            *self._calls(carry),
            carry.slope,
            -1.0,
            carry.first_speed,
        )
        return summary, divide(carry.weighted_sum, carry.total_weight, self.start)
