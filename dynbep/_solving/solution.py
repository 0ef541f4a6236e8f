"""The result of `solve`."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._outcomes import Status
from .._problems.posed import Posed
from .._running.trajectory import Printable, short
from .judge.ruling import Ruling
from .model import Model
from .prices import are_unique

_REMEDIES = {
    Status.NO_SOLUTION: "Bound the domain, or check the signs of the data.",
    Status.UNBOUNDED: "Bound the domain, or add a strongly monotone term such as a SquaredDistance.",
}
# An answer with a larger relative error than this is no reference for runs and checks.
_ROUGH = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Printable):
    """The answer of `solve`. Only the status "converged" vouches for it.

    Attributes
    ----------
    x : ndarray
        The answer, in the problem's shape.
    multiplier : ndarray
        The p with −p ∈ A^g(x) that is normal to the lower level's solutions.
    status : Status
        "converged", "inaccurate", "no_solution" or "unbounded".
    message : str
        How it was found, or what went wrong and what to try.
    lower_residual, upper_residual : float
        The worst optimality condition of each level, against the size of its own terms.
    error_estimate : float
        The distance to the answer, relative to ‖x‖. It is infinite where nothing could be confirmed.
    prices : ndarray
        The lower level's multipliers of the domain's rows, in the order given and `A_ub` before `A_eq`.
        That of an inequality is zero or positive.
    """

    x: np.ndarray
    multiplier: np.ndarray
    status: Status
    message: str
    lower_residual: float
    upper_residual: float
    error_estimate: float
    # What the error is relative to: ‖x‖, unless that is zero.
    _length: float = 1.0
    prices: np.ndarray = None  # type: ignore[assignment]
    _lower_level: Any = None

    @functools.cached_property
    def prices_are_unique(self) -> bool | None:
        """Whether no other prices support `x`. None if that could not be decided."""
        return None if self._lower_level is None else are_unique(*self._lower_level)

    @property
    def _usable(self) -> bool:
        return self.error_estimate < _ROUGH

    def _text(self) -> str:
        head = f"Solution: {self.status}\n  {self.message}"
        if not np.isfinite(self.error_estimate):
            return head
        rows = {"x": short(self.x), "multiplier": short(self.multiplier)}
        if np.size(self.prices) and self._lower_level is not None:
            remarks = {True: "", False: " (not unique)", None: " (perhaps not unique)"}
            rows["prices"] = short(self.prices) + remarks[self.prices_are_unique]
        rows["lower residual"], rows["upper residual"] = (
            f"{self.lower_residual:.1e}",
            f"{self.upper_residual:.1e}",
        )
        rows["error estimate"] = f"{self.error_estimate:.1e} (relative)"
        return "\n".join([head, *(f"  {name + ':':<17}{text}" for name, text in rows.items())])


def _message(ruling: Ruling, spent: float | None) -> str:
    if ruling.status is Status.CONVERGED:
        return f"Found by {ruling.reason}."
    if ruling.status in _REMEDIES:
        return f"{ruling.reason}. {_REMEDIES[ruling.status]}"
    found = f"The best point found, by {ruling.reason}, could not be confirmed"
    if spent is not None:
        return f"{found} within the `time_limit` of {spent:g} s. Raise that."
    if np.isfinite(ruling.error):
        return (
            f"{found} to `tol`: its relative error is about {ruling.relative_error:.1e}. "
            "Raise `tol` if that will do."
        )
    return (
        f"{found}, and may be far off. Check that both levels are monotone, continuous and finite on the domain, "
        "and that the data do not nearly cancel."
    )


def solution_of(posed: Posed, model: Model | None, ruling: Ruling, spent: float | None = None) -> Solution:
    n, z = posed.dim, ruling.z
    multiplier, prices, lower_level = np.full(n, np.nan), np.zeros(0), None
    if model is not None:
        prices = np.full(len(model.prices), np.nan)
    if model is not None and len(z) == model.lower.size and ruling.status not in _REMEDIES:
        force = z[:n] + model.upper.offset[:n] if model.is_split else model.upper.force(z)[:n]
        on_floor = (model.upper.cushioned & (z <= model.upper.lower))[:n]
        multiplier, prices = np.where(on_floor, np.inf, 0.0 - force), z[model.prices]
        if len(prices) and np.isfinite(ruling.error):
            lower = model.whole_lower.tuned(z)
            lower_level = (
                lower.clip(z),
                *lower.linearized(lower.clip(z)),
                lower.lower,
                lower.upper,
                lower.dual,
                model.prices,
            )
    x = np.array(z[:n]) if model is None else np.clip(z[:n], model.lower.lower[:n], model.lower.upper[:n])
    return Solution(
        x.reshape(posed.shape),
        multiplier.reshape(posed.shape),
        ruling.status,
        _message(ruling, spent),
        ruling.lower_residual,
        ruling.upper_residual,
        ruling.relative_error,
        ruling.length,
        prices,
        lower_level,
    )
