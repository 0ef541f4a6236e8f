"""Bisection and the fit of a power law, which many parts share."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jax import lax

from .arrays import Flag, Scalar, namespace

S = TypeVar("S", bound=Scalar)
# So many halvings take any bracket to the rounding of its length.
_TO_ROUNDING = 60


def bisect(
    is_high: Callable[[S], Flag | np.bool_],
    low: S,
    high: S,
    halvings: int = _TO_ROUNDING,
    *,
    geometric: bool = False,
) -> tuple[S, S]:
    """A bracket of the place where `is_high` turns true, for each entry. JAX arrays get a compiled loop."""
    xp = namespace(low, high)

    def halve(_: object, ends: tuple[S, S]) -> tuple[S, S]:
        middle = xp.sqrt(xp.multiply(*ends)) if geometric else xp.add(*ends) / 2
        above = is_high(middle)
        return xp.where(above, ends[0], middle)[()], xp.where(above, middle, ends[1])[()]

    ends = low, high
    if xp is not np:
        return lax.fori_loop(0, halvings, halve, ends)
    for _ in range(halvings):
        ends = halve(None, ends)
    return ends


def halvings_for(length: float, accuracy: float) -> int:
    """How many take a bracket of this length to that accuracy."""
    return int(np.ceil(np.log2(max(length / accuracy, 1.0))))


def fitted_power(x: np.ndarray, y: np.ndarray) -> float:
    """The r of y ~ xʳ, by least squares on the logarithms."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])
