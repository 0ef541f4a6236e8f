"""One attempted step of a flow.

The loop is the package's own and not `diffeqsolve`, since it must pause for Ctrl-C, carry warm starts,
keep a failed run, and name an inner failure.
"""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import Array, Flag, PyTree, norm
from .._base.outcomes import Status
from .._integrators import state_jumps
from .._integrators.dynamics import Dynamics
from .._integrators.integrator import Attempt, Span
from .._integrators.switch_times import SwitchTimes
from .._jax import switches
from .._jax.control import choose, unknown_like, zeros_like_result
from .._jax.frozen import Data
from .._method import events
from .._method.bound import BoundMethod
from .._method.flow import Flow
from .._method.hooks import first_state
from .._method.ledgers import Ledger, Rehearsal, Secant, Warm
from .._method.levels import Levels
from . import restarts
from .failures import has_collapsed, size_of, unless_ended
from .flow_reader import Carry, FlowReader, Segment, StopState, change_of
from .reports import NOT_MEASURED, RUNNING, code_of
from .step_ends import Ending, plan_step
from .stopping import Stop

# As shares of 1 + t, from rounding to a usual first step.
_LOOKS_AHEAD = np.geomspace(1e-15, 1e-3, 7)


class Trial(NamedTuple):
    """A step that is about to be attempted."""

    span: Span
    dynamics: Dynamics
    # One evaluation at its start, and that evaluation's side results.
    first_value: Array
    ledger: Ledger
    ending: Ending
    # Where a user's field may jump with the state. Ours are monotone, or smooth.
    switches: state_jumps.Switches | None = None


class FlowStepper(FlowReader):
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
    def controls_error(self) -> bool:
        return True

    @property
    def longest_stretch(self) -> float:
        return restarts.KEPT if "event" in self.flow._hooks else np.inf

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
            events=restarts.Events.none() if "event" in self.flow._hooks else None,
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
        stepper = self._quickened
        trial = stepper.trial(carry, as_written=self)
        attempt = self.integrator.attempt(trial.dynamics, trial.span, carry.state, carry.memory)
        return stepper.settle(carry, *self.across_jumps(carry, trial, attempt))

    def across_jumps(
        self, carry: Carry, trial: Trial, attempt: Attempt, differentiated: bool = False
    ) -> tuple[Trial, Attempt]:
        """A step that has missed a jump of a user's field is tried again, up to there."""
        if (found := trial.switches) is None:
            return trial, attempt
        span = lax.stop_gradient(trial.span)
        path = functools.partial(self.integrator.interpolate, attempt.dense, trial.span)
        jump = state_jumps.jump_within(
            found, trial.dynamics, path, span, attempt.accepted, at_rest_too=differentiated
        )
        if differentiated:
            attempt = attempt._replace(state=attempt.state + state_jumps.moved_by(jump, found, path))
        return trial._replace(ending=trial.ending._replace(has_braked=jump.brakes)), attempt._replace(
            accepted=attempt.accepted & ~jump.was_missed,
            wanted=jnp.where(jump.was_missed, jump.shorter, attempt.wanted),
            memory=choose(jump.was_missed, carry.memory, attempt.memory),
        )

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
        in_state = None if self.reading is None else switches.in_state(self._rehearsed_field, t0, carry.state)
        if in_state is not None:
            span = span._replace(jumped=span.jumped | carry.ending.has_braked)
        # At a jump, the schedules are read on the step's side of it. A third is an inclusion's shortest substep.
        own_side = t0 if window is None else jnp.clip(t0, *window)
        value, ledger = self._evaluate(own_side, span.length / 3, carry.state, carry.warm, carry.last_read)
        return Trial(
            span=span,
            dynamics=self.dynamics(ledger.warm, carry.state, window),
            first_value=value,
            ledger=ledger,
            ending=ending,
            switches=in_state,
        )

    def settle(self, carry: Carry, trial: Trial, attempt: Attempt, differentiated: bool = False) -> Carry:
        """Keep the step or not, and end it at an event or where `stop` fires."""
        span = trial.span
        warm = trial.ledger.warm
        code = self._code(carry, trial, attempt)
        path = Segment(span=span, dense=attempt.dense, error=lax.stop_gradient(attempt.error))
        if carry.events is not None:
            fall, is_endless = self._fall(path, warm, carry.events, differentiated)
            is_endless &= attempt.accepted
            code = unless_ended(code, is_endless, Status.STEP_SIZE_COLLAPSED)
        # Runs abreast are made again after a failure, so they need not keep the point before it.
        keep = self.is_abreast or attempt.accepted & ((code == RUNNING) | (code == code_of(Status.MAX_STEPS)))
        end = span.t1
        state = attempt.state
        stop_state = carry.stop_state
        is_stopped: Flag = False
        if carry.events is not None:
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
            fired = carry.events.after(
                has_fired, end, jnp.where(keep, fall.sign, carry.events.side), is_endless
            )
            wanted = jnp.where(has_fired, jnp.minimum(wanted, fired.gap), wanted)
        moved = {
            "t": end,
            "state": state,
            "path": path,
            "ending": trial.ending,
            "stop_state": stop_state,
            "weighted_sum": carry.weighted_sum + weighted_sum,
            "total_weight": carry.total_weight + total_weight,
            "peak": jnp.maximum(carry.peak, lax.stop_gradient(sizes)) if self.controls_error else carry.peak,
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
        code = self._failure_code(
            attempt.state, size, size_of(carry.state), inner_ok=trial.ledger.ok & ~failed_within
        )
        code = unless_ended(code, collapsed, Status.STEP_SIZE_COLLAPSED)
        limits = self._limits
        is_spent = (carry.attempts + 1 >= limits.max_steps) | (carry.evaluations >= limits.max_evaluations)
        return unless_ended(code, is_spent, Status.MAX_STEPS)

    def _fall(
        self, path: Segment, warm: Warm, fired: restarts.Events, differentiated: bool
    ) -> tuple[events.Crossing, Array]:
        """The first event in this step, and whether the last one would have to repeat without end."""

        def value(t: PyTree) -> Array:
            return jnp.asarray(
                self.flow.event(Levels(self.setting, Ledger(warm)), t, self._state_at(path, t))
            )

        fall = events.first_fall(value, path.span.t0, path.span.t1, fired.side)
        since, until = self._limits[:2]
        falls_through = (fired.side == 0) & (fall.sign < 0)
        is_crowded = restarts.is_crowded(fired.gap, path.span.t0 - since, until - since)
        is_endless = falls_through & (is_crowded | restarts.falls_from_rest(value, path.span))
        return events.with_derivative(value, fall) if differentiated else fall, is_endless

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

    def read_failed_step(self, carry: Carry) -> None:
        """The steps have shrunk to nothing before the fault, so it lies just ahead."""
        lengths = (1 + carry.t) * _LOOKS_AHEAD
        value, _ = self._evaluate(carry.t, lengths[0], carry.state, None)
        for h in lengths:
            self._evaluate(carry.t + h, h, carry.state if self._inclusion else carry.state + h * value, None)

    def _rehearsed_field(self, t: Array, state: Array) -> Array:
        return self.flow.field(Levels(self.setting, Rehearsal()), jnp.asarray(t), jnp.asarray(state))

    def _rehearsed_change(self, t: Array, state: Array) -> Array:
        # Any traced number that does not depend on t serves as h, since only the trace is read.
        return change_of(
            self.flow, Levels(self.setting, Rehearsal()), t, state[0], state, len(self.start), self._inclusion
        )


def rehearse_flow(bound: BoundMethod[Flow], ledger: Rehearsal, is_inclusion: bool) -> PyTree:
    """Call each of the flow's own functions once. The `ledger` sees those that move x."""
    flow = bound.method
    levels = Levels(bound.setting, ledger)
    unseen = levels.uncounted()
    t = jnp.asarray(bound.first)
    state = first_state(flow, unseen, t, bound.start)
    change = change_of(flow, levels, t, state[0], state, len(bound.start), is_inclusion)
    optional = (hook for hook in ("event", "after_event", "diffusion") if hook in flow._hooks)
    further = [getattr(flow, hook)(unseen, t, state) for hook in optional]
    return (
        change,
        flow.reported(levels, t, state),
        flow.auxiliary(unseen, t, state),
        flow.average_weight(t),
        further,
    )
