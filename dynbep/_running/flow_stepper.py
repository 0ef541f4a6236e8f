"""One attempted step of a flow, and what is saved of it.

The loop is the package's own and not `diffeqsolve`, since it must pause for Ctrl-C, carry warm starts,
keep a failed run, and name an inner failure.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import Array, Count, Flag, PyTree, Scalar, divide, norm
from .._base.outcomes import Status
from .._integrators import events
from .._integrators.dynamics import Dynamics, Window
from .._integrators.integrator import Attempt, Integrator, Span
from .._integrators.resolvent_steps import ResolventSteps
from .._integrators.rosenbrock import Rosenbrock
from .._integrators.sparse_factors import SparseJacobian
from .._integrators.switch_times import SwitchTimes
from .._jax import switches
from .._jax.control import choose, unknown_like, zeros_like_result
from .._jax.frozen import Data
from .._method.bound import BoundMethod
from .._method.discretization import FlowStep
from .._method.flat_flow import whole_state
from .._method.hooks import first_state
from .._method.ledgers import Ledger, Rehearsal, Secant, Warm
from .._method.levels import Levels
from .._method.method import Flow
from . import restarts, speed
from .failures import failure_code, has_collapsed, size_of, unless_ended
from .layout import Row, Saved
from .limits import Limits
from .reports import NOT_MEASURED, RUNNING, Report, Summary, code_of
from .schedules import schedules_by_name, with_logarithms
from .step_ends import Ending, plan_step
from .stepper import Stepper
from .stopping import Stop

# The average is integrated by Gauss's rule.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
# As shares of 1 + t, from rounding to a usual first step.
_LOOKS_AHEAD = np.geomspace(1e-15, 1e-3, 7)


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


class Trial(NamedTuple):
    """A step that is about to be attempted."""

    span: Span
    dynamics: Dynamics
    # One evaluation at its start, and that evaluation's side results.
    first_value: Array
    ledger: Ledger
    ending: Ending


class FlowStepper(Stepper[Carry]):
    flow: Flow
    # The fields of `Limits`, as one array.
    limits: Array
    # Times at which a step must end, padded with infinity.
    jumps: Array | None
    integrator: Integrator = dataclasses.field(metadata={"static": True})
    # The other two fields of its `Choice`.
    differentiable: Integrator | None = dataclasses.field(metadata={"static": True})
    pattern: SparseJacobian | None

    @functools.cached_property
    def place_of_limits(self) -> int:
        """Among its frozen data. A flow's passes differ in that array alone."""
        return next(place for place, leaf in enumerate(self.data) if leaf is self.limits)

    def with_limits(self, data: Data, limits: Array) -> Data:
        return [*data[: self.place_of_limits], limits, *data[self.place_of_limits + 1 :]]

    @property
    def cost(self) -> float:
        return self.integrator.cost

    @property
    def _limits(self) -> Limits:
        return Limits.unpacked(lax.stop_gradient(self.limits))

    @property
    def _inclusion(self) -> bool:
        return isinstance(self.integrator, ResolventSteps)

    @property
    def _maps_state_to_x(self) -> bool:
        return self.flow._writes("reported")

    @property
    def controls_error(self) -> bool:
        return True

    @property
    def longest_stretch(self) -> float:
        return restarts.KEPT if self.flow._writes("event") else np.inf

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
        value = _change(self.flow, levels, t, h, state, len(self.start), self._inclusion)
        if value is None or jnp.shape(value) != state.shape:
            found = None if value is None else jnp.shape(value)
            raise ValueError(f"`field` must return an array of shape {state.shape}, not {found}.")
        return value, levels._ledger

    def begin(self) -> Carry:
        limits = self._limits
        t = jnp.asarray(limits.since)
        span = Span(t0=t, t1=jnp.minimum(t + limits.first_step, limits.until))
        state = (
            first_state(self.flow, Levels(self.setting), t, self.start)
            if self.resumed is None
            else self.resumed
        )
        if self._inclusion and self.flow.second_order:  # a jump into the domain is no velocity
            state = self.dynamics(None, state).project(t, state)

        def left_behind() -> tuple[Warm, Secant]:
            _, ledger = self._evaluate(t, span.length, state, None)
            return ledger.warm, ledger.last_read

        warm, last_read = zeros_like_result(left_behind)
        memory, dense = self.integrator.begin(self.dynamics(warm, state), span, state)
        return Carry(
            t=t,
            state=state,
            path=Segment(span=span, dense=dense, error=jnp.zeros_like(state)),
            wanted=span.length,
            memory=memory,
            warm=warm,
            last_read=unknown_like(last_read),
            code=RUNNING,
            ending=Ending(),
            stop_state=StopState(),
            events=restarts.Events.none() if self.flow._writes("event") else None,
            weighted_sum=0 * self.start,
            total_weight=0.0,
            peak=lax.stop_gradient(jnp.abs(self.start)),
            attempts=0.0,
            effort=0.0,
            steps=0.0,
            evaluations=0.0,
            slope=0.0,
            first_speed=NOT_MEASURED,
        )

    def advance(self, carry: Carry) -> Carry:
        # Exact powers are a third of a small flow's time. In a larger one, XLA's exponentials cost more than they save.
        is_small = isinstance(self.integrator, Rosenbrock)
        stepper = self.replace(flow=with_logarithms(self.flow)) if is_small else self
        trial = stepper.trial(carry, as_written=self)
        attempt = self.integrator.attempt(trial.dynamics, trial.span, carry.state, carry.memory)
        return stepper.settle(carry, trial, attempt)

    def trial(self, carry: Carry, differentiated: bool = False, as_written: Self | None = None) -> Trial:
        """Switches are looked for in the flow `as_written`, since an exponential of ours would pass for a bump."""
        t0 = carry.t
        limits = self._limits
        span, window, ending = plan_step(
            t0,
            jnp.minimum(carry.wanted, limits.step_scale * self.integrator.longest_share * (1 + t0)),
            carry.ending,
            limits=limits,
            jumps=self.jumps,
            switch_times=SwitchTimes(
                switches.in_time((as_written or self)._rehearsed_change, t0, carry.state), t0
            ),
            differentiated=differentiated,
        )
        if carry.events is not None:
            span = span._replace(jumped=span.jumped | (carry.events.side == 0))
        # At a jump, the schedules are read on the step's side of it. A third is an inclusion's shortest substep.
        own_side = t0 if window is None else jnp.clip(t0, *window)
        value, ledger = self._evaluate(own_side, span.length / 3, carry.state, carry.warm, carry.last_read)
        return Trial(
            span=span,
            dynamics=self.dynamics(ledger.warm, carry.state, window),
            first_value=value,
            ledger=ledger,
            ending=ending,
        )

    def settle(self, carry: Carry, trial: Trial, attempt: Attempt, differentiated: bool = False) -> Carry:
        """Keep the step or not, and end it at an event or where `stop` fires."""
        span = trial.span
        warm = trial.ledger.warm
        code = self._code(carry, trial, attempt)
        keep = attempt.accepted & ((code == RUNNING) | (code == code_of(Status.MAX_STEPS)))
        path = Segment(span=span, dense=attempt.dense, error=lax.stop_gradient(attempt.error))
        end = span.t1
        state = attempt.state
        stop_state = carry.stop_state
        is_stopped: Flag = False
        if carry.events is not None:
            fall = self._fall(path, warm, carry.events, differentiated)
            end = fall.t
            state = jnp.where(fall.found, self._state_at(path, end), state)
        if self.stop is not None:
            crossing = self._crossing(self.stop, carry, path, end, differentiated)
            fired_at = jnp.where(crossing.found, lax.stop_gradient(crossing.t), np.inf)
            stop_state = StopState(
                sign=crossing.sign,
                was_nan=stop_state.was_nan | crossing.met_nan,
                fired_at=jnp.minimum(stop_state.fired_at, fired_at),
            )
            is_stopped = crossing.found & (self._limits.heeds_stop > 0)
            end = jnp.where(is_stopped, crossing.t, end)
            state = jnp.where(is_stopped, self._state_at(path, end), state)
            code = jnp.where(keep & is_stopped, code_of(Status.STOPPED), code)
        weighted_sum, total_weight, sizes = self._integrals(path, warm, span.t0, end, state)
        fired, wanted = carry.events, attempt.wanted
        if carry.events is not None:
            has_fired = keep & fall.found & jnp.logical_not(is_stopped)
            after = self.flow.after_event(Levels(self.setting, Ledger(warm)), jnp.asarray(end), state)
            state = jnp.where(has_fired, after, state)
            fired = carry.events.after(has_fired, end, jnp.where(keep, fall.sign, carry.events.side))
            wanted = jnp.where(has_fired, jnp.minimum(wanted, fired.gap), wanted)
            is_crowded = restarts.accumulate(carry.events.gap, fired.gap, end - self._limits.since)
            code = unless_ended(code, has_fired & is_crowded, Status.STEP_SIZE_COLLAPSED)
        moved = {
            "t": end,
            "state": state,
            "path": path,
            "ending": trial.ending,
            "stop_state": stop_state,
            "weighted_sum": carry.weighted_sum + weighted_sum,
            "total_weight": carry.total_weight + total_weight,
            "peak": jnp.maximum(carry.peak, lax.stop_gradient(sizes)),
        }
        first_speed = carry.first_speed
        if self._inclusion and not self.flow.second_order:  # it has no field to read that from
            first_move = lax.stop_gradient(norm((trial.first_value - carry.state)[: len(self.start)]))
            first_speed = jnp.where(carry.steps == 0, first_move / (span.length / 3), first_speed)
        return Carry(
            **choose(keep, moved, {name: getattr(carry, name) for name in moved}),
            events=fired,
            wanted=wanted,
            memory=attempt.memory,
            warm=warm,
            last_read=trial.ledger.last_read,
            code=code,
            attempts=carry.attempts + 1,
            effort=carry.effort + self.integrator.effort(carry.memory, len(carry.state)),
            steps=carry.steps + keep,
            evaluations=carry.evaluations + attempt.evaluations,
            slope=jnp.maximum(carry.slope, trial.ledger.slope),
            first_speed=first_speed,
        )

    def _code(self, carry: Carry, trial: Trial, attempt: Attempt) -> Array:
        collapsed = ~attempt.accepted & has_collapsed(carry.t, attempt.wanted)
        # An inner solver that fails within a step gives NaN, which shorter steps then fail to avoid.
        has_inner_solver = any(each is not None for each in trial.ledger.warm)
        failed_within = collapsed & ~attempt.usable & has_inner_solver
        # A rejected step may be wild, and that ends nothing.
        size = jnp.where(attempt.accepted | collapsed, size_of(attempt.state), 0.0)
        code = failure_code(size, size_of(carry.state), self.start, inner_ok=trial.ledger.ok & ~failed_within)
        code = unless_ended(code, collapsed, Status.STEP_SIZE_COLLAPSED)
        limits = self._limits
        is_spent = (carry.attempts + 1 >= limits.max_steps) | (carry.evaluations >= limits.max_evaluations)
        return unless_ended(code, is_spent, Status.MAX_STEPS)

    def _fall(
        self, path: Segment, warm: Warm, fired: restarts.Events, differentiated: bool
    ) -> events.Crossing:
        def value(t: PyTree) -> Array:
            return jnp.asarray(
                self.flow.event(Levels(self.setting, Ledger(warm)), t, self._state_at(path, t))
            )

        fall = events.first_fall(value, path.span.t0, path.span.t1, fired.side)
        return events.with_derivative(value, fall) if differentiated else fall

    def _crossing(
        self, stop: Stop, carry: Carry, path: Segment, end: Array, differentiated: bool
    ) -> events.Crossing:
        stop_state = carry.stop_state

        def value(t: Array) -> Array:
            x = self._position(carry.warm, t, self._state_at(path, t))
            found = stop(t, x, functools.partial(self._seen, path, carry.warm, t))
            return jnp.where(jnp.isinf(stop_state.fired_at), found, stop_state.sign)

        crossing = events.first_zero(value, path.span.t0, end, stop_state.sign)
        return events.with_derivative(value, crossing) if differentiated else crossing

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
        saved = self.packing.unpacked(np.zeros(self.packing.size))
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
            saved=self._saved(
                x, y, velocity, self._average_at(carry, t, x) if self.keeps.velocity else x, state
            ),
        )

    def _average_at(self, carry: Carry, t: Array, x: Array) -> Array:
        """The carry's sums reach to the end of the step, so the part after t is taken off."""
        late_sum, late_weight, _ = self._integrals(carry.path, carry.warm, t, carry.t, carry.state)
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
            stop_time=jnp.minimum(carry.stop_state.fired_at, carry.t),
        )
        average = divide(carry.weighted_sum, carry.total_weight, self.start)
        report = Report(rows_saved=rows_saved, summary=summary, average=average, peak=carry.peak)
        return report if carry.events is None else report._replace(event_times=carry.events.times)

    def read_failed_step(self, carry: Carry) -> None:
        """The steps have shrunk to nothing before the fault, so it lies just ahead."""
        lengths = (1 + carry.t) * _LOOKS_AHEAD
        value, _ = self._evaluate(carry.t, lengths[0], carry.state, None)
        for h in lengths:
            self._evaluate(carry.t + h, h, carry.state if self._inclusion else carry.state + h * value, None)

    def _rehearsed_change(self, t: Array, state: Array) -> Array:
        # Any traced number that does not depend on t serves as h, since only the trace is read.
        return _change(
            self.flow, Levels(self.setting, Rehearsal()), t, state[0], state, len(self.start), self._inclusion
        )


def _change(
    flow: Flow, levels: Levels, t: Array, h: Scalar, state: Array, dim: int, is_inclusion: bool
) -> Array:
    """The field, or for an inclusion the end of an implicit step of length h. Nothing else reads h."""
    t, h, state = map(jnp.asarray, (t, h, state))
    return (
        FlowStep(flow, levels, t, h, state, dim).implicit() if is_inclusion else flow.field(levels, t, state)
    )


def rehearse_flow(bound: BoundMethod[Flow], ledger: Rehearsal, is_inclusion: bool) -> PyTree:
    """Call each of the flow's own functions once. The `ledger` sees those that move x."""
    flow = bound.method
    levels = Levels(bound.setting, ledger)
    unseen = levels.uncounted()
    t = jnp.asarray(bound.first)
    state = first_state(flow, unseen, t, bound.start)
    change = _change(flow, levels, t, state[0], state, len(bound.start), is_inclusion)
    optional = (hook for hook in ("event", "after_event", "diffusion") if flow._writes(hook))
    further = [getattr(flow, hook)(unseen, t, state) for hook in optional]
    return (
        change,
        flow.reported(levels, t, state),
        flow.auxiliary(unseen, t, state),
        flow.average_weight(t),
        further,
    )
