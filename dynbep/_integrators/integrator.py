"""What a flow's loop asks of an integrator, and the step control that the one-step methods share.

Diffrax's solvers fit through an adapter. The package's own do without it, as it is slow to import.
"""

import dataclasses
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from .._base.arrays import Array, Flag, PyTree, Scalar, divide
from .._jax.control import choose
from . import chattering
from .dynamics import Dynamics

M = TypeVar("M")
D = TypeVar("D")
SAFETY = 0.9
_LEAST_FACTOR = 0.2
MOST_FACTOR = 10.0


class Span(NamedTuple):
    """Where a step begins and ends."""

    t0: Array
    t1: Array
    # Whether a schedule jumps at t0, so that nothing is known of the slope there.
    jumped: Flag = False

    @property
    def length(self) -> Array:
        return self.t1 - self.t0


class Attempt(NamedTuple, Generic[M, D]):
    """A step, whether or not it passed the error test."""

    state: Array
    # The estimated error of `state`, or of the path to it if that is larger.
    error: Array
    # What `interpolate` reads, and what the next attempt needs.
    dense: D
    memory: M
    accepted: Array
    # False if the step could not be computed at all.
    usable: Array
    # The length to try next.
    wanted: Array
    # Of the field. A Jacobian counts as n. With inner iterations, it is a lower bound.
    evaluations: Scalar


class Cubic(NamedTuple):
    """The path within one step, as a function of the share s of the step that has passed."""

    y0: Array
    y1: Array
    second: Array
    third: Array

    def at(self, s: Array) -> Array:
        # In this form a coordinate that is at rest keeps its value exactly.
        return self.y0 + s * (self.y1 - self.y0 + (1 - s) * (self.second + s * self.third))


@dataclasses.dataclass(frozen=True)
class Integrator(Generic[M, D]):
    """It is a constant of the compiled code. It carries an `M` from step to step, and leaves a `D` to interpolate."""

    # No step is longer than this share of 1 + t. The schedules change on that scale, and within a longer
    # step the speed and the average would be guesses, however accurate x is.
    longest_share = 0.25
    # Of an attempt, as a share of one that takes a new Jacobian.
    cost = 1.0
    # Exact powers are a third of a small flow's time, so its schedules take theirs through one logarithm. In a larger
    # one, XLA's exponentials cost more than they save.
    is_for_small_flows = False
    # Whether a field that it has stepped is sure to have a Jacobian.
    needs_derivatives = True

    @property
    def name(self) -> str:
        return type(self).__name__

    def begin(self, dynamics: Dynamics, span: Span, state: Array) -> tuple[M, D]:
        """The memory before the first step, and a dense output of the right shape."""
        raise NotImplementedError

    def attempt(self, dynamics: Dynamics, span: Span, state: Array, memory: M) -> Attempt[M, D]:
        raise NotImplementedError

    def effort(self, memory: M, n: int) -> Scalar:
        """Of the next attempt with n unknowns, in its cheapest ones. Ctrl-C is heard after a set effort."""
        return 1.0

    def interpolate(self, dense: D, span: Span, t: Array) -> Array:
        raise NotImplementedError

    def weighted_sum(self, dense: D, span: Span, times: Array, weights: Array) -> Array:
        """Of the states at these times."""
        return weights @ jax.vmap(lambda t: self.interpolate(dense, span, t))(times)


class RawStep(NamedTuple):
    """What a one-step method computes, before it is judged."""

    state: Array
    error: Array
    dense: PyTree
    # What the method itself carries from one accepted step to the next.
    carried: PyTree = None
    ok: Flag = True
    # Those of a test of its own. The error is in units of the tolerance.
    further_error: Scalar = 0.0
    further_evaluations: Scalar = 0.0


class Mode(NamedTuple):
    """Which of an explicit and a stiff method is in use, for an integrator that switches between them."""

    stiff: Flag
    # A stiff step shorter than this does not pay.
    break_even: Scalar
    # When the explicit steps since the last stiff one began, and how many were attempted.
    explicit_since: Array
    explicit_attempts: Scalar


class Memory(NamedTuple):
    carried: PyTree
    mode: Mode
    # The recent ones, which show chattering.
    rejections: Scalar
    # The error of the last accepted step, in units of the tolerance.
    last_size: Scalar


class OneStep(Integrator[Memory, PyTree]):
    """A method with an error estimate of its own, under the usual controller.

    See Hairer, Nørsett and Wanner, "Solving Ordinary Differential Equations I", section II.4.
    """

    def first_carried(self, dynamics: Dynamics, span: Span, state: Array) -> PyTree:
        return None

    def step(self, dynamics: Dynamics, span: Span, state: Array, memory: Memory) -> RawStep:
        raise NotImplementedError

    def blank_dense(self, dynamics: Dynamics, span: Span, state: Array, memory: Memory) -> PyTree:
        return Cubic(*[jnp.zeros_like(state)] * len(Cubic._fields))

    def interpolate(self, dense: PyTree, span: Span, t: Array) -> Array:
        return dense.at(divide(t - span.t0, span.length))

    def error_order(self, stiff: Flag) -> Scalar:
        raise NotImplementedError

    def evaluations(self, n: int, stiff: Flag) -> Scalar:
        raise NotImplementedError

    def is_rosenbrock(self, stiff: Flag) -> Flag:
        return False

    def growth(self, size: Array, memory: Memory) -> Array:
        """The next length over the last, from the error's size. After an accepted step, the next is no shorter."""
        least = jnp.where(size < 1, 1.0, _LEAST_FACTOR)
        most = jnp.where(size < 1, MOST_FACTOR, SAFETY)
        # An exact power would cost a small problem a thirtieth of its time.
        ideal = jnp.exp(-jnp.log(size) / self.error_order(memory.mode.stiff))
        return jnp.clip(SAFETY * ideal, least, most)

    def switch(self, mode: Mode, t: Array, wanted: Array, n: int) -> tuple[Mode, Array]:
        """The mode and the length of the next step, given the length that the error suggests."""
        return mode, wanted

    def begin(self, dynamics: Dynamics, span: Span, state: Array) -> tuple[Memory, PyTree]:
        mode = Mode(stiff=False, break_even=0.0, explicit_since=span.t0, explicit_attempts=0.0)
        memory = Memory(
            carried=self.first_carried(dynamics, span, state), mode=mode, rejections=0.0, last_size=1.0
        )
        return memory, self.blank_dense(dynamics, span, state, memory)

    def attempt(
        self, dynamics: Dynamics, span: Span, state: Array, memory: Memory, further_error: Scalar = 0.0
    ) -> Attempt:
        """`further_error` is another estimate that the step must pass, in units of its tolerance."""
        step = self.step(dynamics, span, state, memory)
        stiff = memory.mode.stiff
        usable = jnp.all(jnp.isfinite(step.state) & jnp.isfinite(step.error)) & step.ok
        size = error_size(step.error, state, step.state, dynamics.rtol, dynamics.atol)
        size = jnp.maximum(size * chattering.caution(memory.rejections, dynamics.rtol), further_error)
        size = jnp.maximum(size, step.further_error)
        size = jnp.where(usable, size, jnp.inf)
        accepted = size < 1
        wanted = lax.stop_gradient(span.length * self.growth(size, memory))
        mode, wanted = self.switch(memory.mode, jnp.where(accepted, span.t1, span.t0), wanted, len(state))
        following = Memory(
            carried=choose(accepted, step.carried, memory.carried),
            mode=mode,
            last_size=jnp.where(accepted, size, memory.last_size),
            rejections=chattering.after_attempt(memory.rejections, accepted, self.is_rosenbrock(stiff)),
        )
        return Attempt(
            state=step.state,
            error=step.error,
            dense=step.dense,
            memory=following,
            accepted=accepted,
            usable=usable,
            wanted=wanted,
            evaluations=self.evaluations(len(state), stiff) + step.further_evaluations,
        )


def error_size(error: Array, before: Array, after: Array, rtol: Scalar, atol: Scalar) -> Array:
    """The root mean square of the error, in units of the tolerance."""
    scale = atol + rtol * jnp.maximum(jnp.abs(before), jnp.abs(after))
    return jnp.sqrt(jnp.mean(lax.stop_gradient(error / scale) ** 2))
