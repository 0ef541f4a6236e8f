"""The FBF flow on a piecewise affine problem, by BDF with kept inverses in a compiled loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._integrators import ladder
from ..._integrators.bdf import CLOSE, ERROR, LONGEST_SHARE, MOST_ITERATIONS, NODES, WEIGHTS
from ..._integrators.compiled_bdf import Differences
from ..._integrators.events import first_zero
from ..._numerics.arrays import Array, divide
from ..._numerics.user_code.callables import UserFunction
from ..._outcomes import Status
from .. import speed
from ..stepper import HUGE, RUNNING, Limits, Stepper, Summary, code_of, has_collapsed, size_of, step_code
from .on_box import AffineOnBox


class _Carry(NamedTuple):
    t: Array
    method: Differences
    matrix: Array
    inverse: ladder.Inverse
    kept: ladder.Inverse
    code: Array
    attempts: Array
    steps: Array
    evaluations: Array
    weighted_sum: Array
    total_weight: Array


class _Newton(NamedTuple):
    correction: Array
    move: Array
    free: Array
    inverse: ladder.Inverse
    # The length of the last change, if it stayed on one piece, and whether it was small if it did not.
    last: Array = np.inf
    was_small: Array = False
    solved: Array = False
    count: Array = 0.0


class DenseFlow(Stepper):
    flow: Any
    problem: AffineOnBox
    lipschitz: Array
    start: Array
    # These three are as for `FlowStepper`.
    limits: Array
    jumps: Array
    stop: UserFunction | None

    def _schedules(self, t: Array) -> tuple[Array, Array]:
        """λ and λβ."""
        step = self.flow.step(t)
        return step, step * self.flow.penalty(t)

    def _move(self, step: Array, c: Array, x: Array) -> tuple[Array, Array]:
        """y − x, and a 1 for each coordinate of y that is off its bounds."""
        level, curvature, offset, lower, upper = self.problem
        shift = (c * level.forward(x) + step * (curvature * x + offset)) * (-1 / (1 + step * curvature))
        move = jnp.minimum(jnp.maximum(shift, lower - x), upper - x)
        return move, (move == shift).astype(float)

    def _forward(self, c: Array, v: Array) -> Array:
        return v - c * self.problem.level.linear_part(v)

    def _restart(self, t: Array, x: Array, h: Array, window: Any) -> Differences:
        step, c = self._schedules(t if window is None else jnp.clip(t, *window))
        return Differences.starting(t, x, self._forward(c, self._move(step, c, x)[0]), h)

    def begin(self) -> _Carry:
        limits, x = Limits(*self.limits), self.start
        method = self._restart(limits.since, x, limits.first_step, None)
        matrix = lax.map(self.problem.level.linear_part, jnp.eye(len(x))).T
        inverses = ladder.empty(len(x), jnp.shape(self.problem.curvature))
        return _Carry(limits.since, method, matrix, *inverses, RUNNING, 0.0, 0.0, 1.0, 0 * x, 0.0)

    def _correct(
        self,
        step: Array,
        c: Array,
        equation: tuple[Array, Array, Array],
        weights: Array,
        matrix: Array,
        inverse: ladder.Inverse,
    ) -> _Newton:
        """Newton's method, each iteration on the piece of the field where it finds itself."""
        gamma, x, history = equation
        tuning = ladder.Tuning(c, step * self.problem.curvature)

        def iterate(now: _Newton) -> _Newton:
            inverse = ladder.fitted(now.inverse, matrix, tuning, now.free)
            right = gamma * self._forward(c, now.move) - history - now.correction
            change, rate = inverse.solve(gamma, tuning, right)
            correction, scaled = now.correction + change, change * weights
            length = jnp.sqrt(scaled @ scaled / len(x))
            move, free = self._move(step, c, x + correction)
            same, small = jnp.all(free == now.free), length < CLOSE
            # On the stiff side of a kink any change is small, so the other side must agree.
            solved = jnp.where(
                same, small | (length * jnp.maximum(rate, length / now.last) < CLOSE), now.was_small & small
            )
            slow = same & ~solved & (length > now.last / 2)
            inverse = inverse._replace(wear=jnp.where(slow, np.inf, inverse.wear))
            last = jnp.where(same, length, np.inf)
            return _Newton(correction, move, free, inverse, last, ~same & small, solved, now.count + 1)

        first = _Newton(jnp.zeros(len(x)), *self._move(step, c, x), inverse)
        return lax.while_loop(lambda now: ~now.solved & (now.count < MOST_ITERATIONS), iterate, first)

    def advance(self, carry: _Carry) -> _Carry:
        limits, t0, method = Limits(*self.limits), carry.t, carry.method
        t1, window = limits.end_of_step(
            t0, t0 + jnp.minimum(method.wanted, LONGEST_SHARE * (1 + t0)), self.jumps
        )
        if self.jumps is not None:  # differences taken across a jump would mean nothing
            restarted, jumped = self._restart(t0, method.table[0], t1 - t0, window), jnp.any(self.jumps == t0)
            method = jax.tree.map(lambda new, old: jnp.where(jumped, new, old), restarted, method)
        method = method.respaced(t1 - t0)
        gamma, prediction, _ = equation = method.equation()
        weights = 1 / (limits.atol + limits.rtol * jnp.abs(prediction))
        step, c = self._schedules(t1 if window is None else jnp.clip(t1, *window))
        inverse, kept = ladder.climbed(carry.inverse, carry.kept, gamma, c * self.lipschitz)
        found = self._correct(step, c, equation, weights, carry.matrix, inverse)
        size = size_of(prediction + found.correction)
        method, keep = method.corrected(t1, found.correction, found.solved & (size < HUGE), weights)
        collapsed = ~keep & has_collapsed(t0, method.wanted)
        size, is_last = jnp.where(found.solved | collapsed, size, 0.0), carry.attempts + 1 >= limits.max_steps
        code = step_code(size, size_of(carry.method.table[0]), self.start, True, collapsed, is_last)
        if self.stop is not None:
            stopped, t1, _ = first_zero(lambda t: self.stop(t, method.at(t)), t0, t1, np.nan)  # type: ignore[misc]
            code = jnp.where(keep & stopped, code_of(Status.STOPPED), code)
        times = t0 + (t1 - t0) * (NODES + 1) / 2
        shares = jax.vmap(lambda t: self.flow.average_weight(t))(times) * WEIGHTS * (t1 - t0)
        shares = jnp.where(keep, shares, 0.0)
        return _Carry(
            jnp.where(keep, t1, t0),
            method,
            carry.matrix,
            found.inverse,
            kept,
            code,
            carry.attempts + 1,
            carry.steps + keep,
            carry.evaluations + 1 + found.count,
            carry.weighted_sum + (shares @ method.basis(times)) @ method.table,
            carry.total_weight + shares.sum(),
        )

    def observe(self, carry: _Carry, t: Array) -> Array:
        x, (step, c) = carry.method.at(t), self._schedules(t)
        move = self._move(step, c, x)[0]
        method, field = carry.method, self._forward(c, move)
        slope = jnp.where(carry.steps > 0, jax.jvp(method.at, (t,), (jnp.ones_like(t),))[1], field)
        error = jnp.asarray(ERROR)[method.order] * method.table[method.order + 1]
        points = lax.map(method.at, method.t + method.h * (speed.THIRDS - 1))
        doubt = speed.slope_error(points, error, method.h, self.limits[2], self.limits[3])
        motion = speed.Motion(field, slope, (carry.steps > 0) * doubt)
        head = jnp.stack([t, 3 * carry.evaluations, speed.resolved(motion)[1]])
        return jnp.concatenate([head, x, jnp.clip(x + move, self.problem.lower, self.problem.upper)])

    def summarize(self, carry: _Carry) -> tuple[Summary, Array]:
        rejected, calls = carry.attempts - carry.steps, carry.evaluations
        summary = Summary(carry.t, carry.code, carry.steps, rejected, 2 * calls, calls, 0.0, -1.0)
        return summary, divide(carry.weighted_sum, carry.total_weight, self.start)

    def rehearse(self) -> None:
        """The flow is the package's own."""
