"""Which theorem covers a method on a problem."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._method.method import Method, Scheme, parameters_of
from .._method.verdicts import Finding, Verdict
from .._numerics.arrays import require
from .._problems.posed import pose
from .._problems.problems import Problem
from .._running.prepare import bound, check_range, match
from .._running.trajectory import Printable
from . import fbf_theorems  # noqa: F401 (registers them)
from .facts import THEOREMS, Facts, Theorem


@dataclass(frozen=True, eq=False, repr=False)
class HypothesesReport(Printable):
    """The result of `check_hypotheses`.

    `guarantee` is "iterates", "averages" or "nothing", and `guaranteed` is true for the first alone.
    `assumptions` lists what was found of the problem, whether or not a theorem asks for it.
    """

    method: str
    theorems: list[Theorem]
    assumptions: list[Finding]
    notes: list[str]

    @property
    def _met(self) -> list[Theorem]:
        met = [theorem for theorem in self.theorems if theorem.verdict is Verdict.HOLDS]
        return [theorem for theorem in met if theorem.guarantees == "iterates"] or met

    @property
    def guarantee(self) -> str:
        return self._met[0].guarantees if self._met else "nothing"

    @property
    def guaranteed(self) -> bool:
        return self.guarantee == "iterates"

    @property
    def summary(self) -> str:
        if not self.theorems:
            return "No theorem is on file for this method, so nothing is guaranteed."
        if not self._met:
            undecided = any(theorem.verdict is Verdict.INCONCLUSIVE for theorem in self.theorems)
            return (
                f"Nothing is guaranteed: no theorem's hypotheses "
                f"{'could all be confirmed' if undecided else 'all hold'}."
            )
        best = min(self._met, key=lambda theorem: sum(not each.exact for each in theorem.hypotheses))
        caveat = (
            ""
            if all(each.exact for each in best.hypotheses)
            else " This rests on sampled or estimated hypotheses."
        )
        return (
            f"{'Guaranteed' if self.guaranteed else 'Only the averages are guaranteed'}: "
            f"{best.conclusion} ({best.name}).{caveat}"
        )

    def __str__(self) -> str:
        def wrapped(text: str, indent: int, hanging: int) -> str:
            return textwrap.fill(
                text, 110, initial_indent=" " * indent, subsequent_indent=" " * (indent + hanging)
            )

        lines = [
            f"Hypotheses for {self.method}",
            *(wrapped(text, 2, 0) for text in (self.summary, *self.notes)),
        ]
        lines += ["", "  The problem", *(wrapped(str(each), 4, 13) for each in self.assumptions)]
        for theorem in self.theorems:
            lines += ["", f"  {theorem.name}: {theorem.verdict}", f"    if all hold, {theorem.conclusion}"]
            lines += [wrapped(str(each), 4, 13) for each in theorem.hypotheses]
            lines += [wrapped(theorem.remark, 4, 0)] if theorem.remark else []
        return "\n".join(lines)


def check_hypotheses(problem: Problem, method: Method, *, start: Any = None) -> HypothesesReport:
    """Judge every hypothesis of every theorem on file for this flow or scheme, on this problem."""
    require(method, Method, "method", "a flow or a scheme such as flows.FBF()")
    constants, notes = match(pose(problem, start), method)
    statement = constants.statement
    method = bound(method, constants)
    for field in parameters_of(method):
        check_range(getattr(method, field.name), field.name, field.metadata["must_be"], np.arange(32.0))
    facts = Facts(constants, discrete=isinstance(method, Scheme))
    assumptions = []
    for level in (facts.lower, *([facts.second] if statement.second else [])):
        assumptions += [
            level.monotone,
            level.strongly_monotone,
            level.cocoercive,
            level.lipschitz,
            level.pseudomonotone,
        ]
    if statement.upper is not None:
        assumptions += [facts.upper.monotone, facts.upper.strongly_monotone, facts.upper.lipschitz]
    theorems = THEOREMS[type(method)](method, facts) if type(method) in THEOREMS else []
    name = f"the {'scheme' if facts.discrete else 'flow'} {method!r}"
    return HypothesesReport(name, theorems, assumptions, notes)
