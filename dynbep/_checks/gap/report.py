"""What `check_geometric_condition` returns."""

import textwrap
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._base.tables import html_table
from ..._method.theorem import Verdict
from ..._running.trajectory import short
from ..drawn import Drawn


class Witness(NamedTuple):
    """A solution u and a normal vector p for which the integral or sum is infinite."""

    u: np.ndarray
    p: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class GeometricReport(Drawn):
    """The result of `check_geometric_condition`. Its `plot` draws the integrand and the running total.

    Attributes
    ----------
    verdict : Verdict
        "holds", "fails" or "inconclusive".
    reason : str
        Why, in a sentence.
    u, p : ndarray or None
        The pair that the numbers describe: the witness if there is one, else the given or selected pair.
    witness : tuple or None
        A pair (u, p) at which the condition fails.
    exponent : float or None
        The r in Gap(u, q) ~ ‖q‖ʳ. It is ∞ where the gap vanishes near 0, and None where the gap is infinite.
    finite_from : float or None
        The time t, or the iteration n, from which the terms are finite.
    total : float
        The integral or the sum, from there on.
    tail : float
        The part of `total` that is extrapolated.
    error_estimate : float
        The error of `total`.
    t, terms, running_total : ndarray
        The times, or the iterations n, with λβ·Gap(u, 2p/β) and the total up to each. They are empty where no gap
        was measured.
    remedy : str
        Which schedules would meet the condition.
    notes : list of str
        What was sampled, and what is exact.
    """

    verdict: Verdict
    reason: str
    total: float = np.nan
    tail: float = np.nan
    error_estimate: float = np.nan
    exponent: float | None = None
    finite_from: float | None = None
    witness: Witness | None = None
    u: np.ndarray | None = None
    p: np.ndarray | None = None
    remedy: str = ""
    notes: list[str] = field(default_factory=list)
    discrete: bool = False
    title: str = ""
    t: np.ndarray = field(default_factory=lambda: np.zeros(0))
    terms: np.ndarray = field(default_factory=lambda: np.zeros(0))
    running_total: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def _rows(self) -> dict[str, str]:
        rows = {"why": self.reason}
        if self.u is not None and self.p is not None:
            rows["witness" if self.witness else "pair"] = f"u = {short(self.u)}, p = {short(self.p)}"
        if np.isfinite(self.total):
            rows["total"] = (
                f"{self.total:.7g} ± {self.error_estimate:.1g}, of which {self.tail:.2g} is extrapolated"
            )
        if self.finite_from is not None and self.finite_from > self.discrete:
            rows["finite from"] = f"{'n' if self.discrete else 't'} = {self.finite_from:.6g}"
        if self.remedy:
            rows["holds for"] = self.remedy
        if self.notes:
            rows["basis"] = " ".join(self.notes)
        return rows

    def _html(self) -> str:
        return html_table(self._rows().items(), caption=self._text().partition("\n")[0])

    def _text(self) -> str:
        lines = (
            textwrap.fill(text, 110, initial_indent=f"  {name + ':':<13}", subsequent_indent=" " * 15)
            for name, text in self._rows().items()
        )
        return "\n".join(
            [f"Geometric condition ({'sum' if self.discrete else 'integral'}): {self.verdict}", *lines]
        )
