"""Verdicts, and the theorems that are made of them."""

import enum
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from .._base.console import printable


class Verdict(enum.StrEnum):
    """The three answers that a check can give. Each compares equal to its lower-case name."""

    HOLDS = "holds"
    FAILS = "fails"
    INCONCLUSIVE = "inconclusive"

    @classmethod
    def of(cls, truth: object) -> "Verdict":
        """The verdict for `truth`, where None stands for "cannot tell"."""
        return cls.INCONCLUSIVE if truth is None else cls.HOLDS if truth else cls.FAILS

    @classmethod
    def of_all(cls, verdicts: Iterable["Verdict"]) -> "Verdict":
        """The gravest of the `verdicts`."""
        return max(verdicts, key=[cls.HOLDS, cls.INCONCLUSIVE, cls.FAILS].index, default=cls.HOLDS)

    def __repr__(self) -> str:
        return repr(self.value)


@dataclass(frozen=True, eq=False)
class Finding:
    """One hypothesis, judged on one problem.

    Attributes
    ----------
    statement : str
        What is claimed.
    verdict : Verdict
    detail : str
        The numbers behind the verdict.
    exact : bool
        False where it was sampled or estimated.
    counterexample : optional
        A pair of points at which it fails.
    holds_from : float
        For a bound on an upper limit: the time t from which the bound itself is kept.
    near_domain_only : bool
        Whether it was tested only just outside the domain, so that a run must show that it stays there.
    """

    statement: str
    verdict: Verdict
    detail: str
    exact: bool = True
    counterexample: Any = None
    holds_from: float = 0.0
    near_domain_only: bool = False

    def __repr__(self) -> str:
        return f"<Finding {' '.join(str(self).split())}>"

    def __str__(self) -> str:
        return printable(
            f"{self.verdict:<12} {self.statement}: {self.detail}{'' if self.exact else ' [sampled]'}"
        )


_BASES = {
    "checked": "",
    "proved": "Proved in the manual.",
    "unchecked": "This statement was not checked against its text, so it guarantees nothing here.",
    "adaptation": "This is our adaptation: the bilevel form has no published theorem, so it guarantees nothing.",
    "false": "This statement is false as printed, and guarantees nothing.",
}


@dataclass(frozen=True, eq=False)
class Theorem:
    """A convergence result, with its hypotheses judged on one problem.

    Parameters
    ----------
    name : str
    hypotheses : list of Finding
        As `Facts` gives them.
    conclusion : str
        What follows if they all hold.
    guarantees : {"iterates", "averages", "nothing"}
        What then converges to a solution.
    remark : str
    basis : {"unchecked", "checked", "proved", "adaptation", "false"}
        How far the statement itself is verified. Only one that was checked against its text, or proved, can
        guarantee anything.

    Raises
    ------
    ValueError
        If `basis` is none of these.
    """

    name: str
    hypotheses: list[Finding]
    conclusion: str
    guarantees: str = "iterates"
    remark: str = ""
    basis: str = "unchecked"

    def __post_init__(self) -> None:
        if self.basis not in _BASES:
            raise ValueError(f"`basis` must be one of {', '.join(map(repr, _BASES))}, but is {self.basis!r}.")

    def __repr__(self) -> str:
        return printable(
            f"<Theorem {self.name!r} ({self.basis}): {self.verdict}, with {len(self.hypotheses)} hypotheses>"
        )

    @property
    def verdict(self) -> Verdict:
        """Whether all the hypotheses hold."""
        return Verdict.of_all(each.verdict for each in self.hypotheses)

    @property
    def verified(self) -> bool:
        """Whether the statement was checked against its text or proved."""
        return self.basis in ("checked", "proved")

    @property
    def claims_iterates(self) -> bool:
        """Whether it says, rightly or not, that x itself converges to a solution."""
        return self.guarantees == "iterates" or self.basis == "false"

    @property
    def caveat(self) -> str:
        """The basis and the remark, in words."""
        return f"{_BASES[self.basis]} {self.remark}".strip()
