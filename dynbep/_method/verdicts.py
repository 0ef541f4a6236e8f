"""The three answers that a check can give."""

import enum
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


class Verdict(enum.StrEnum):
    HOLDS = "holds"
    FAILS = "fails"
    INCONCLUSIVE = "inconclusive"

    @classmethod
    def of(cls, truth: Any) -> "Verdict":
        """None stands for "cannot tell"."""
        return cls.INCONCLUSIVE if truth is None else cls.HOLDS if truth else cls.FAILS

    @classmethod
    def of_all(cls, verdicts: Iterable["Verdict"]) -> "Verdict":
        return max(verdicts, key=[cls.HOLDS, cls.INCONCLUSIVE, cls.FAILS].index, default=cls.HOLDS)

    def __repr__(self) -> str:
        return repr(self.value)


@dataclass(frozen=True, eq=False)
class Finding:
    """One hypothesis, its verdict, and the numbers behind it. `exact` is False where it was sampled."""

    statement: str
    verdict: Verdict
    detail: str
    exact: bool = True
    counterexample: Any = None

    def __str__(self) -> str:
        return f"{self.verdict:<12} {self.statement}: {self.detail}{'' if self.exact else ' [sampled]'}"
