"""What a flow's loop asks of a one-step method, and the choice of each step's length.

Diffrax's solvers fit through an adapter. The package's own do without it, as it is slow to import.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._numerics.arrays import Array

_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 10.0


class Attempt(NamedTuple):
    state: Array
    error: Array
    # What `interpolate` reads, and what the next step needs.
    dense: Any
    memory: Any = None
    ok: Any = True


class Gear(NamedTuple):
    """Where an integrator that switches between an explicit and a stiff method stands."""

    stiff: Array
    # A stiff step shorter than this does not pay.
    break_even: Array
    explicit_since: Array
    explicit_attempts: Array


@dataclasses.dataclass(frozen=True)
class Integrator:
    """`system` offers `field(t, state)`, the tolerances `rtol` and `atol`, and the gear `stiff`."""

    @property
    def name(self) -> str:
        return type(self).__name__

    def first_memory(self, system: Any, t0: Array, t1: Array, state: Array) -> Any:
        return None

    def attempt(self, system: Any, t0: Array, t1: Array, state: Array, memory: Any, jumped: Any) -> Attempt:
        raise NotImplementedError

    def dense_shapes(self, system: Any, t0: Array, t1: Array, state: Array, memory: Any) -> Any:
        return jax.eval_shape(lambda: self.attempt(system, t0, t1, state, memory, False).dense)

    def interpolate(self, dense: Any, t0: Array, t1: Array, t: Array) -> Array:
        raise NotImplementedError

    def error_order(self, stiff: Array) -> Array:
        raise NotImplementedError

    def evaluations(self, n: int, stiff: Array) -> Array:
        """Of the field, in one step. A Jacobian counts as n. With inner iterations, it is a lower bound."""
        raise NotImplementedError

    def is_rosenbrock(self, stiff: Array) -> Array:
        return jnp.asarray(False)

    def shift(self, gear: Gear, t: Array, next_t: Array, n: int) -> tuple[Gear, Array]:
        """The gear and the end of the next step, given the end that the error suggests."""
        return gear, next_t


def error_size(system: Any, before: Array, attempt: Attempt) -> Array:
    """The root mean square of the error, in units of the tolerance."""
    scale = system.atol + system.rtol * jnp.maximum(jnp.abs(before), jnp.abs(attempt.state))
    return jnp.sqrt(jnp.mean(lax.stop_gradient(attempt.error / scale) ** 2))


def growth(size: Array, order: Array) -> Array:
    """The next length over the last. A step is accepted for a `size` below 1, and the next is then no shorter."""
    least, most = jnp.where(size < 1, 1.0, _LEAST_FACTOR), jnp.where(size < 1, _MOST_FACTOR, _SAFETY)
    return jnp.clip(_SAFETY * size ** (-1 / order), least, most)
