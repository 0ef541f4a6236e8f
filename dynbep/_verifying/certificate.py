"""What a status rests on, and what the verifier says of it.

For a split problem, a point is x followed by its image. Subgradients of several terms are joined in one vector, in
the order of `levels.read`. The entries of a smooth term are ignored, since the verifier computes its gradient.
"""

import enum
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Tikhonov:
    """A point w near x that solves the lower level plus ε times the upper one."""

    epsilon: float
    point: np.ndarray
    prices: np.ndarray
    subgradients: np.ndarray
    upper_subgradients: np.ndarray


@dataclass(frozen=True, eq=False)
class Normal:
    """The same as ε → 0: the upper level's force at x, as a sum of normals to the lower level's solutions."""

    upper_subgradients: np.ndarray
    # The limit of (w − x)/ε, which a lower level needs only if it is not symmetric.
    direction: np.ndarray
    # All solutions agree in (J + Jᵀ)x, for the lower level's Jacobian J. This is that equation's multiplier.
    agreement: np.ndarray
    # The limits of the changes in the prices and the subgradients, divided by ε.
    price_changes: np.ndarray
    subgradient_changes: np.ndarray


@dataclass(frozen=True, eq=False)
class Escape:
    """A direction in which a level pushes for ever."""

    direction: np.ndarray
    # For the lower level, weights of the rows that bound the push. For the upper one, the rates of the prices.
    row_weights: np.ndarray


class Claim(enum.StrEnum):
    ANSWER = "answer"
    LOWER_ESCAPES = "lower_escapes"
    UPPER_ESCAPES = "upper_escapes"
    # The point is the nearest pair of solutions of a split problem's two parts, and they do not meet.
    APART = "apart"


@dataclass(frozen=True, eq=False)
class Certificate:
    """A point with the multipliers at which it solves the lower level, and the evidence for the claim."""

    claim: Claim
    point: np.ndarray
    # The error that is claimed for each coordinate, and the length against which the point is measured.
    error: np.ndarray
    length: float
    prices: np.ndarray
    subgradients: np.ndarray
    # None will do for an answer if the lower level is strongly monotone.
    evidence: Tikhonov | Normal | Escape | None
    # Without an upper level, the solution nearest this point is selected.
    anchor: np.ndarray


class Unproved(Exception):
    """A step does not go through. It `fails` if a condition is violated, and not if rounding hides it."""

    def __init__(self, reason: str, fails: bool = True) -> None:
        super().__init__(reason)
        self.fails = fails


def require(condition: object, reason: str, *, fails: bool = True) -> None:
    """A comparison with NaN is false, so write each condition as what must hold."""
    if not np.all(condition):  # type: ignore[call-overload]
        raise Unproved(reason, fails)
