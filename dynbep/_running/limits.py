"""The limits of a flow's run, and where they make a step end."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._integrators.integrator import Span
from .._integrators.switch_times import blur
from .._numerics.arrays import EPS, Array, Flag, Scalar, is_traced

_FIRST_STEP = 1e-3
# A step's error grows like this power of its length.
_USUAL_ORDER = 5
# A step that would leave less than this share of the way is stretched to the end.
_SLIVER = 1e-3
# A step within this many roundings of its time is not divided.
_LEAST_BLURS = 1e4

# The times between two jumps of the schedules, less their rounding.
Window = tuple[Array, Array]


class Approach(NamedTuple):
    """The last stretch before a jump, which is taken in equal steps.

    Where jumps alone set the steps, the run and its looser check would else take the same ones, and show no error.
    """

    end: Scalar = -np.inf
    step: Scalar = np.inf

    def towards(self, span: Span, is_cut: Flag, reach: Scalar) -> tuple["Approach", Flag]:
        """For this step, which a jump may have cut, and whether it is to end sooner still."""
        now = span.t0 + blur(span.t0)  # each search finds the same switch a little elsewhere
        begins = is_cut & (now >= self.end) & (span.length > _LEAST_BLURS * blur(span.t1))
        step = jnp.where(begins, span.length * reach / 2, self.step)
        approach = lax.stop_gradient(Approach(end=jnp.where(begins, span.t1, self.end), step=step))
        return approach, (now < approach.end) & (span.length > (1 + _SLIVER) * step)


class Limits(NamedTuple):
    since: Scalar
    until: Scalar
    rtol: Scalar
    max_steps: Scalar
    max_step: Scalar
    # A factor on the integrator's own longest step.
    reach: Scalar
    heeds_stop: Scalar
    # One for each unknown.
    atol: Array

    def packed(self) -> Array:
        """One argument of compiled code, and not eight."""
        xp = jnp if is_traced(self) else np
        return xp.concatenate([xp.array(self[:-1], dtype=float), self.atol])

    @classmethod
    def unpacked(cls, numbers: Array) -> "Limits":
        count = len(cls._fields) - 1
        head = numbers[:count].tolist() if isinstance(numbers, np.ndarray) else list(numbers[:count])
        return cls._make([*head, numbers[count:]])

    def scaled(self, factor: float) -> "Limits":
        """With tolerances so many times as large. A step that a cap ends must change as the others do."""
        growth = factor ** (1 / _USUAL_ORDER)
        return self._replace(
            rtol=factor * self.rtol,
            atol=factor * self.atol,
            max_step=growth * self.max_step,
            reach=growth * self.reach,
        )

    def atol_of(self, state: Array) -> Array:
        """Further variables take those of x if they come in blocks of its size, and else the least."""
        blocks, rest = divmod(len(state), len(self.atol))
        if rest:
            return jnp.concatenate([self.atol, jnp.full(len(state), self.atol.min())])[: len(state)]
        return jnp.concatenate([self.atol] * blocks)

    @property
    def first_step(self) -> Scalar:
        return self.reach * jnp.minimum(
            _FIRST_STEP * (1 + _FIRST_STEP * self.since), (self.until - self.since) / 4
        )

    def end_of_step(self, t: Array, wanted_end: Array, jumps: Array | None) -> tuple[Array, Window | None]:
        """Where a step from t ends, and its window if the schedules jump."""
        latest = self.until
        window = None
        if jumps is not None:
            has_passed = jumps <= t
            last_jump = jnp.max(jnp.where(has_passed, jumps, -np.inf))
            next_jump = jnp.min(jnp.where(has_passed, np.inf, jumps))
            latest = jnp.minimum(latest, next_jump)
            margin = 8 * EPS * (1 + jnp.abs(t))
            # A jump just after the first time must not send the schedules to before it.
            window = last_jump + margin, jnp.maximum(next_jump * (1 - 8 * EPS) - margin, t)
        end = jnp.where(wanted_end > latest - _SLIVER * (latest - t), latest, wanted_end)
        return lax.stop_gradient((jnp.minimum(end, t + self.max_step), window))


def between_switches(window: Window | None, span: Span, begins_at_one: Flag, ends_at_one: Flag) -> Window:
    first, last = (-np.inf, np.inf) if window is None else window
    first = jnp.where(begins_at_one, span.t0 + blur(span.t0), first)
    last = jnp.where(ends_at_one, jnp.maximum(span.t1 - blur(span.t1), first), last)
    return lax.stop_gradient((first, jnp.maximum(last, span.t0)))
