"""One iteration of a scheme, and what is saved of it."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import EPS, ArrayLike, Count, Flag, PyTree, Scalar, divide, norm
from .._base.outcomes import Status
from .._jax.control import unknown_like, zeros_like_result
from .._method.bound import BoundMethod
from .._method.draws import OWN, Draws, Randomness, for_jax
from .._method.hooks import first_memory, step_of, with_key
from .._method.ledgers import Ledger, Rehearsal, Secant, Warm
from .._method.levels import Levels, Setting
from .._method.packing import restored
from .._method.scheme import Scheme, State, Step
from .._problems.residuals import lower_residual
from .._schedules.schedule import Schedule
from .failures import size_of
from .layout import Row, Saved
from .reports import NOT_MEASURED, RUNNING, Report, Summary, code_of
from .schedules import schedules_by_name, with_logarithms
from .stepper import Stepper

# With so few unknowns, exact powers are up to half of a step, so the schedules take theirs through one logarithm.
_SMALL = 64


class _Calls(NamedTuple):
    operator: Scalar = 0.0
    resolvent: Scalar = 0.0

    def plus(self, other: "_Calls") -> "_Calls":
        return _Calls(operator=self.operator + other.operator, resolvent=self.resolvent + other.resolvent)


class _Watch(NamedTuple):
    """What `stop` has done so far."""

    sign: Scalar = jnp.nan
    was_nan: Flag = False


class _Carry(NamedTuple):
    """The loop looks one step ahead. So y belongs to x, and a failed step never overwrites a good point."""

    t: Scalar
    # When the step after `ahead` begins, if the time step changes.
    time: Scalar | None
    x: Array
    previous: Array
    # That of x, if it is saved.
    memory: PyTree
    # The step from x: its result, how it ended, its size, its calls and the warm starts that it left.
    ahead: Step
    code: Count
    size: Scalar
    calls_ahead: _Calls
    warm: Warm
    last_read: Secant
    # For the average. `weight` is that of x, which the sums do not hold yet.
    weight: Scalar
    weighted_sum: Array
    total_weight: Scalar
    # For the summary.
    calls: _Calls
    slope: Scalar
    residual: Scalar
    watch: _Watch | None

    @property
    def effort(self) -> Scalar:
        return self.t


class Stopping(NamedTuple):
    """The tolerance on the residuals, and the sizes of the levels that put those in the units of x."""

    tol: Scalar
    lower_size: Scalar
    upper_size: Scalar
    second_size: Scalar


def _watched(value: Scalar, watch: _Watch, done: Array) -> tuple[_Watch, Array]:
    """The watch after this iterate, and whether `stop` is zero or has changed sign there."""
    sign = jnp.sign(value)
    # It may have no value at first, as 0/0 has none.
    first_sign = jnp.where(jnp.isnan(watch.sign), sign, watch.sign)
    was_nan = watch.was_nan | (jnp.isnan(sign) & (done > 0))
    return _Watch(sign=first_sign, was_nan=was_nan), sign * first_sign <= 0


class SchemeStepper(Stepper[_Carry]):
    scheme: Scheme
    previous: ArrayLike
    stopping: Stopping | None
    # The number of the first iteration. None stands for 1.
    first: Scalar | None
    # The first time, if the time step changes.
    since: Scalar | None

    @property
    def counts_steps(self) -> bool:
        return self.stopping is None and self.stop is None

    @property
    def _quickened(self) -> Self:
        """A user's scheme keeps its exact powers, since it may round them to whole numbers."""
        is_quick = len(self.start) <= _SMALL and self.reading is None
        return self.replace(scheme=with_logarithms(self.scheme)) if is_quick else self

    @property
    def _start(self) -> Array:
        return jnp.asarray(self.start)

    @property
    def _first(self) -> Array:
        return jnp.asarray(1.0 if self.first is None else self.first)

    def _step(
        self, state: State, n: Array, ledger: Ledger, time: Scalar | None = None
    ) -> tuple[Step, Ledger]:
        ledger.time = time
        return _drawn_step(self.scheme, self.setting, self.randomness, ledger, state, n), ledger

    def _first_state(self, ledger: Ledger) -> State:
        ledger.time = self.since
        if self.randomness is not None:  # a first memory may hold a value of the operator
            ledger.draws = _draws(self.setting, self.randomness, self._first)
        memory = first_memory(self.scheme, Levels(self.setting, ledger), self._first, self._start)
        memory = memory if self.resumed is None else restored(self.resumed, memory)
        return State(x=self._start, previous=jnp.asarray(self.previous), memory=memory)

    def begin(self) -> _Carry:
        state = self._first_state(Ledger())
        memory = state.memory

        def first_step() -> tuple[PyTree, Warm, Secant]:
            step, ledger = self._step(state, self._first, Ledger())
            return step.y, ledger.warm, ledger.last_read

        y, warm, last_read = zeros_like_result(first_step)
        return _Carry(
            t=-1.0,
            time=self.since,
            x=jnp.asarray(self.previous),
            previous=jnp.asarray(self.previous),
            ahead=Step(x=self._start, y=y, memory=memory),
            code=RUNNING,
            weight=0.0,
            warm=warm,
            last_read=unknown_like(last_read),
            weighted_sum=0 * self._start,
            total_weight=0.0,
            calls=_Calls(),
            calls_ahead=_Calls(),
            slope=0.0,
            residual=NOT_MEASURED,
            size=0.0,
            memory=memory if self.keeps.state else None,
            watch=None if self.stop is None else _Watch(),
        )

    def advance(self, carry: _Carry) -> _Carry:
        state = State(x=carry.ahead.x, previous=carry.x, memory=carry.ahead.memory)
        done = jnp.add(carry.t, 1)
        n = done + self._first
        quickened = self._quickened
        ahead, ledger = quickened._step(state, n, Ledger(carry.warm, carry.last_read), carry.time)
        h, weight = quickened._length_and_weight(n, carry.time)
        size = size_of(ahead.x)
        residual = carry.residual
        watch = carry.watch
        code = self._failure_code(ahead.x, size, carry.size, ledger.ok)
        if ledger.events_accumulated is not False:
            code = jnp.where(ledger.events_accumulated, code_of(Status.STEP_SIZE_COLLAPSED), code)
        if self.stopping is not None:
            residual = jax.lax.stop_gradient(self._residual(self.stopping, state, ahead.x, n))
            code = jnp.where(residual <= self.stopping.tol, code_of(Status.CONVERGED), code)
        if self.stop is not None and watch is not None:
            seen = functools.partial(self._seen, state, ahead, n, carry.time)
            still = jax.lax.stop_gradient
            watch, has_fired = _watched(
                self.stop(done, still(state.x), lambda name: still(seen(name))), watch, done
            )
            code = jnp.where(has_fired, code_of(Status.STOPPED), code)
        return _Carry(
            t=done,
            time=None if carry.time is None else carry.time + h,
            x=state.x,
            previous=state.previous,
            ahead=ahead,
            code=code,
            weight=weight,
            warm=ledger.warm,
            last_read=ledger.last_read,
            weighted_sum=carry.weighted_sum + carry.weight * carry.x,
            total_weight=carry.total_weight + carry.weight,
            calls=carry.calls.plus(carry.calls_ahead),
            calls_ahead=_Calls(operator=ledger.operator_calls, resolvent=ledger.resolvent_calls),
            slope=jnp.maximum(carry.slope, ledger.slope),
            residual=residual,
            size=size,
            memory=state.memory if self.keeps.state else None,
            watch=watch,
        )

    def _length_and_weight(self, n: Array, time: Scalar | None) -> tuple[Scalar, Scalar]:
        """Of an iteration: on the flow's clock, and in the average."""
        h = self.scheme._h
        if not isinstance(h, Schedule):
            return h, self.scheme.average_weight(n)
        assert self.scheme._origin is not None
        return h(n), h(n) * self.scheme._origin.flow.average_weight(jnp.asarray(time))

    def _seen(self, state: State, ahead: Step, n: Array, time: Scalar | None, name: str) -> PyTree:
        """What a `stop` gets under this name."""
        h = self.scheme._h
        last_length = h(jnp.maximum(n - 1, 1)) if isinstance(h, Schedule) else h
        own = {
            "n": n - self._first,
            "t": last_length * (n - 1) if time is None else time,
            "x": state.x,
            "y": ahead.y,
            # Before the first iteration there is none, and 0 would end the run.
            "velocity": jnp.where(n > self._first, (state.x - state.previous) / last_length, jnp.nan),
            "state": state.memory,
        }
        if name in own:
            return own[name]
        return schedules_by_name(self.scheme)[name].at_time(n - 1 if time is None else time)

    def offered(self) -> dict[str, PyTree]:
        """The shapes of what `_seen` gives."""
        saved = self.blank_row
        own = {"n": 0.0, "t": 0.0, "x": saved.x, "y": saved.y, "velocity": saved.x, "state": saved.state}
        return own | {name: 0.0 for name in schedules_by_name(self.scheme) if name not in own}

    def _residual(self, stopping: Stopping, state: State, following: Array, n: Array) -> Array:
        """The larger of the two levels' residuals, in the units of x."""
        statement = self.setting.statement
        residual = jnp.asarray(lower_residual(statement, state.x, stopping.lower_size, stopping.second_size))
        pull = self.scheme.selection_rate(n, jnp.asarray(stopping.upper_size))
        if pull is None or (self.scheme.solves == "bilevel" and statement.upper is None):
            return residual
        # Motion divided by the upper step is the force left over in the upper level's inclusion. A step
        # that is short only because λ is small, or lost to rounding, leaves it large.
        motion = norm(following - state.x) + norm(state.x - state.previous) + EPS * norm(state.x)
        return jnp.maximum(residual, motion / jnp.minimum(pull, 1.0))

    def observe(self, carry: _Carry, t: Array) -> Row:
        move = carry.x - carry.previous
        return Row(
            t=jnp.asarray(carry.t),
            work=jnp.add(*carry.calls),
            speed=norm(move),
            saved=self._saved(carry.x, carry.ahead.y, move, self._average(carry), carry.memory),
        )

    def _average(self, carry: _Carry) -> Array:
        return jnp.asarray(divide(carry.weighted_sum, carry.total_weight, carry.x))

    def _saved(self, x: Array, y: PyTree, move: Array, average: Array, memory: PyTree) -> Saved:
        return Saved(
            x=x,
            y=y,
            velocity=move if self.keeps.velocity else None,
            average=average if self.keeps.velocity else None,
            state=memory if self.keeps.state else None,
        )

    def sample_row(self) -> Saved:
        state = self._first_state(Rehearsal())
        step, _ = self._step(state, self._first, Rehearsal())
        return self._saved(self._start, step.y, self._start, self._start, state.memory)

    def report(self, carry: _Carry, rows_saved: Scalar) -> Report:
        summary = Summary(
            t=carry.t,
            code=carry.code,
            steps=carry.t,
            rejected_steps=0.0,
            operator_calls=carry.calls.operator,
            resolvent_calls=carry.calls.resolvent,
            slope=carry.slope,
            residual=carry.residual,
            events_accumulated=carry.code == code_of(Status.STEP_SIZE_COLLAPSED),
            stop_was_nan=False if carry.watch is None else carry.watch.was_nan,
        )
        return Report(
            rows_saved=rows_saved,
            summary=summary,
            average=self._average(carry),
            peak=np.zeros(len(self.start)),
            previous=carry.previous,
        )

    def read_failed_step(self, carry: _Carry) -> None:
        memory = carry.ahead.memory if carry.memory is None else carry.memory
        state = State(x=carry.x, previous=carry.previous, memory=memory)
        self._step(state, self._first + carry.t, Ledger())


def _draws(setting: Setting, randomness: Randomness, n: Array) -> Draws:
    return Draws(randomness, n, exact=lambda x: Levels(setting).lower.operator(x))


def _drawn_step(
    scheme: Scheme, setting: Setting, randomness: Randomness | None, ledger: Ledger, state: State, n: Array
) -> Step:
    if randomness is not None:
        ledger.draws = _draws(setting, randomness, n)
        state = with_key(state.x, state.previous, state.memory, lambda: for_jax(randomness.key(OWN, n)))
    return step_of(scheme, Levels(setting, ledger), state, n)


def rehearse_scheme(bound: BoundMethod[Scheme], ledger: Rehearsal, randomness: Randomness) -> PyTree:
    """Call each of the scheme's own functions once. The `ledger` sees its `update`."""
    scheme = bound.method
    levels = Levels(bound.setting, ledger)
    x = jnp.asarray(bound.start)
    n = jnp.add(bound.first, 1)
    state = State(x=x, previous=-x, memory=first_memory(scheme, levels.uncounted(), n, x))
    step = _drawn_step(scheme, bound.setting, randomness, ledger, state, n)
    return step, scheme.average_weight(n), scheme.selection_rate(n, n)
