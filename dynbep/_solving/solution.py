"""The result of `solve`."""

import functools
import os
from dataclasses import dataclass

import numpy as np

from .._base.outcomes import Status
from .._base.tables import html_table
from .._problems.posed import Posed
from .._running.trajectory import Printable, short, write_archive
from .._verifying.certificate import Certificate
from .model import Model
from .ruling import Ruling
from .search import Findings
from .uniqueness import Uniqueness

_REMEDIES = {
    Status.NO_SOLUTION: "Bound the domain, or check the signs of the data.",
    Status.UNBOUNDED: "Bound the domain, or add a strongly monotone term such as a SquaredDistance.",
}
# An answer with a larger relative error than this is no reference for runs and checks.
_ROUGH = 1e-4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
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
        That of an inequality is zero or positive. They are the certificate's, and NaN where `x` was not shown
        to solve the lower level.
    certificate : object or None
        The multipliers and directions on which the status rests. `verify` rechecks them.
    """

    x: np.ndarray
    multiplier: np.ndarray
    status: Status
    message: str
    lower_residual: float
    upper_residual: float
    error_estimate: float
    prices: np.ndarray
    certificate: Certificate | None = None
    # What the error is relative to: ‖x‖, unless that is zero.
    _length: float = 1.0
    _uniqueness: Uniqueness | None = None

    @functools.cached_property
    def is_unique(self) -> bool | None:
        """Whether the problem has no solution but `x`. None if that is not known.

        Without an upper level, every equilibrium counts, and not only the one nearest the start.
        """
        return self._uniqueness.of_answer() if self._uniqueness and self.status.ok else None

    @functools.cached_property
    def prices_are_unique(self) -> bool | None:
        """Whether no other prices support `x`. None if that could not be decided."""
        return self._uniqueness.of_prices() if self._uniqueness and np.size(self.prices) else None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file at `path` that `dynbep.load` reads back, with the certificate."""
        write_archive(self, path)

    @property
    def _usable(self) -> bool:
        return self.error_estimate < _ROUGH

    def _rows(self) -> dict[str, str]:
        if not np.isfinite(self.error_estimate):
            return {}
        rows = {"x": short(self.x), "multiplier": short(self.multiplier)}
        if np.size(self.prices) and np.isfinite(self.prices).all():
            # To decide that can take seconds, so it is shown only once it has been asked for.
            remarks = {True: "", False: " (not unique)", None: " (see `prices_are_unique`)"}
            rows["prices"] = short(self.prices) + remarks[vars(self).get("prices_are_unique")]
        rows["lower residual"] = f"{self.lower_residual:.1e}"
        rows["upper residual"] = f"{self.upper_residual:.1e}"
        rows["error estimate"] = f"{self.error_estimate:.1e} (relative)"
        return rows

    def _text(self) -> str:
        rows = (f"  {name + ':':<17}{text}" for name, text in self._rows().items())
        return "\n".join([f"Solution: {self.status}", f"  {self.message}", *rows])

    def _html(self) -> str:
        return html_table(
            {"message": self.message, **self._rows()}.items(), caption=f"Solution: {self.status}"
        )


_TOO_LARGE = (
    "An operator that is known only by its products has too many entries for `solve` to write out. "
    "`iterate` and `simulate` need only those products."
)


def _message(ruling: Ruling, spent: float | None) -> str:
    """`spent` is the time limit if it was reached."""
    verification = ruling.verification
    if ruling.status is Status.CONVERGED:
        return f"Found by {ruling.method}."
    if verification is not None and ruling.status in _REMEDIES:
        return f"{verification.reason[0].upper()}{verification.reason[1:]}. {_REMEDIES[ruling.status]}"
    found = f"The best point found, by {ruling.method}, could not be confirmed"
    if spent is not None:
        advice = f"{found} within the `time_limit` of {spent:g} s. Raise that."
    elif np.isfinite(ruling.error):
        advice = f"{found} to `tol`: its relative error is about {ruling.relative_error:.1e}."
        if verification is not None and verification.verdict == "holds":
            advice += " Raise `tol` if that will do."
    else:
        advice = (
            f"{found}, and may be far off. Check that both levels are monotone, continuous and finite on the "
            "domain, that a solution is attained, and that the data do not nearly cancel."
        )
    if verification is None:
        return advice
    if verification.verdict == "holds":
        flat = ", but a level is flat to rounding there" if np.isinf(ruling.error) else ""
        return f"{advice} It meets the optimality conditions of both levels{flat}."
    if ruling.solves_lower:
        return f"{advice} It solves the lower level, but {verification.reason}."
    return f"{advice} The verifier found that {verification.reason}."


def _point(model: Model | None, ruling: Ruling, n: int) -> np.ndarray:
    if ruling.status is Status.NO_SOLUTION:
        return np.full(n, np.nan)
    x = np.array(ruling.z[:n])
    return x if model is None else np.clip(x, model.lower.lower[:n], model.lower.upper[:n])


def _multiplier(model: Model, z: np.ndarray) -> np.ndarray:
    """Minus the upper level's force, without the coupling of a split problem."""
    n = model.n
    force = z[:n] + model.upper.offset[:n] if model.is_split else model.upper.force(z)[:n]
    # The slope of a term such as the entropy is −∞ on its floor.
    on_floor = (model.upper.has_barrier & (z <= model.upper.lower))[:n]
    return np.where(on_floor, np.inf, 0.0 - force)  # a plain minus would print 0 as -0


def solution_of(posed: Posed, outcome: Findings, seconds: float) -> Solution:
    model, ruling, is_late, is_too_large = outcome
    verification = ruling.verification
    x = _point(model, ruling, posed.dim)
    multiplier = np.full(posed.dim, np.nan)
    prices = np.full(0 if model is None else len(model.prices), np.nan)
    uniqueness = None
    # An unfinished search may leave a point without its multipliers.
    if model is not None and len(ruling.z) == model.lower.size and ruling.status not in _REMEDIES:
        multiplier = _multiplier(model, ruling.z)
        if ruling.certificate is not None and ruling.solves_lower:
            prices = ruling.certificate.prices.copy()
            # Not the `posed` itself, whose cached constants need not be picklable.
            bare = Posed(posed.statement, posed.start, posed.shape)
            uniqueness = Uniqueness(posed=bare, z=ruling.z, certificate=ruling.certificate)
    return Solution(
        x=x.reshape(posed.shape),
        multiplier=multiplier.reshape(posed.shape),
        status=ruling.status,
        message=_TOO_LARGE if is_too_large else _message(ruling, seconds if is_late else None),
        lower_residual=verification.lower_residual if verification else np.inf,
        upper_residual=verification.upper_residual if verification else np.inf,
        error_estimate=np.inf if ruling.status in _REMEDIES else ruling.relative_error,
        _length=ruling.length,
        prices=prices,
        _uniqueness=uniqueness,
        certificate=ruling.certificate,
    )
