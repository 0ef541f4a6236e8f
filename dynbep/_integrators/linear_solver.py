"""What BDF asks of a solver for Newton's matrix I − γJ, which is factored seldom and used over many steps."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, Flag, Scalar, largest, scrambled

# Factors are made anew once this share of a step would be wrong.
MOST_DRIFT = 0.3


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
    # Whether the factors passed a test in this step. If not, they may be too stiff, and make it far too small.
    is_trusted: Flag = True


@dataclasses.dataclass(frozen=True)
class LinearSolver:
    """Its `kept` is a record with `drift`, which is infinite where the factors must not be used, and with
    `stiffness`, which is about the norm of the Jacobian.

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
