"""Running a scheme."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._integrators.integrator import zeros_like_result
from .._method.levels import Ledger, Levels, Rehearsal, Setting
from .._method.method import Scheme, State, Step
from .._numerics.arrays import EPS, Array, as_count, as_point, as_positive, divide, flattened, norm, require
from .._numerics.disk_cache import cached_on_disk
from .._outcomes import Status
from .._problems.posed import Posed, pose
from .._problems.problems import Problem
from .._problems.residuals import lower_residual
from . import driver
from .own_methods import with_reading
from .prepare import begin, inner_of, prepare
from .saving import times_to_save
from .stepper import RUNNING, Stepper, Summary, code_of, failure_code, size_of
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
    reading: Any = dataclasses.field(default=None, metadata={"static": True})

    def _levels(self, n: Array, ledger: Ledger) -> Levels:
        levels, inner = Levels(self.setting, ledger=ledger), inner_of(self.scheme, traced=True)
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
        memory = self._first_memory(jnp.array(1.0), Ledger(None))

        def first_step() -> tuple[Array, Any]:
            step, ledger = self._step(State(self.start, self.previous, memory), jnp.array(1.0), None)
            return step.y, ledger.warm

        y, warm = zeros_like_result(first_step)
        ahead, zero = Step(self.start, y, memory), (0.0, 0.0)
        return _Carry(
            -1.0,
            self.previous,
            self.previous,
            ahead,
            RUNNING,
            0.0,
            warm,
            0 * self.start,
            0.0,
            zero,
            zero,
            0.0,
            -1.0,
            0.0,
        )

    def advance(self, carry: _Carry) -> _Carry:
        state, n = State(carry.ahead.x, carry.x, carry.ahead.memory), carry.t + 2
        ahead, ledger = self._step(state, n, carry.warm)
        size, residual = size_of(ahead.x), carry.residual
        code = failure_code(size, carry.size, self.start, ledger.ok)
        if self.stopping is not None:
            residual = jax.lax.stop_gradient(self._residual(self.stopping, state, ahead.x, n))
            code = jnp.where(residual <= self.stopping.tol, code_of(Status.CONVERGED), code)
        return _Carry(
            carry.t + 1,
            state.x,
            state.previous,
            ahead,
            code,
            self.scheme.average_weight(n),
            ledger.warm,
            carry.weighted_sum + carry.weight * carry.x,
            carry.total_weight + carry.weight,
            (carry.calls[0] + carry.calls_ahead[0], carry.calls[1] + carry.calls_ahead[1]),
            (ledger.operator_calls, ledger.resolvent_calls),
            jnp.maximum(carry.slope, ledger.slope),
            residual,
            size,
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
        y = [] if carry.ahead.y is None else [carry.ahead.y]
        return jnp.concatenate(
            [jnp.stack([carry.t, sum(carry.calls), norm(carry.x - carry.previous)]), carry.x, *y]
        )

    def summarize(self, carry: _Carry) -> tuple[Summary, Array]:
        summary = Summary(carry.t, carry.code, carry.t, 0.0, *carry.calls, carry.slope, carry.residual)
        return summary, divide(carry.weighted_sum, carry.total_weight, carry.x)

    def rehearse(self) -> Any:
        n = 1 + 0 * self.start[0]
        state = State(self.start, self.previous, self._first_memory(n, Rehearsal(None)))
        step = self.scheme.update(self._levels(n, Rehearsal(None)), state, n)
        return step, self.scheme.average_weight(n), self.scheme.selection_rate(n, n)


def request_iteration(
    posed: Posed, scheme: Scheme, previous: Any, steps: Any, save: Any, tol: Any
) -> driver.Run:
    require(scheme, Scheme, "scheme", "a scheme such as discrete.FBF(); flows go to `simulate`")
    horizon = float(as_count(steps, "steps", least=0))
    times = times_to_save(save, horizon, whole=True)
    prepared = prepare(posed, scheme)
    running = begin(prepared, 0.0, max(horizon - 1, 0.0))
    start, origin, constants = posed.start, scheme._origin, prepared.posed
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
    stepper = with_reading(SchemeStepper(running, prepared.setting, start, previous, stopping), scheme)
    return driver.Run(prepared, stepper, "scheme", horizon, times, {"h": 1.0 if origin is None else origin.h})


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
    return driver.run(request_iteration(pose(problem, start), scheme, previous, steps, save, tol), throw)
