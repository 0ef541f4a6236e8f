"""One attempted step of a flow, and what is saved of it.

Diffrax's solvers and step-size controller do the numerical work. The loop around them is the
package's own and not `diffeqsolve`, since it must pause for Ctrl-C, carry warm starts, keep a failed
run, and name an inner failure.
"""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._integrators import solvers, strain, switching
from .._integrators.events import first_zero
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
    dense_info: Any
    solver_state: Any
    controller_state: Any
    code: Array
    attempts: Array
    steps: Array
    warm: Any
    weighted_sum: Array
    total_weight: Array
    slope: Array
    evaluations: Array
    gear: switching.Gear
    first_speed: Array
    strain: Array


class _Dynamics(eqx.Module):
    """What the solver gets as `args`."""

    flow: Any
    setting: Setting
    warm: Any
    rtol: Array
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


def _field(t: Any, state: Array, dynamics: Any) -> Array:
    return _Dynamics.field(dynamics, t, state)


class FlowStepper(Stepper):
    flow: Any
    setting: Setting
    start: Array
    # The fields of `Limits`, as one array.
    limits: Array
    # Times at which a step must end, padded with infinity.
    jumps: Array
    stop: UserFunction | None
    solver: Any = dataclasses.field(metadata={"static": True})

    @property
    def _limits(self) -> Limits:
        return Limits(*lax.stop_gradient(self.limits))

    @property
    def _inclusion(self) -> bool:
        return isinstance(self.solver, ResolventSteps)

    def _tools(self, warm: Any, stiff: Array, window: Any = None) -> tuple[Any, Any, Any, _Dynamics]:
        rtol, atol = self._limits.rtol, self._limits.atol
        controller = diffrax.PIDController(rtol=rtol, atol=atol)
        terms = solvers.terms_for(self.solver, _field)
        dynamics = _Dynamics(self.flow, self.setting, warm, rtol, stiff, window, len(self.start))
        return solvers.with_tolerances(self.solver, controller), controller, terms, dynamics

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
        solver, controller, terms, dynamics = self._tools(warm, jnp.array(False))
        solver_state = solver.init(terms, t, first, state, dynamics)
        _, controller_state = controller.init(terms, t, first, state, first - t, dynamics, None, None)
        info = jax.eval_shape(lambda: solver.step(terms, t, first, state, dynamics, solver_state, False)[2])
        return _Carry(
            t,
            state,
            first,
            jnp.stack([t, first]),
            zeros_like_shapes(info),
            solver_state,
            controller_state,
            RUNNING,
            0.0,
            0.0,
            warm,
            0 * self.start,
            0.0,
            0.0,
            0.0,
            switching.FIRST_GEAR._replace(explicit_since=t),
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
        solver, controller, terms, dynamics = self._tools(ledger.warm, carry.gear.stiff, window)
        jumped = False if self.jumps is None else jnp.any(self.jumps == t0)
        x1, error, info, solver_state, result = solver.step(
            terms, t0, t1, x0, dynamics, carry.solver_state, jumped
        )
        usable = jnp.all(jnp.isfinite(x1) & jnp.isfinite(error)) & (result == diffrax.RESULTS.successful)
        keep, _, next_t, _, controller_state, _ = controller.adapt_step_size(
            t0,
            t1,
            x0,
            x1,
            dynamics,
            jnp.where(usable, error * strain.caution(carry.strain, limits.rtol), jnp.inf),
            solvers.error_order(solver, terms, carry.gear.stiff),
            carry.controller_state,
        )
        keep &= usable

        collapsed = ~keep & has_collapsed(t0, next_t - t0)
        inner_ok = ledger.ok & ~(collapsed & ~usable & any(each is not None for each in ledger.warm))
        size, is_last = jnp.where(keep | collapsed, size_of(x1), 0.0), carry.attempts + 1 >= limits.max_steps
        code = step_code(size, size_of(x0), self.start, inner_ok, collapsed, is_last)
        keep &= (code == RUNNING) | (code == code_of(Status.MAX_STEPS))

        span = jnp.stack([t0, t1])
        interpolation = solver.interpolation_cls(t0=t0, t1=t1, **info)

        def position(t: Array) -> Array:
            return self._position(ledger.warm, t, interpolation.evaluate(t))

        if self.stop is not None:
            stopped, t1 = first_zero(lambda t: self.stop(t, position(t)), t0, t1)  # type: ignore[misc]
            x1 = jnp.where(stopped, interpolation.evaluate(t1), x1)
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
            solver_state,
            carry.weighted_sum + weights @ points,
            carry.total_weight + jnp.sum(weights),
        )
        old = (t0, x0, carry.solver_state, carry.weighted_sum, carry.total_weight)
        t, state, solver_state, weighted_sum, total_weight = jax.tree.map(
            lambda a, b: jnp.where(keep, a, b), new, old
        )
        gear, evaluations = (
            carry.gear,
            carry.evaluations + solvers.evaluations(solver, len(x0), carry.gear.stiff),
        )
        if isinstance(solver, switching.Switching):
            gear, next_t = switching.shift(gear, t, lax.stop_gradient(next_t), len(x0))
        return _Carry(
            t,
            state,
            lax.stop_gradient(next_t),
            span,
            info,
            solver_state,
            controller_state,
            code,
            carry.attempts + 1,
            carry.steps + keep,
            ledger.warm,
            weighted_sum,
            total_weight,
            jnp.maximum(carry.slope, ledger.slope),
            evaluations,
            gear,
            first_speed,
            strain.after_attempt(carry.strain, keep, solvers.is_rosenbrock(solver, carry.gear.stiff)),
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
            return state[n:] if self.flow.second_order else carry.dense_info["slope"]
        change = self.flow.field(Levels(self.setting, carry.warm), t, state)
        if not self._reports:
            return change[:n]
        return jax.jvp(lambda *at: self._position(carry.warm, *at), (t, state), (jnp.ones_like(t), change))[1]

    def _calls(self, carry: _Carry) -> tuple[Array, Array]:
        _, ledger = self._probe(carry.t, 1.0, carry.state, None)
        return carry.evaluations * ledger.operator_calls, carry.evaluations * ledger.resolvent_calls

    def observe(self, carry: _Carry, t: Array) -> Array:
        interpolation = self.solver.interpolation_cls(t0=carry.span[0], t1=carry.span[1], **carry.dense_info)
        state = jnp.where(t < carry.t, interpolation.evaluate(t), carry.state)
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
