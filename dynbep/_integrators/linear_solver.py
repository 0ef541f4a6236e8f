"""What BDF asks of a solver for Newton's matrix I − γJ, which is factored seldom and used over many steps."""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .._base.arrays import Array, Flag, Scalar, largest, scrambled
from .dynamics import Dynamics, Point

K = TypeVar("K")
# Factors are made anew once this share of a step would be wrong.
MOST_DRIFT = 0.3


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
class LinearSolver(Generic[K]):
    """Its `kept` is a record with `drift`, which is infinite where the factors must not be used, and with
    `stiffness`, which is about the norm of the Jacobian.
    """

    name = ""

    def begin(self, dynamics: Dynamics, at: Point) -> K:
        """What is kept before the first step."""
        raise NotImplementedError

    def solve(self, dynamics: Dynamics, kept: K, equation: Equation) -> tuple[K, Change]:
        raise NotImplementedError


def drift_of(
    inverse: Callable[[Array], Array], gamma: Scalar, jacobian: Callable[[Array], Array], n: int
) -> Array:
    """How far an `inverse` is from that of I − γJ, by one probe. The schedules, the state and rounding all count."""
    probe = scrambled(n, np)
    return largest(inverse(probe - gamma * jacobian(probe)) - probe)
