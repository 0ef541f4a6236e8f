"""A scheme that steps along a flow by some rule. The rules themselves are in `discrete`."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.arrays import PyTree, Scalar
from .._schedules.schedule import Schedule
from .brownian import kick
from .flat_flow import FlatFlow
from .flow import Flow
from .hooks import first_state
from .levels import Levels
from .method import Wrapper
from .packing import Packing, packed
from .scheme import Scheme, State, Step
from .stepped_events import through_events


class FlowStep(NamedTuple):
    """One step along a flow, whose state is one vector here.

    Attributes
    ----------
    flow : Flow
    levels : Levels
    t, h : number
        The time at which the step begins, and its length.
    state : array
        The state then.
    dim : int
        The length of x.
    increment : array or None
        That of the Brownian path over the step, if the flow has a diffusion.
    """

    flow: Flow
    levels: Levels
    t: Array
    h: Array
    state: Array
    dim: int
    increment: Array | None = None

    @property
    def start(self) -> Array:
        """The state with the noise."""
        if self.increment is None:
            return self.state
        return self.state + kick(
            self.flow.diffusion(self.levels.uncounted(), self.t, self.state), self.increment
        )

    @property
    def is_inclusion(self) -> bool:
        """Whether the flow has a set-valued part."""
        return self.flow.backward(self.levels._rehearsed(), self.t, self.state, self.h) is not self.state

    def field(self, state: Array) -> Array:
        """The flow's at this `state`, at the start of the step."""
        return self.flow.field(self.levels, self.t, state)

    def backward(self, state: PyTree, h: Scalar) -> Array:
        """The flow's at this `state` with the step `h`, at the start of the step."""
        return self.flow.backward(self.levels, self.t, state, jnp.asarray(h))

    def forward_backward(self) -> Array:
        """backward(start + h·field(state))."""
        return self.backward(self.start + self.h * self.field(self.state), self.h)

    def implicit(self) -> Array:
        """The z with z = backward(start + h·field(z))."""
        return self.levels.implicit_step(
            self.field, self.start, self.h, self.backward if self.is_inclusion else None
        )

    def by_solver(self, solver: object) -> Array:
        """The state after one step of this Diffrax `solver`."""
        from .solver_steps import solver_step  # Diffrax is slow to import

        return jnp.asarray(solver_step(solver, self))


class Discretization(Wrapper, Scheme):
    """A base for a rule on any flow. A subclass writes `advance`.

    Its memory is the flow's whole state. An event of the flow cuts a step in two.

    Attributes
    ----------
    flow : Flow
    h : number or Schedule
    """

    flow: Flow
    h: Scalar | Schedule

    @abc.abstractmethod
    def advance(self, step: FlowStep) -> Array:
        """The state at the end of the `step`."""

    @property
    def _wrapped(self) -> Flow:
        return self.flow

    def _time_step(self, levels: Levels | None, n: Array) -> tuple[Array, Array]:
        """When iteration n begins, and its length."""
        if not isinstance(self.h, Schedule):
            return jnp.asarray(self.h * (n - 1)), jnp.asarray(self.h)
        time = None if levels is None else levels._ledger.time
        return jnp.asarray(self.h(n) * (n - 1) if time is None else time), self.h(n)

    def init(self, levels: Levels, x: Array, n: Array | int = 1) -> PyTree:
        """The flow's state for the start `x`, on the `levels`, as iteration `n` begins."""
        state = first_state(self.flow, levels, self._time_step(levels, jnp.asarray(n, float))[0], x)
        return jax.tree.map(lambda each: jnp.asarray(each, float), state)

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        """Iteration `n` from `state`, on the `levels`."""
        t, h = self._time_step(levels, n)
        unseen = levels.uncounted()
        flow = FlatFlow(self.flow, Packing.of(state.memory))
        before = packed(state.memory)
        increment = None
        if "diffusion" in flow._hooks:
            if (draws := levels._ledger.draws) is None:
                raise ValueError(
                    f"{flow._name} has a `diffusion`, so its schemes are for `iterate` and its like alone."
                )
            size = flow.diffusion(levels._rehearsed(), t, before).shape[-1]
            increment = draws.randomness.path(size).between(t, t + h)
        step = FlowStep(flow, levels, t, h, before, len(state.x), increment)
        after = self.advance(step)
        if "event" in flow._hooks:
            after = self._with_events(step, after)
        x = flow.reported(unseen, t + h, after) if "reported" in flow._hooks else after[: len(state.x)]
        return Step(x, flow.auxiliary(unseen, t, before), flow.packing.unpacked(after))

    def _with_events(self, step: FlowStep, after: Array) -> Array:
        def stepped(state: Array, begin: Array, length: Array) -> Array:
            increment = None if step.increment is None else length * step.increment
            return self.advance(
                step._replace(t=step.t + begin * step.h, h=length * step.h, state=state, increment=increment)
            )

        after, have_accumulated = through_events(
            step.flow, step.levels.uncounted(), (step.t, step.h), (step.state, after), stepped
        )
        if step.levels._ledger.open:
            step.levels._ledger.events_accumulated = have_accumulated
        return jnp.where(have_accumulated, jnp.nan, after)

    def average_weight(self, when: Array) -> Array:
        """The flow's, for the time that the iteration `when` covers."""
        t, h = self._time_step(None, when)
        return h * self.flow.average_weight(t)
