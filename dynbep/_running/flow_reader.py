"""What a flow's loop carries, and what is read from that: its rows, its report, and the arguments of `stop`."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import Array, Count, Flag, PyTree, Scalar, divide
from .._integrators.dynamics import Dynamics, Window
from .._integrators.integrator import Integrator, Span
from .._integrators.resolvent_steps import ResolventSteps
from .._integrators.sparse_factors import SparseJacobian
from .._method.discretization import FlowStep
from .._method.flat_flow import whole_state
from .._method.flow import Flow
from .._method.hooks import first_state
from .._method.ledgers import Ledger, Rehearsal, Secant, Warm
from .._method.levels import Levels
from . import restarts, speed
from .layout import Row, Saved
from .limits import Limits
from .reports import Report, Summary
from .schedules import schedules_by_name, with_logarithms
from .step_ends import Ending
from .stepper import Stepper

# The average is integrated by Gauss's rule.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class Segment(NamedTuple):
    """The last accepted step."""

    span: Span
    dense: PyTree
    error: Array


class StopState(NamedTuple):
    """What `stop` has done so far."""

    sign: Scalar = np.nan
    was_nan: Flag = False
    fired_at: Scalar = np.inf


class Carry(NamedTuple):
    t: Array
    state: Array
    path: Segment
    # The length to try next, and what the integrator and the inner solvers keep for that.
    wanted: Array
    memory: PyTree
    warm: Warm
    last_read: Secant
    code: Count
    ending: Ending
    stop_state: StopState
    events: restarts.Events | None
    # For the average.
    weighted_sum: Array
    total_weight: Scalar
    # For the report.
    peak: Array
    attempts: Scalar
    effort: Scalar
    steps: Scalar
    evaluations: Scalar
    slope: Scalar
    first_speed: Scalar


class FlowReader(Stepper[Carry]):
    flow: Flow
    # The fields of `Limits`, as one array.
    limits: Array
    # Times at which a step must end, padded with infinity.
    jumps: Array | None
    integrator: Integrator = dataclasses.field(metadata={"static": True})
    # The other two fields of its `Choice`.
    differentiable: Integrator | None = dataclasses.field(metadata={"static": True})
    pattern: SparseJacobian | None
    # Whether it may drive nearby paths apart.
    may_repel: bool = dataclasses.field(metadata={"static": True})

    @property
    def _limits(self) -> Limits:
        return Limits.unpacked(lax.stop_gradient(self.limits))

    @property
    def _inclusion(self) -> bool:
        return isinstance(self.integrator, ResolventSteps)

    @property
    def _maps_state_to_x(self) -> bool:
        return "reported" in self.flow._hooks

    @property
    def _quickened(self) -> Self:
        return self.replace(flow=with_logarithms(self.flow)) if self.integrator.is_for_small_flows else self

    def dynamics(self, warm: Warm, state: Array, window: Window | None = None) -> Dynamics:
        limits = self._limits
        return Dynamics(
            flow=self.flow,
            setting=self.setting,
            warm=warm,
            rtol=limits.rtol,
            atol=limits.atol_of(state),
            window=window,
            pattern=self.pattern,
            dim=len(self.start),
        )

    def _evaluate(
        self, t: Array, h: Scalar, state: Array, warm: Warm, last_read: Secant = None
    ) -> tuple[Array, Ledger]:
        """One evaluation for its side results: warm starts, call counts, failures and the operator's slope."""
        levels = Levels(self.setting, Ledger(warm, last_read))
        value = change_of(self.flow, levels, t, h, state, len(self.start), self._inclusion)
        if value is None or jnp.shape(value) != state.shape:
            found = None if value is None else jnp.shape(value)
            raise ValueError(f"`field` must return an array of shape {state.shape}, not {found}.")
        return value, levels._ledger

    def _seen(self, path: Segment, warm: Warm, t: PyTree, name: str) -> PyTree:
        """What a `stop` gets under this name."""
        levels = Levels(self.setting, Ledger(warm))
        state = self._state_at(path, t)
        n = len(self.start)

        def x_at(t: Array) -> Array:
            return self._position(warm, t, self._state_at(path, t))

        def velocity() -> Array:
            """A stiff field is mostly the path's error, so for a flow of first order it is the path's slope."""
            if not self.flow.second_order or self._maps_state_to_x:
                return jax.jvp(x_at, (t,), (jnp.ones_like(t),))[1]
            return state[n : 2 * n] if self._inclusion else self.flow.field(levels, t, state)[:n]

        own: dict[str, Callable[[], PyTree]] = {
            "t": lambda: t,
            "x": lambda: x_at(t),
            "y": lambda: self.flow.auxiliary(levels, t, state),
            "velocity": velocity,
            "state": lambda: state,
        }
        return own[name]() if name in own else schedules_by_name(self.flow)[name].at_time(t)

    def offered(self) -> dict[str, PyTree]:
        """The shapes of what `_seen` gives."""
        saved = self.blank_row
        state = whole_state(self.flow, saved.x, saved.state)
        own = {"t": 0.0, "x": saved.x, "y": saved.y, "velocity": saved.x, "state": state}
        return own | {name: 0.0 for name in schedules_by_name(self.flow) if name not in own}

    def _integrals(
        self, path: Segment, warm: Warm, begin: Array, end: Array, state: Array
    ) -> tuple[Array, Array, Array]:
        """Of λx and of λ, from `begin` to the `state` at `end`, within a step. With them come the sizes of x."""
        half = (end - begin) / 2
        times = begin + half * (_NODES + 1)
        weights = jax.vmap(lambda t: self.flow.average_weight(t))(times) * _WEIGHTS * half
        if self._maps_state_to_x:
            points = lax.map(lambda t: self._position(warm, t, self._state_at(path, t)), times)
            return weights @ points, jnp.sum(weights), jnp.abs(points).max(axis=0)
        n = len(self.start)
        total = self.integrator.weighted_sum(path.dense, path.span, times, weights)[:n]
        return total, jnp.sum(weights), jnp.abs(state[:n])

    def _state_at(self, path: Segment, t: Array) -> Array:
        return self.integrator.interpolate(path.dense, path.span, t)

    def _position(self, warm: Warm, t: Array, state: Array) -> Array:
        if self._maps_state_to_x:
            return self.flow.reported(Levels(self.setting, Ledger(warm)), jnp.asarray(t), state)
        return state[: len(self.start)]

    def _motion(self, carry: Carry, t: jax.Array, state: Array, samples: speed.Samples) -> speed.Motion:
        """Of the reported x."""
        n = len(self.start)
        path = carry.path
        has_begun = carry.steps > 0
        slope = samples.slope
        own = slice(None) if self._maps_state_to_x else slice(n)
        limits = self._limits
        doubt = speed.slope_error(
            samples.at_thirds[:, own],
            slope[own],
            path.error[own],
            path.span.length,
            limits.rtol,
            limits.atol_of(state)[own],
        )
        if not self._inclusion:
            field = self.flow.field(Levels(self.setting, Ledger(carry.warm)), t, state)
        else:
            field = jnp.roll(state, n) if self.flow.second_order else slope
        motion = speed.Motion(
            field=field, slope=jnp.where(has_begun, slope, field), doubt=lax.stop_gradient(has_begun * doubt)
        )
        if not self._maps_state_to_x:
            return motion._replace(field=motion.field[:n], slope=motion.slope[:n])
        _, change = jax.linearize(lambda t, state: self._position(carry.warm, t, state), t, state)
        field, slope = lax.map(lambda each: change(jnp.ones_like(t), each), jnp.stack(motion[:2]))
        # What is reported is a resolvent of the state, which magnifies no error. Where it rests, it has none.
        return speed.Motion(field=field, slope=slope, doubt=jnp.any(slope != 0) * motion.doubt)

    def _calls(self, carry: Carry) -> tuple[Scalar, Scalar]:
        _, ledger = self._evaluate(carry.t, 1.0, carry.state, None)
        return carry.evaluations * ledger.operator_calls, carry.evaluations * ledger.resolvent_calls

    def observe(self, carry: Carry, t: jax.Array) -> Row:
        samples = speed.sampled(lambda t: self._state_at(carry.path, t), carry.path.span, t)
        state = jnp.where(t < carry.t, samples.point, carry.state)
        if self._inclusion:  # the path between two points of the domain can leave it, within the tolerance
            state = jnp.where(carry.steps > 0, self.dynamics(carry.warm, state).project(t, state), state)
        y = self.flow.auxiliary(Levels(self.setting, Ledger(carry.warm)), t, state)
        velocity, own_speed = speed.resolved(self._motion(carry, t, state, samples))
        if self._inclusion and not self.flow.second_order:  # it has no field, and before a step no slope
            velocity = jnp.where(carry.steps > 0, velocity, jnp.nan)
        x = self._position(carry.warm, t, state)
        return Row(
            t=t,
            work=jnp.add(*self._calls(carry)),
            speed=lax.stop_gradient(own_speed),
            step=lax.stop_gradient(carry.path.span.length),
            saved=self._saved(
                x, y, velocity, self._average_at(carry, t, x) if self.keeps.velocity else x, state
            ),
        )

    def _average_at(self, carry: Carry, t: Array, x: Array) -> Array:
        """The carry's sums reach to the end of the step, so the part after t is taken off."""
        late_sum, late_weight, _ = self._quickened._integrals(carry.path, carry.warm, t, carry.t, carry.state)
        has_begun = t > self._limits.since
        return divide(carry.weighted_sum - late_sum, has_begun * (carry.total_weight - late_weight), x)

    def _saved(self, x: Array, y: PyTree, velocity: Array, average: Array, state: Array) -> Saved:
        further = state if self._maps_state_to_x else state[len(self.start) :]
        return Saved(
            x=x,
            y=y,
            velocity=velocity if self.flow.second_order or self.keeps.velocity else None,
            average=average if self.keeps.velocity else None,
            state=further if self.keeps.state else None,
        )

    def sample_row(self) -> Saved:
        levels = Levels(self.setting, Rehearsal())
        t = jnp.asarray(self._limits.since)
        state = first_state(self.flow, levels, t, self.start)
        if self._maps_state_to_x and jnp.shape(x := self.flow.reported(levels, t, state)) != self.start.shape:
            raise ValueError(
                f"`reported` must return a point of shape {self.start.shape}, not {jnp.shape(x)}."
            )
        return self._saved(self.start, self.flow.auxiliary(levels, t, state), self.start, self.start, state)

    def report(self, carry: Carry, rows_saved: Scalar) -> Report:
        operator_calls, resolvent_calls = self._calls(carry)
        summary = Summary(
            t=carry.t,
            code=carry.code,
            steps=carry.steps,
            rejected_steps=carry.attempts - carry.steps,
            operator_calls=operator_calls,
            resolvent_calls=resolvent_calls,
            slope=carry.slope,
            first_speed=carry.first_speed,
            evaluations=carry.evaluations,
            stop_was_nan=carry.stop_state.was_nan,
            events=0.0 if carry.events is None else carry.events.number,
            events_accumulated=carry.events is not None and carry.events.have_accumulated,
            stop_time=jnp.minimum(carry.stop_state.fired_at, carry.t),
        )
        average = divide(carry.weighted_sum, carry.total_weight, self.start)
        report = Report(
            rows_saved=rows_saved,
            summary=summary,
            average=average,
            peak=carry.peak,
            previous=np.zeros(len(average)),
        )
        return report if carry.events is None else report._replace(further=carry.events.times)


def change_of(
    flow: Flow, levels: Levels, t: Array, h: Scalar, state: Array, dim: int, is_inclusion: bool
) -> Array:
    """The field, or for an inclusion the end of a forward-backward step of length h. Nothing else reads h."""
    t, h, state = map(jnp.asarray, (t, h, state))
    return (
        FlowStep(flow, levels, t, h, state, dim).forward_backward()
        if is_inclusion
        else flow.field(levels, t, state)
    )
