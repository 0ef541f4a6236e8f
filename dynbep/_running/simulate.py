"""Running a flow.

Diffrax's solvers and step-size controller do the numerical work. The loop around them is the
package's own and not `diffeqsolve`, since it must pause for Ctrl-C, carry warm starts, keep a failed
run, and name an inner failure.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._integrators import solvers, switching
from .._integrators.resolvent_steps import ResolventSteps
from .._method.levels import Ledger, Levels, Setting
from .._method.method import Flow
from .._numerics.arrays import EPS, Array, as_count, as_positive, divide, is_traced, require
from .._outcomes import Status
from .._problems.posed import Posed, pose
from .._problems.problems import Problem
from ..flows._flows import FBF
from . import driver
from .prepare import prepare
from .saving import times_to_save
from .stepper import RUNNING, Stepper, Summary, code_of, failure_code, size_of, zeros_like_shapes
from .trajectory import Trajectory

_FIRST_STEP = 1e-3
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class _Carry(NamedTuple):
    t: Array
    state: Array
    next_t: Array
    last_t: Array  # where the last attempt began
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


class _Dynamics(eqx.Module):
    """What the solver gets as `args`."""

    flow: Any
    setting: Setting
    warm: Any
    rtol: Array
    stiff: Array
    dim: int = eqx.field(static=True)

    def field(self, t: Array, state: Array) -> Array:
        return self.flow.field(Levels(self.setting, self.warm), t, state)

    def implicit(self, t: Array, h: Array, state: Array) -> Array:
        return self.flow._implicit(Levels(self.setting, self.warm), t, h, state)

    def project(self, state: Array) -> Array:
        x = self.setting.statement.domain._project(state[: self.dim])
        return jnp.concatenate([x, state[self.dim :]])


def _field(t: Any, state: Array, dynamics: Any) -> Array:
    return _Dynamics.field(dynamics, t, state)


class FlowStepper(Stepper):
    flow: Any
    setting: Setting
    start: Array
    # until, rtol, atol, max_steps
    limits: Array
    solver: Any = eqx.field(static=True)

    @property
    def _inclusion(self) -> bool:
        return isinstance(self.solver, ResolventSteps)

    def _tools(self, warm: Any, stiff: Array) -> tuple[Any, Any, Any, _Dynamics]:
        _, rtol, atol, _ = lax.stop_gradient(self.limits)
        controller = diffrax.PIDController(rtol=rtol, atol=atol)
        terms = solvers.terms_for(self.solver, _field)
        dynamics = _Dynamics(self.flow, self.setting, warm, rtol, stiff, len(self.start))
        return solvers.with_tolerances(self.solver, controller), controller, terms, dynamics

    def _probe(self, t: Array, h: Array, state: Array, warm: Any) -> Ledger:
        """One evaluation for its side results: warm starts, call counts, failures and the operator's slope."""
        levels = Levels(self.setting, warm)
        value = (
            self.flow._implicit(levels, t, h, state) if self._inclusion else self.flow.field(levels, t, state)
        )
        if jnp.shape(value) != state.shape:
            raise ValueError(f"`field` must return an array of shape {state.shape}, not {jnp.shape(value)}.")
        return levels._ledger

    def begin(self) -> _Carry:
        t, first = jnp.array(0.0), jnp.minimum(_FIRST_STEP, self.limits[0])
        state = self.flow.initial(self.start)
        warm = zeros_like_shapes(jax.eval_shape(lambda: self._probe(t, first, state, None).warm))
        solver, controller, terms, dynamics = self._tools(warm, jnp.array(False))
        solver_state = solver.init(terms, t, first, state, dynamics)
        _, controller_state = controller.init(terms, t, first, state, first, dynamics, None, None)
        info = jax.eval_shape(lambda: solver.step(terms, t, first, state, dynamics, solver_state, False)[2])
        return _Carry(
            t,
            state,
            first,
            t,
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
            switching.FIRST_GEAR,
        )

    def advance(self, carry: _Carry, target: Array) -> _Carry:
        until, _, _, max_steps = lax.stop_gradient(self.limits)
        # Resolvent steps have no dense output worth the name, so they land on each saved time.
        end = jnp.minimum(target, until) if self._inclusion else until
        t0, x0 = carry.t, carry.state
        t1 = lax.stop_gradient(jnp.where(carry.next_t > end - 1e-3 * (end - t0), end, carry.next_t))
        ledger = self._probe(t0, (t1 - t0) / 3, x0, carry.warm)
        solver, controller, terms, dynamics = self._tools(ledger.warm, carry.gear.stiff)
        x1, error, info, solver_state, result = solver.step(
            terms, t0, t1, x0, dynamics, carry.solver_state, False
        )
        usable = jnp.all(jnp.isfinite(x1) & jnp.isfinite(error)) & (result == diffrax.RESULTS.successful)
        keep, _, next_t, _, controller_state, _ = controller.adapt_step_size(
            t0,
            t1,
            x0,
            x1,
            dynamics,
            jnp.where(usable, error, jnp.inf),
            solvers.error_order(solver, terms, carry.gear.stiff),
            carry.controller_state,
        )
        keep &= usable

        collapsed = ~keep & ~(next_t - t0 > 4 * EPS * jnp.maximum(t0, 1e-12))
        inner_ok = ledger.ok & ~(collapsed & ~usable & any(each is not None for each in ledger.warm))
        code = failure_code(jnp.where(keep | collapsed, size_of(x1), 0.0), size_of(x0), self.start, inner_ok)
        code = jnp.where((code == RUNNING) & collapsed, code_of(Status.STEP_SIZE_COLLAPSED), code)
        keep &= code == RUNNING
        code = jnp.where(
            (code == RUNNING) & (carry.attempts + 1 >= max_steps), code_of(Status.MAX_STEPS), code
        )

        times = t0 + (t1 - t0) * (_NODES + 1) / 2
        weights = jax.vmap(lambda t: self.flow._weight(t))(times) * _WEIGHTS * (t1 - t0) / 2
        interpolation = solver.interpolation_cls(t0=t0, t1=t1, **info)
        points = jax.vmap(lambda t: interpolation.evaluate(t))(times)[:, : len(self.start)]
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
            t0,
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
        )

    def _calls(self, carry: _Carry) -> tuple[Array, Array]:
        ledger = self._probe(carry.t, 1.0, carry.state, None)
        return carry.evaluations * ledger.operator_calls, carry.evaluations * ledger.resolvent_calls

    def observe(self, carry: _Carry, t: Array) -> Array:
        interpolation = self.solver.interpolation_cls(t0=carry.last_t, t1=carry.t, **carry.dense_info)
        state = jnp.where(t < carry.t, interpolation.evaluate(t), carry.state)
        y = self.flow.auxiliary(Levels(self.setting, carry.warm), t, state)
        head = jnp.stack([t, sum(self._calls(carry))])
        return jnp.concatenate([head, state[: len(self.start)], *([] if y is None else [y])])

    def summarize(self, carry: _Carry) -> tuple[Summary, Array]:
        rejected = carry.attempts - carry.steps
        summary = Summary(carry.t, carry.code, carry.steps, rejected, *self._calls(carry), carry.slope, -1.0)
        return summary, divide(carry.weighted_sum, carry.total_weight, self.start)


def request_simulation(
    posed: Posed,
    flow: Flow,
    until: Any,
    save: Any,
    rtol: Any,
    atol: Any,
    solver: Any,
    max_steps: Any,
) -> driver.Run:
    require(flow, Flow, "flow", "a flow such as flows.FBF(); schemes go to `iterate`")
    if is_traced(until, rtol, atol):
        raise TypeError("`until`, `rtol` and `atol` cannot be traced. Give plain numbers.")
    until = float(as_positive(until, "until"))
    limits = np.array(
        [until, as_positive(rtol, "rtol"), as_positive(atol, "atol"), as_count(max_steps, "max_steps")]
    )
    times = times_to_save(save, until, whole=False)
    prepared = prepare(posed, flow, until)
    if hasattr(flow, "velocity"):
        jax.eval_shape(lambda: flow.initial(prepared.start))
    solver = solvers.choose(solver, flow, flow._is_inclusion(prepared.setting.statement), len(prepared.start))
    stepper = FlowStepper(prepared.method, prepared.setting, prepared.start, limits, solver)
    return driver.Run(
        prepared,
        stepper,
        "flow",
        until,
        times,
        {"solver": solvers.name_of(solver), "rtol": float(rtol), "atol": float(atol)},
    )


def simulate(
    problem: Problem,
    flow: Flow = FBF(),  # noqa: B008 (immutable)
    *,
    start: Any = None,
    until: float = 1e8,
    save: Any = 200,
    rtol: float = 1e-6,
    atol: float = 1e-9,
    solver: diffrax.AbstractSolver | None = None,
    throw: bool = True,
    max_steps: int = 10_000_000,
) -> Trajectory:
    """Integrate a flow from t = 0 to `until`.

    `save` is a count of log-spaced points, an array of times, or "all" for every step. `solver` takes any
    Diffrax solver for ODEs; the default is `Rodas4`, which beyond 24 unknowns leaves the non-stiff stretches
    to Tsit5. A failed run raises `SolverError`, which carries the trajectory so far; with `throw=False` it is returned.
    """
    return driver.run(
        request_simulation(pose(problem, start), flow, until, save, rtol, atol, solver, max_steps), throw
    )
