"""What BDF asks of a solver for Newton's matrix I − γJ, which is factored seldom and used over many steps."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.arrays import Array, Count, Flag, Scalar, divide, largest, scrambled

T = TypeVar("T")
# Factors are made anew once this share of a step would be wrong.
_MOST_DRIFT = 0.3
# A probe costs a solve. So the next waits until the factors are this many times as old, or for this many steps.
_PROBE_AGEING = 3.0
_PROBE_STEPS = 10


class Point(NamedTuple):
    """Where the field is linearised."""

    t: Scalar
    state: Array
    # Its piece: a 1 for each coordinate that a resolvent leaves off its bounds, and a 0 for each that it clips.
    free: Array

    def nearer(self, free: Array) -> tuple["Point", Array]:
        """The point with one more coordinate as on the piece `free`, and that coordinate's unit vector."""
        is_chosen = jnp.arange(len(free)) == jnp.argmax(jnp.abs(free - self.free))
        return self._replace(free=jnp.where(is_chosen, free, self.free)), is_chosen.astype(float)


class Equation(NamedTuple):
    """(I − γJ)·change = right, with the Jacobian J at the point `at`."""

    at: Point
    gamma: Array
    right: Array
    # A change is negligible if its root mean square, with these weights, is below 1.
    weights: Array
    # Whether it is the first of its step.
    is_first: Flag


class Change(NamedTuple):
    value: Array
    # About what share of it is wrong.
    miss: Array
    evaluations: Scalar


class Probe(NamedTuple):
    """The last test of factors against the true matrix, from which they drift as the schedules and the state move."""

    # About what share of a solve was wrong. It is infinite where the factors must not be used.
    drift: Scalar = np.inf
    # The time at which the factors were made, their age at the test, and the steps since.
    made_at: Scalar = 0.0
    age: Scalar = 0.0
    steps: Count = 0

    def drift_at(self, t: Scalar) -> Array:
        """Between tests, it is taken to grow with the age."""
        return self.drift * jnp.maximum(1.0, divide(jnp.abs(t - self.made_at), self.age))

    def is_trusted(self, t: Scalar) -> Array:
        return self.drift_at(t) < _MOST_DRIFT

    def repeated_if_due(self, equation: Equation, is_in_use: Flag, test: Callable[[], Array]) -> "Probe":
        age = jnp.abs(equation.at.t - self.made_at)
        is_due = (age > _PROBE_AGEING * self.age) | (self.steps >= _PROBE_STEPS)
        is_due &= is_in_use & (self.drift < _MOST_DRIFT)
        return self._replace(
            drift=once_if(is_due, lambda _: test(), self.drift),
            age=jnp.where(is_due, age, self.age),
            steps=jnp.where(is_due, 0, self.steps + equation.is_first),
        )

    def distrusted_if(self, condition: Flag) -> "Probe":
        return self._replace(drift=jnp.where(condition, np.inf, self.drift))


@dataclasses.dataclass(frozen=True)
class LinearSolver:
    """Its `kept` is a record with a `Probe` in the field `probe`.

    `dynamics` offers `jacobian(point)`, and `flip(point, unit)` for the change of rank one between two pieces.
    """

    name = ""

    def begin(self, dynamics: Any, at: Point) -> Any:
        """What is kept before the first step."""
        raise NotImplementedError

    def solve(self, dynamics: Any, kept: Any, equation: Equation) -> tuple[Any, Change]:
        raise NotImplementedError


def drift_of(
    inverse: Callable[[Array], Array], gamma: Scalar, jacobian: Callable[[Array], Array], n: int
) -> Array:
    """How far an `inverse` is from that of I − γJ, by one probe. The schedules, the state and rounding all count."""
    probe = scrambled(n, np)
    return largest(inverse(probe - gamma * jacobian(probe)) - probe)


def once_if(condition: Flag, change: Callable[[T], T], state: T) -> T:
    """Unlike `lax.cond`, a loop changes its arrays in place."""
    return lax.while_loop(lambda each: each[0], lambda each: (False, change(each[1])), (condition, state))[1]
