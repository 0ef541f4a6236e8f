"""Running a scheme."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._integrators.integrator import zeros_like_result
from .._method.levels import Ledger, Levels, Rehearsal, Setting
from .._method.method import Scheme, State, Step
from .._numerics.arrays import EPS, Array, as_count, as_point, as_positive, divide, flattened, norm, require
from .._numerics.disk_cache import cached_on_disk
from .._numerics.user_code.callables import UserFunction
from .._outcomes import Status
from .._problems.posed import Posed, pose
from .._problems.problems import Problem
from .._problems.residuals import lower_residual
from . import driver
from .layout import Keeps, Saved, packed
from .own_methods import with_reading
from .prepare import begin, inner_of, prepare
from .saving import keeps_for, times_to_save
from .stepper import RUNNING, Stepper, Summary, code_of, failure_code, size_of
from .stopping import read_stop
from .trajectory import Trajectory


class _Carry(NamedTuple):
    """The loop looks one step ahead. So y belongs to x, and a failed step never overwrites a good point."""

    t: Array
    x: Array
    previous: Array
    ahead: Step
    code: Array  # of the step ahead
    weight: Array
    warm: Any
    weighted_sum: Array
    total_weight: Array
    calls: tuple[Array, Array]
    calls_ahead: tuple[Array, Array]
    slope: Array
    residual: Array
    size: Array  # of the step ahead
    # That of x, if it is saved.
    memory: Any
    # The sign that `stop` has had so far, and whether it was ever NaN. None without one.
    watch: tuple[Array, Array] | None

    @property
    def attempts(self) -> Array:
        return self.t


class _Stopping(NamedTuple):
    tol: Array
    lower_size: Array
    upper_size: Array
    second_size: Array


class SchemeStepper(Stepper):
    scheme: Scheme
    setting: Setting
    start: Array
    previous: Array
    stopping: _Stopping | None
    stop: UserFunction | None = None
    # The number of the first iteration. None stands for 1.
    first: Array = None
    reading: Any = dataclasses.field(default=None, metadata={"static": True})
    keeps: Keeps = dataclasses.field(default=Keeps(), metadata={"static": True})

    @property
    def _first(self) -> Array:
        return jnp.array(1.0) if self.first is None else self.first

    def _levels(self, n: Array, ledger: Ledger) -> Levels:
        levels = Levels(self.setting, ledger=ledger)
        inner = inner_of(self.scheme, traced=True)
        if self.setting.split is None:
            return levels
        return levels._at(inner, n if inner is self.scheme else self.scheme.h * (n - 1))  # type: ignore[attr-defined]

    def _first_memory(self, n: Array, ledger: Ledger) -> Any:
        return jax.tree.map(jnp.asarray, self.scheme.initial_memory(self._levels(n, ledger), n, self.start))

    def _step(self, state: State, n: Array, warm: Any) -> tuple[Step, Ledger]:
        levels = self._levels(n, Ledger(warm))
        step = self.scheme.update(levels, state, n)
        step = step if isinstance(step, Step) else Step(step, None, state.memory)
        if jnp.shape(step.x) != state.x.shape:
            raise ValueError(
                f"`update` must return a point of shape {state.x.shape}, not {jnp.shape(step.x)}."
            )
        return step, levels._ledger

    def begin(self) -> _Carry:
        memory = self._first_memory(self._first, Ledger(None))

        def first_step() -> tuple[Array, Any]:
            step, ledger = self._step(State(self.start, self.previous, memory), self._first, None)
            return step.y, ledger.warm

        y, warm = zeros_like_result(first_step)
        return _Carry(
            t=-1.0,
            x=self.previous,
            previous=self.previous,
            ahead=Step(self.start, y, memory),
            code=RUNNING,
            weight=0.0,
            warm=warm,
            weighted_sum=0 * self.start,
            total_weight=0.0,
            calls=(0.0, 0.0),
            calls_ahead=(0.0, 0.0),
            slope=0.0,
            residual=-1.0,
            size=0.0,
            memory=memory if self.keeps.state else None,
            watch=None if self.stop is None else (jnp.nan, False),
        )

    def advance(self, carry: _Carry) -> _Carry:
        state = State(carry.ahead.x, carry.x, carry.ahead.memory)
        done = carry.t + 1
        n = done + self._first
        ahead, ledger = self._step(state, n, carry.warm)
        size = size_of(ahead.x)
        residual = carry.residual
        watch = carry.watch
        code = failure_code(size, carry.size, self.start, ledger.ok)
        if self.stopping is not None:
            residual = jax.lax.stop_gradient(self._residual(self.stopping, state, ahead.x, n))
            code = jnp.where(residual <= self.stopping.tol, code_of(Status.CONVERGED), code)
        if self.stop is not None and watch is not None:
            sign = jnp.sign(self.stop(*jax.lax.stop_gradient((done, state.x))))
            # It may have no value at first, as 0/0 has none.
            watch = jnp.where(jnp.isnan(watch[0]), sign, watch[0]), watch[1] | (jnp.isnan(sign) & (done > 0))
            code = jnp.where(sign * watch[0] <= 0, code_of(Status.STOPPED), code)
        return _Carry(
            t=done,
            x=state.x,
            previous=state.previous,
            ahead=ahead,
            code=code,
            weight=self.scheme.average_weight(n),
            warm=ledger.warm,
            weighted_sum=carry.weighted_sum + carry.weight * carry.x,
            total_weight=carry.total_weight + carry.weight,
            calls=(carry.calls[0] + carry.calls_ahead[0], carry.calls[1] + carry.calls_ahead[1]),
            calls_ahead=(ledger.operator_calls, ledger.resolvent_calls),
            slope=jnp.maximum(carry.slope, ledger.slope),
            residual=residual,
            size=size,
            memory=state.memory if self.keeps.state else None,
            watch=watch,
        )

    def _residual(self, stopping: _Stopping, state: State, following: Array, n: Array) -> Array:
        """The larger of the two levels' residuals, in the units of x."""
        statement = self.setting.statement
        residual = lower_residual(statement, state.x, stopping.lower_size, stopping.second_size)
        pull = self.scheme.selection_rate(n, stopping.upper_size)
        if pull is None or (self.scheme.solves == "bilevel" and statement.upper is None):
            return residual
        # Motion divided by the upper step is the force left over in the upper level's inclusion. A step
        # that is short only because λ is small, or lost to rounding, leaves it large.
        motion = norm(following - state.x) + norm(state.x - state.previous) + EPS * norm(state.x)
        return jnp.maximum(residual, motion / jnp.minimum(pull, 1.0))

    def observe(self, carry: _Carry, t: Array) -> Array:
        move = carry.x - carry.previous
        head = jnp.stack([carry.t, sum(carry.calls), norm(move)])
        return jnp.concatenate([head, packed(self._saved(carry.x, carry.ahead.y, move, carry.memory))])

    def _saved(self, x: Array, y: Any, move: Array, memory: Any) -> Saved:
        return Saved(
            x=x,
            y=y,
            velocity=move if self.keeps.velocity else None,
            state=memory if self.keeps.state else None,
        )

    def sample_row(self) -> Saved:
        state, step = self._rehearsed_step(self._first)
        return self._saved(self.start, step.y if isinstance(step, Step) else None, self.start, state.memory)

    def summarize(self, carry: _Carry) -> tuple[Summary, Array]:
        summary = Summary(carry.t, carry.code, carry.t, 0.0, *carry.calls, carry.slope, carry.residual)
        if carry.watch is not None:
            summary = summary._replace(stop_was_nan=carry.watch[1])
        return summary, divide(carry.weighted_sum, carry.total_weight, carry.x)

    def _rehearsed_step(self, n: Array) -> tuple[State, Any]:
        state = State(self.start, self.previous, self._first_memory(n, Rehearsal(None)))
        return state, self.scheme.update(self._levels(n, Rehearsal(None)), state, n)

    def rehearse(self) -> Any:
        n = 1 + 0 * self.start[0]
        return self._rehearsed_step(n)[1], self.scheme.average_weight(n), self.scheme.selection_rate(n, n)


def request_iteration(
    posed: Posed,
    scheme: Scheme,
    previous: Any,
    steps: Any,
    save: Any,
    tol: Any,
    stop: Any = None,
    since: float = 0.0,
) -> driver.Run:
    """`since` is the time, on the clock of the scheme's flow, at which its schedules are first read."""
    require(scheme, Scheme, "scheme", "a scheme such as discrete.FBF(); flows go to `simulate`")
    horizon = float(as_count(steps, "steps", least=0))
    times = times_to_save(save, horizon, whole=True)
    prepared = prepare(posed, scheme)
    start = posed.start
    origin = scheme._origin
    constants = prepared.posed
    stats = {"h": 1.0 if origin is None else origin.h} | ({"since": since} if since else {})
    skipped = since / stats["h"] if since else 0.0
    running = begin(prepared, skipped, skipped + max(horizon - 1, 0.0))
    if previous is not None:
        previous = as_point(flattened(previous), "previous", len(start))
    elif origin is not None and hasattr(origin.flow, "velocity"):
        previous = start - origin.h * as_point(flattened(origin.flow.velocity), "velocity", len(start))
    else:
        previous = start
    stopping = None
    if tol is not None:
        second_size = constants.second.lower_size if scheme.solves == "split" else 1.0
        stopping = _Stopping(as_positive(tol, "tol"), constants.lower_size, constants.upper_size, second_size)
    stepper = SchemeStepper(
        scheme=running,
        setting=prepared.setting,
        start=start,
        previous=previous,
        stopping=stopping,
        stop=read_stop(stop, posed.shape),
        first=1.0 + skipped if since else None,
        keeps=keeps_for(len(start), horizon + 1 if times is None else len(times)),
    )
    return driver.Run(prepared, with_reading(stepper, scheme), "scheme", horizon, times, stats)


@cached_on_disk
def iterate(
    problem: Problem,
    scheme: Scheme,
    *,
    start: Any = None,
    previous: Any = None,
    steps: int = 10_000,
    save: Any = 200,
    tol: float | None = None,
    throw: bool = True,
    stop: Callable[..., Any] | None = None,
) -> Trajectory:
    """Run a scheme as one compiled loop.

    Parameters
    ----------
    problem : BilevelProblem, EquilibriumProblem or SplitProblem
    scheme : Scheme
    start : array_like, optional
        x₁. By default the problem's own, or else the point of the domain nearest 0.
    previous : array_like, optional
        x₀, for an inertial scheme. By default the start.
    steps : int
        The number of iterations.
    save : int, array_like or "all"
        A count of log-spaced points, or the iteration counts to keep.
    tol : float, optional
        The run stops as "converged" once the residuals of both levels are this small, in the units of x.
    throw : bool
        Whether a failed run raises. Otherwise it is returned with its status.
    stop : callable, optional
        The run ends, with the status "stopped", at the first iterate at which `stop(n, x)` is true or zero, or has
        changed sign. n counts the iterations done, as the trajectory's `t` does.

    Returns
    -------
    Trajectory

    Raises
    ------
    SolverError
        If the run fails and `throw` is set. Its `trajectory` holds the run so far.
    Interrupted
        On Ctrl-C, also with the `trajectory`.

    Examples
    --------
    >>> import discrete, dynbep
    >>> dynbep.iterate(dynbep.catalog.line(), discrete.FBF()).final.round(2).tolist()
    [3.0, 1.0]
    """
    return driver.run(
        request_iteration(pose(problem, start), scheme, previous, steps, save, tol, stop), throw
    )
