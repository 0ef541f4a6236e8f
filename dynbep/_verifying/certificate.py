"""What a status rests on, and how a step of the verifier refuses it.

For a split problem, a point is x followed by its image. Subgradients of several terms are joined in one vector, in
the order of `reading.read`. The entries of a smooth term are ignored, since the verifier computes its gradient.
The names of these records and of their fields are part of the format of saved solutions.
"""

import enum
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Tikhonov:
    """A point w near x that solves the lower level plus ε times the upper one, with its multipliers."""

    epsilon: float
    point: np.ndarray
    prices: np.ndarray
    subgradients: np.ndarray
    upper_subgradients: np.ndarray


@dataclass(frozen=True, eq=False)
class Normal:
    """The same as ε → 0: −A(x) as a sum J·d + (J + Jᵀ)·m + ΣCᵀe + rowsᵀ·r of normals to the lower level's solutions."""

    # The subgradients that make up A(x).
    upper_subgradients: np.ndarray
    # d, the limit of (w − x)/ε, which a lower level needs only if it is not symmetric.
    direction: np.ndarray
    # m, the multiplier of the equation (J + Jᵀ)(z − x) = 0, which every solution z meets.
    agreement: np.ndarray
    # p and e, the limits of the changes in the prices and the subgradients, divided by ε.
    price_changes: np.ndarray
    subgradient_changes: np.ndarray
    # A point of the domain from which m leads along the domain both ways. An empty one stands for x.
    base: np.ndarray = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Escape:
    """A recession direction d of the domain, with ⟨level(z), d⟩ < 0 at every z."""

    direction: np.ndarray
    # For the lower level, the Farkas multipliers of the rows. For the upper one, the prices' rates along the ray.
    row_weights: np.ndarray


Evidence = Tikhonov | Normal | Escape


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
    # The error that is claimed for each coordinate.
    error: np.ndarray
    # What distances are relative to: ‖point‖, unless that is 0.
    length: float
    # The multipliers of the domain's rows, and a y in ∂h(Cx) for each term of the lower level.
    prices: np.ndarray
    subgradients: np.ndarray
    # None will do for an answer where `WrittenLevels.needs_no_selection`.
    evidence: Evidence | None
    # Without an upper level, the solution nearest this point is selected.
    anchor: np.ndarray


class Unproved(Exception):
    """A step does not go through. It `fails` if a condition is violated, and not if rounding hides it."""

    def __init__(self, reason: str, fails: bool) -> None:
        super().__init__(reason)
        self.fails = fails


def require(condition: bool | np.bool_ | np.ndarray, reason: str) -> None:
    """The verdict is "fails" unless every entry holds.

    A comparison with NaN is false, so write each condition as what must hold.
    """
    if not np.all(condition):
        raise Unproved(reason, fails=True)


def require_conclusive(condition: bool | np.bool_ | np.ndarray, reason: str) -> None:
    """The verdict is "inconclusive" unless every entry holds."""
    if not np.all(condition):
        raise Unproved(reason, fails=False)
