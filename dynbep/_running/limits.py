"""The limits of one pass of a flow: its times, its tolerances and its caps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, Scalar, namespace

_FIRST_STEP = 1e-3
# A step's error grows like this power of its length.
_USUAL_ORDER = 5


class Limits(NamedTuple):
    since: Scalar
    until: Scalar
    rtol: Scalar
    max_steps: Scalar
    max_evaluations: Scalar
    max_step: Scalar
    # A factor on the integrator's own longest step.
    step_scale: Scalar
    # At 0, the time at which `stop` fires is only noted.
    heeds_stop: Scalar
    # One for each unknown.
    atol: Array

    def packed(self) -> Array:
        """One argument of compiled code, and not one for each field."""
        xp = namespace(self.atol)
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
            step_scale=growth * self.step_scale,
        )

    def atol_of(self, state: Array) -> Array:
        """Further variables take those of x if they come in blocks of its size, and else the least."""
        xp = namespace(self.atol, state)
        size = state.shape[-1]
        blocks, rest = divmod(size, len(self.atol))
        if rest:
            return xp.concatenate([self.atol, xp.full(size, self.atol.min())])[:size]
        return xp.concatenate([self.atol] * blocks)

    @property
    def first_step(self) -> Scalar:
        return self.step_scale * jnp.minimum(
            _FIRST_STEP * (1 + _FIRST_STEP * self.since), (self.until - self.since) / 4
        )
