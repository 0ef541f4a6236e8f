"""The first time within a step at which the field switches. The step ends there, so that it passes over nothing."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import EPS, Array, Count, Flag, Scalar
from .._jax.switches import Switch, joined_values
from .._method.events import LOOKS, Crossing, with_derivative

# A change below this share of a value's terms may be rounding, as in a product λβ that is meant to be constant.
_NOISE = 1e-10
# A value is close to zero if it comes within this share of its range in the step.
_CLOSE = 0.25
# Each round narrows the bracket eightfold.
_MOST_ROUNDS = 20


def blur(t: Array) -> Array:
    """Switches closer together than this are one. Read this far from a switch, the field is surely on one side."""
    return 100 * EPS * (1 + jnp.abs(t))


class _Reading(NamedTuple):
    values: Array
    sizes: Array
    # Each changes where its switch does.
    labels: Array


class _Bracket(NamedTuple):
    before: Array
    after: Array
    # The switches that are known to lie in it.
    changing: Array
    rounds: Count


class SwitchTimes:
    """It is false for a field that has no switches."""

    def __init__(self, switches: Callable[[Array], list[Switch]], t: Array, noise: float = _NOISE) -> None:
        self._switches = switches
        self._noise = noise
        found: list[Switch] = []
        jax.eval_shape(lambda t: found.extend(switches(t)), t)
        counts = [each.value.size for each in found]
        self._is_periodic = np.repeat([each.is_periodic for each in found], counts)
        self._is_sharp = np.repeat([each.is_sharp for each in found], counts)

    def __bool__(self) -> bool:
        return bool(len(self._is_sharp))

    def _values(self, t: Array) -> tuple[Array, Array]:
        found = self._switches(t)
        return joined_values(found), jnp.concatenate(
            [jnp.broadcast_to(each.size, each.value.shape).ravel() for each in found]
        )

    def _read(self, t: Array) -> _Reading:
        """A value can cross and return between two looks only by turning, so its turns count as switches too."""
        values, slopes, sizes = jax.jvp(self._values, (t,), (1 + t,), has_aux=True)
        labels = jnp.where(self._is_periodic, jnp.floor(values), values >= 0)
        return _Reading(
            values=jnp.concatenate([values, slopes]),
            sizes=jnp.concatenate([sizes, sizes]),
            labels=jnp.concatenate([labels, slopes >= 0]),
        )

    def _matter(self, looks: Array) -> Array:
        """Which entries of a reading may end a step. A turn of a smooth formula does so only close to its zero."""
        values = looks[:, : len(self._is_sharp)]
        is_close = jnp.abs(values).min(axis=0) < _CLOSE * jnp.ptp(values, axis=0)
        return jnp.concatenate([jnp.ones_like(is_close), self._is_sharp | is_close])

    def first(self, t0: Array, t1: Array, differentiated: bool) -> tuple[Flag, Array]:
        """Whether there is one after t0 and up to t1, and its time or else t1."""
        found, end, _ = self.which_first(t0, t1)
        if not differentiated:
            return found, end
        before, after = (self._read(end + side * blur(end)).labels for side in (-1, 1))
        has_changed = (before != after)[: len(self._is_sharp)] & self._is_sharp
        return found, self.moving(found & has_changed.any(), end, jnp.argmax(has_changed))

    def which_first(self, t0: Array, t1: Array, within: Scalar = 0.0) -> tuple[Flag, Array, Array]:
        """The same, with its place among the switches. The time may be late by `within`."""

        def narrow(bracket: _Bracket) -> _Bracket:
            times = bracket.before + (bracket.after - bracket.before) * LOOKS
            values, sizes, labels = lax.stop_gradient(lax.map(self._read, times))
            is_real = jnp.abs(values - values[:1]) > self._noise * jnp.maximum(sizes, sizes[:1])
            is_real &= self._matter(values)[None]
            has_changed = (labels != labels[:1]) & jnp.where(bracket.rounds == 0, is_real, bracket.changing)
            index = jnp.argmax(has_changed.any(axis=1))
            return _Bracket(
                before=times[jnp.maximum(index - 1, 0)],
                after=times[index],
                changing=has_changed[index],
                rounds=bracket.rounds + 1,
            )

        def is_open(bracket: _Bracket) -> Array:
            is_wide = bracket.after - bracket.before > jnp.maximum(blur(bracket.after) / 10, within / 2)
            return (bracket.rounds == 0) | (is_wide & (bracket.rounds < _MOST_ROUNDS))

        before = jnp.minimum(lax.stop_gradient(t0 + blur(t0)), t1)
        everything = np.ones(2 * len(self._is_periodic), bool)
        last = lax.while_loop(
            is_open, narrow, _Bracket(before=before, after=t1, changing=everything, rounds=0)
        )
        found = jnp.any(last.changing)
        return found, jnp.where(found, last.after, t1), jnp.argmax(last.changing) % len(self._is_sharp)

    def moving(self, found: Flag, t: Array, index: Array) -> Array:
        """The same time, which moves with the data as the switch in that place does."""
        crossing = Crossing(found=jnp.asarray(found), t=t, sign=jnp.ones(()), met_nan=jnp.asarray(False))
        return with_derivative(lambda t: self._values(t)[0][index], crossing).t
