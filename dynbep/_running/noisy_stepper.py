"""A flow with noise, by Euler and Maruyama's steps with an implicit drift: z⁺ = backward(z + σ·ΔW + h·field(z⁺)).

They keep an inclusion in its domain, and are stable however stiff the drift is. Their grid does not depend on the path.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax

from .._base.arrays import Array, Scalar, divide, norm
from .._integrators.dynamics import Dynamics
from .._integrators.integrator import Attempt, Integrator, Span
from .._method.brownian import SAME_TIME, BrownianPath, kick
from .._method.discretization import FlowStep
from .._method.ledgers import Ledger
from .._method.levels import Levels
from .flow_reader import Carry
from .flow_stepper import FlowStepper, Trial
from .layout import Row
from .setting import for_noisy_runs_abreast


@dataclasses.dataclass(frozen=True)
class NoisySteps(Integrator[Array, tuple[Array, Array]]):
    """Between the ends of a step, it has the straight line. Its memory is when that step began, before any event."""

    # Whether `max_step` cuts the cells of the default grid.
    is_refined: bool
    saves_within_steps: bool
    is_inclusion: bool
    solver: Any

    @property
    def name(self) -> str:
        return "implicit Euler-Maruyama" if self.solver is None else type(self.solver).__name__

    def begin(self, dynamics: Dynamics, span: Span, state: Array) -> tuple[Array, tuple[Array, Array]]:
        return span.t0, (state, state)

    def interpolate(self, dense: tuple[Array, Array], span: Span, t: Array) -> Array:
        return dense[0] + divide(t - span.t0, span.length) * (dense[1] - dense[0])

    def weighted_sum(self, dense: tuple[Array, Array], span: Span, times: Array, weights: Array) -> Array:
        late = divide(weights @ (times - span.t0), span.length)
        return (jnp.sum(weights) - late) * dense[0] + late * dense[1]


class NoisyStepper(FlowStepper):
    integrator: NoisySteps = dataclasses.field(metadata={"static": True})

    @property
    def controls_error(self) -> bool:
        return False

    def among_others(self) -> Self:
        return self.replace(is_abreast=True, setting=for_noisy_runs_abreast(self.setting))

    def _path(self, t: Any, state: Array) -> BrownianPath:
        assert self.randomness is not None
        return self.randomness.path(
            self.flow.diffusion(Levels(self.setting)._rehearsed(), t, state).shape[-1]
        )

    def _stepped(self, ledger: Ledger, span: Span, state: Any, increment: Any) -> Array:
        levels = Levels(self.setting, ledger)
        t0, t1, n = jnp.asarray(span.t0), jnp.asarray(span.t1), len(self.start)
        if self.integrator.solver is not None:
            return FlowStep(self.flow, levels, t0, t1 - t0, state, n, increment).by_solver(
                self.integrator.solver
            )
        # Itô's rule fixes the state at which the diffusion is read. Of the times, the middle one is the most accurate.
        kicked = state + kick(self.flow.diffusion(levels.uncounted(), (t0 + t1) / 2, state), increment)
        return FlowStep(self.flow, levels, t1, t1 - t0, kicked, n).implicit()

    def _evaluate(
        self, t: Array, h: Scalar, state: Array, warm: Any, last_read: Any = None
    ) -> tuple[Array, Ledger]:
        ledger = Ledger(warm, last_read)
        return self._stepped(
            ledger, Span(t0=t, t1=t + h), state, jnp.zeros(self._path(t, state).size)
        ), ledger

    def _end_of_step(self, path: BrownianPath, t: Array) -> Array:
        """Steps of `max_step` are counted back from the horizon, so that the last is as long as the others."""
        grid = path.grid
        cell = grid.cell(t)
        end = grid.node(cell + 1)
        if not self.integrator.is_refined:
            return end
        longest = self._limits.max_step
        finer = grid.until - longest * (jnp.ceil((grid.until - t) / longest - SAME_TIME) - 1)
        return jnp.where(end - grid.node(cell) <= longest, jnp.minimum(end, finer), finer)

    def advance(self, carry: Carry) -> Carry:
        path = self._path(carry.t, carry.state)
        t = lax.stop_gradient(carry.t)
        span = Span(t0=carry.t, t1=self._end_of_step(path, t))
        began = t
        if carry.events is not None:
            last = carry.path.span
            began = jnp.where(last.t1 - t > SAME_TIME * (last.t1 - carry.memory), carry.memory, t)
        is_refined = self.integrator.is_refined
        increment = path.between(began, span.t1) if is_refined else path.over_cell(path.grid.cell(t))
        if carry.events is not None:  # the straight line to an event has taken its share
            increment = increment * span.length / (span.t1 - began)
        ledger = Ledger(carry.warm, carry.last_read)
        state = self._stepped(ledger, span, carry.state, increment)
        attempt: Attempt = Attempt(
            state=state,
            error=jnp.zeros_like(state),
            dense=(carry.state, state),
            memory=began,
            accepted=jnp.array(True),
            usable=jnp.array(True),
            wanted=span.length,
            evaluations=1.0,
        )
        trial = Trial(
            span=span,
            dynamics=self.dynamics(ledger.warm, state),
            first_value=state,
            ledger=ledger,
            ending=carry.ending,
        )
        return self.settle(carry, trial, attempt, differentiated=True)

    def observe(self, carry: Carry, t: jax.Array) -> Row:
        """Within a step, the straight line would have too little variance. So a shorter step is taken to that time."""
        span = carry.path.span
        before = carry.path.dense[0]

        def partly() -> Array:
            increment = self._path(t, before).between(span.t0, t)
            return self._stepped(Ledger(carry.warm), Span(t0=span.t0, t1=t), before, increment)

        is_at_end = carry.t - t <= SAME_TIME * span.length
        is_within = ~is_at_end & (t - span.t0 > SAME_TIME * span.length)
        state = jnp.where(is_at_end, carry.state, before)
        if self.integrator.saves_within_steps:
            state = lax.cond(is_within, partly, lambda: state)
        x = self._position(carry.warm, t, state)
        n = len(x)
        # A Brownian path has no slope, so only a flow of second order has a velocity.
        velocity = state[n : 2 * n] if self.flow.second_order else jnp.full(n, jnp.nan)
        levels = Levels(self.setting, Ledger(carry.warm))
        if self.flow.second_order and not self.integrator.is_inclusion:
            velocity = self.flow.field(levels, t, state)[:n]
        y = self.flow.auxiliary(levels.uncounted(), t, state)
        average = self._average_at(carry, t, x) if self.keeps.velocity else x
        # A time a rounding beyond a node has made the loop take a further step.
        needed = carry._replace(evaluations=carry.evaluations - (~is_at_end & ~is_within))
        return Row(
            t=t,
            work=jnp.add(*self._calls(needed)),
            speed=norm(velocity),
            saved=self._saved(x, y, velocity, average, state),
        )
