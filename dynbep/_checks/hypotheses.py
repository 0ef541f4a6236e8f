"""Which theorem covers a method on a problem."""

import dataclasses
import textwrap
from dataclasses import dataclass

import numpy as np

from .._base.arguments import require
from .._base.arrays import ArrayLike
from .._base.console import printable
from .._base.tables import html_table
from .._jax.entry import entry_point
from .._method.method import Method, parameters_of
from .._method.scheme import Scheme
from .._method.theorem import Finding, Theorem, Verdict
from .._problems.posed import pose
from .._problems.problems import Problem
from .._running.bind import part_to_solve
from .._running.schedules import check_range, with_constants
from .._running.trajectory import Printable
from .._schedules.course import times_to_test
from .facts import Facts
from .start import review_start

# A schedule must be in its range for as long as a run may last.
_LONGEST_RUN = 1e8


@dataclass(frozen=True, eq=False, repr=False)
class HypothesesReport(Printable):
    """The result of `check_hypotheses`.

    Attributes
    ----------
    method : str
        The method's name.
    theorems : list of Theorem
        Each one on file for the method, with a verdict on each hypothesis.
    assumptions : list of Finding
        What was found of the problem, whether or not a theorem asks for it.
    reservation : str
        Why a theorem about the limit may not describe the run. It is otherwise empty.
    stable_from : float or None
        The time t, or the iteration n, from which the steps are short enough.
    notes : list of str
        Further remarks, with the reservation among them.
    """

    method: str
    theorems: list[Theorem]
    assumptions: list[Finding]
    notes: list[str]
    reservation: str = ""
    stable_from: float | None = None

    @property
    def _met(self) -> list[Theorem]:
        met = [
            each
            for each in self.theorems
            if each.verdict is Verdict.HOLDS and each.verified and each.guarantees != "nothing"
        ]
        return [theorem for theorem in met if theorem.guarantees == "iterates"] or met

    @property
    def guarantee(self) -> str:
        """What a verified theorem says will converge: "iterates", "averages" or "nothing"."""
        return self._met[0].guarantees if self._met else "nothing"

    @property
    def guaranteed(self) -> bool:
        """Whether a verified theorem says that the iterates converge to the solution."""
        return self.guarantee == "iterates"

    @property
    def summary(self) -> str:
        """What is guaranteed and by which theorem, in a sentence."""
        return printable(self._summary)

    @property
    def _summary(self) -> str:
        if not self.theorems:
            return "No theorem is on file for this method, so nothing is guaranteed."
        unverified = [each for each in self.theorems if each.verdict is Verdict.HOLDS and not each.verified]
        if not self._met and unverified:
            best = max(unverified, key=lambda theorem: theorem.guarantees == "iterates")
            return f"Nothing is guaranteed. The hypotheses hold for: {best.conclusion} ({best.name}). {best.caveat}"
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
            f"{'Guaranteed' if self.guaranteed else 'Only the averages are guaranteed'}"
            f"{' in the limit, after an unstable start' if self.reservation else ''}: "
            f"{best.conclusion} ({best.name}).{caveat}"
        )

    def _html(self) -> str:
        def table(caption: str, findings: list[Finding], *notes: str) -> str:
            rows = (
                (each.verdict, each.statement, each.detail + " [sampled]" * (not each.exact))
                for each in findings
            )
            return html_table(rows, caption=caption, notes=filter(None, notes))

        tables = [
            table(
                f"{each.name}: {each.verdict}",
                each.hypotheses,
                f"If all hold, {each.conclusion}.",
                each.caveat,
            )
            for each in self.theorems
        ]
        head = html_table(
            [("summary", self._summary)], caption=f"Hypotheses for {self.method}", notes=self.notes
        )
        return "\n".join([head, table("The problem", self.assumptions), *tables])

    def _text(self) -> str:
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
            lines += [wrapped(theorem.caveat, 4, 0)] if theorem.caveat else []
        return "\n".join(lines)


@entry_point
def check_hypotheses(problem: Problem, method: Method, *, start: ArrayLike | None = None) -> HypothesesReport:
    """Judge every hypothesis of every theorem on file for a flow or a scheme, on one problem.

    Parameters
    ----------
    problem : BilevelProblem, EquilibriumProblem or SplitProblem
    method : Flow or Scheme
    start : array_like, optional
        The start of the run that is to follow. Nonlinear data are sampled around it.

    Returns
    -------
    HypothesesReport
        `guaranteed` is true if all hypotheses of a verified theorem on the iterates hold. `summary` says so in
        a sentence, and `theorems` and `assumptions` have each finding. If the steps are too long at first,
        `reservation` says until when. A run that would fail by then is not guaranteed.

    Raises
    ------
    TypeError
        If the method is not for this kind of problem.

    Examples
    --------
    >>> import dynbep
    >>> dynbep.check_hypotheses(dynbep.catalog.line(), dynbep.flows.FBF()).guaranteed
    True
    """
    require(method, Method, "method", "a flow or a scheme such as flows.FBF()")
    posed, notes = part_to_solve(pose(problem, start), method)
    return report_on(Facts(posed, discrete=isinstance(method, Scheme)), with_constants(method, posed), notes)


def theorems_of(method: Method, facts: Facts) -> list[Theorem]:
    # A subclass may change the recursion, so it has only the theorems that it declares itself.
    facts = facts._for(method)
    declared = method.theorems(facts) if "theorems" in vars(type(method)) else []
    return [dataclasses.replace(each, hypotheses=facts._completed(each.hypotheses)) for each in declared]


def report_on(facts: Facts, method: Method, notes: list[str]) -> HypothesesReport:
    """For a method whose constants are filled in."""
    statement = facts._posed.statement
    facts = facts._for(method)
    for field in parameters_of(method):
        check_range(getattr(method, field.name), field.name, field.metadata["must_be"], np.zeros(1))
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
    theorems = theorems_of(method, facts)
    unreadable = [*facts.lower.undefined_at_start, *facts.upper.undefined_at_start]
    for field in parameters_of(method):
        schedule = getattr(method, field.name)
        times = times_to_test([schedule], facts.discrete)
        try:
            check_range(schedule, field.name, field.metadata["must_be"], times[times <= _LONGEST_RUN])
        except ValueError as error:
            unreadable.append(
                facts.claim(f"`{field.name}` can be run", False, str(error).partition(". Change")[0])
            )
    theorems = [dataclasses.replace(each, hypotheses=[*each.hypotheses, *unreadable]) for each in theorems]
    start = review_start(facts, method, [each for each in theorems if each.verdict is Verdict.HOLDS])
    return HypothesesReport(
        method=f"the {'scheme' if facts.discrete else 'flow'} {method!r}",
        theorems=[
            dataclasses.replace(each, hypotheses=[*each.hypotheses, *start.findings]) for each in theorems
        ],
        assumptions=assumptions,
        notes=[*notes, start.reservation] if start.reservation else notes,
        reservation=start.reservation,
        stable_from=start.stable_from,
    )
