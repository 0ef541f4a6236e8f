"""The geometric condition: is ∫λβ·Gap(u, 2p/β), or its sum, finite?"""

import os
import textwrap
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._method.theorem import Verdict
from .._numerics.entry import entry_point
from .._numerics.tables import html_table
from .._outcomes import SolverError, Status
from .._problems.posed import pose
from .._problems.problems import Problem
from .._running.prepare import check_range, with_constants
from .._running.trajectory import Printable, draw, short
from .._schedules.schedule import Schedule, as_schedule
from .._schedules.tail import tail_of
from .gap.pairs import Pairs
from .gap.ray import Growth, Ray
from .gap.totals import Total, total_of

# An exponent this near 1 is that of a gap that grows linearly.
_LINEAR = 1e-3
# By whether f(·, u) is known to be concave, and whether it is known or tested to be.
_TRANSFORM = {
    (True, True): "The Fitzpatrick transform is exact.",
    (False, True): "The Fitzpatrick transform is exact if f(·, u) is concave, as it is at every sample.",
    (False, False): "The Fitzpatrick transform is only a lower bound here, since f(·, u) is not concave.",
}
_WITHOUT_ANSWER = (Status.NO_SOLUTION, Status.UNBOUNDED)


class Witness(NamedTuple):
    """A solution u and a normal vector p for which the integral or sum is infinite."""

    u: np.ndarray
    p: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class GeometricReport(Printable):
    """The result of `check_geometric_condition`.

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
    _curves: Total | None = None

    def plot(self, path: str | os.PathLike[str] | None = None, *, ax: Any = None) -> Any:
        """A Matplotlib figure of the integrand and the running total.

        It is saved if `path` is given, and drawn on the axes in `ax` if those are.
        """
        return draw(self, path=path, ax=ax)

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


class _Judgement(NamedTuple):
    verdict: Verdict
    reason: str
    ray: Ray


def _judge(ray: Ray, step: Schedule, penalty: Schedule) -> _Judgement:
    try:
        truth, reason = _decided(ray, step, penalty)
    except SolverError as error:
        truth = None
        reason = f"The gap could not be computed. {error}"
    return _Judgement(Verdict.of(truth), reason, ray)


def _decided(ray: Ray, step: Schedule, penalty: Schedule) -> tuple[bool | None, str]:
    """A lower bound on the gap can show that the condition fails, and never that it holds."""
    if ray.is_positive_at_zero:
        at_zero = ray.at(0.0).value
        if np.isinf(at_zero):
            return False, "The gap is +∞ even at q = 0, since f(y, u) has no upper bound."
        terms = tail_of(step * penalty)
        grows = tail_of(penalty).liminf == np.inf
        return (
            False if grows and terms.summable is False else None,
            f"The gap is at least {at_zero:.3g} at q = 0, so the terms go as λβ {terms.description}.",
        )
    truth, reason = _converges(ray, step, penalty)
    if truth and not ray.gap.exact:
        return None, f"{reason} But that is a lower bound on the gap, since f(·, u) is not concave."
    return truth, reason


def _converges(ray: Ray, step: Schedule, penalty: Schedule) -> tuple[bool | None, str]:
    kind, exponent, uncertainty, _ = ray.growth
    limit = tail_of(penalty)
    if ray.p_norm == 0:
        return True, "The multiplier is zero, so every term is zero."
    if kind == "infinite":
        return False, "The gap is +∞ however small q is."
    if limit.liminf is None or limit.limsup is None:
        return None, f"It is not clear whether the penalty grows without bound ({limit.description})."
    if limit.liminf < np.inf:
        return _with_bounded_penalty(ray, step, penalty, limit.liminf, limit.limsup)
    if kind == "zero":
        return True, "The gap is zero for small q and β → ∞, so the terms vanish from some point on."
    if kind == "unclear":
        # A convex gap is at most linear near 0.
        return tail_of(
            step
        ).summable or None, "The gap follows no clear power law above the level of rounding."
    best, terms, worst = (
        tail_of(step * penalty ** (1 - max(exponent + change, 1.0)))
        for change in (uncertainty, 0.0, -uncertainty)
    )
    truth = best.summable if best.summable == worst.summable else None
    ending = {
        True: "has a finite total",
        False: "has an infinite total",
        None: "is too near the border to call",
    }[truth]
    return (
        truth,
        f"The gap grows like ‖q‖^{exponent:.4g}, so the terms go as λ·β^{1 - exponent:.4g} {terms.description}, "
        f"which {ending}.",
    )


def _with_bounded_penalty(
    ray: Ray, step: Schedule, penalty: Schedule, low: float, high: float
) -> tuple[bool | None, str]:
    """β does not tend to infinity, so q = 2p/β stays away from zero."""
    if not 0 < high < np.inf:
        return None, "The penalty tends to zero or swings without bound, which this check does not judge."
    least = ray.at(2 / high * (1 - 1e-6))
    if np.isinf(least.value):
        return False, "The penalty stays bounded, and the gap is +∞ there."
    terms = tail_of(step * penalty)
    if (least.significant or ray.growth.kind == "power") and tail_of(step).summable is False:
        return (
            False,
            f"The penalty stays bounded, so the gap stays positive and the terms go as λβ {terms.description}.",
        )
    if low > 0:
        most = ray.at(2 / low * (1 + 1e-6))
        if ray.growth.kind == "zero" and most.negligible:
            return True, "The gap is zero at the values that the penalty settles on."
        if np.isfinite(most.value) and terms.summable:
            return True, f"The gap stays bounded, and λβ {terms.description} has a finite total."
    return None, "The penalty stays bounded, and the gap at its limit does not decide the matter."


def _remedy(growth: Growth) -> str:
    r = growth.exponent
    if growth.kind == "zero":
        return "any schedules with β → ∞."
    if growth.kind == "infinite":
        return "no schedules. Rely on a result that does without it: see `check_hypotheses`."
    if growth.kind == "unclear":
        return ""
    if r < 1 + _LINEAR + growth.uncertainty:
        return (
            "only a step of finite total, "
            "which stalls. Rely on a result that does without it: see `check_hypotheses`."
        )
    return f"λ ~ n^−a and β ~ n^b with a + {r - 1:.4g}·b > 1. With λβ constant, that is b > {1 / r:.4g}."


@entry_point
def check_geometric_condition(
    problem: Problem, step: Any, penalty: Any, *, u: Any = None, p: Any = None, discrete: bool = False
) -> GeometricReport:
    """Judge whether ∫λβ·Gap(u, 2p/β)dt is finite, for the gap of the lower level's Fitzpatrick transform.

    Parameters
    ----------
    problem : BilevelProblem or EquilibriumProblem
    step, penalty : number, str or callable
        λ and β.
    u, p : array_like, optional
        A lower-level solution and a normal vector there. Without them, the selected solution is judged with
        its multiplier, and so are seeded further pairs.
    discrete : bool
        Whether to judge the sum over n instead.

    Returns
    -------
    GeometricReport
        It has `verdict`, `total`, `exponent`, `witness` and `plot()`.

    Raises
    ------
    ValueError
        If `u` is not a solution, or `p` is not normal there.

    Examples
    --------
    >>> import dynbep
    >>> dynbep.check_geometric_condition(dynbep.catalog.line(), "0.5/n^0.75", "n^0.75").verdict
    'holds'
    """
    if (u is None) != (p is None):
        raise ValueError("`u` and `p` go together. Give both, or neither to have pairs computed.")
    unknown_dimension = getattr(problem, "dim", 0) is None and u is not None
    pairs = Pairs(pose(problem, np.atleast_1d(u) if unknown_dimension else None))
    schedules = []
    for name, value in (("step", step), ("penalty", penalty)):
        schedules.append(with_constants(as_schedule(value, name, "n" if discrete else "t"), pairs.constants))
        check_range(schedules[-1], name, "positive", np.r_[0:32, np.geomspace(32, 1e8, 64).round()])
    return judge_pairs(pairs, *schedules, discrete=discrete, given=None if u is None else (u, p))  # type: ignore[misc]


class _Sample(NamedTuple):
    # None stands for a pair that could not be computed accurately.
    rays: list[Ray | None]
    # A sentence on where they come from.
    basis: str


def _given_pair(pairs: Pairs, given: Any) -> _Sample:
    ray, confirmed = pairs.given(*given)
    doubt = "" if confirmed else " It could not be confirmed."
    return _Sample(rays=[ray], basis=f"The given pair alone was judged.{doubt}")


def _sampled_pairs(pairs: Pairs, penalty: Schedule) -> _Sample:
    solution, selected = pairs.selected
    # A selected pair that exists but is not known counts against the verdict, like any other.
    is_missed = pairs.constants.statement.upper is not None and solution.status not in _WITHOUT_ANSWER
    rays = [*([selected] if selected or is_missed else []), *pairs.further]
    if tail_of(penalty).liminf != np.inf:  # then the length of p matters, and every length is asked for
        rays += [pairs.ray(ray.u, 1e6 * ray.p, ray.u_error) for ray in rays[-2:] if ray]
    own = "the selected solution with its multiplier, and " if selected else ""
    return _Sample(rays=rays, basis=f"Sampled: {own}projections on near and far faces.")


def _judged_until_failure(sample: _Sample, step: Schedule, penalty: Schedule) -> list[_Judgement]:
    judged: list[_Judgement] = []
    for ray in filter(None, sample.rays):
        judged.append(_judge(ray, step, penalty))
        if judged[-1].verdict is Verdict.FAILS:
            break
    return judged


def _overall(judged: list[_Judgement], sample: _Sample, zeros_suffice: bool) -> _Judgement:
    """The first judgement with the worst verdict. A pass needs each pair, and a normal that is not 0."""
    verdict = Verdict.of_all(each.verdict for each in judged)
    worst = next(each for each in judged if each.verdict is verdict)
    if verdict is not Verdict.HOLDS:
        return worst
    if None in sample.rays:
        reason = "Some pairs could not be computed accurately. The others pass."
    elif not zeros_suffice and not any(each.ray.p_norm for each in judged):
        reason = "Every sampled normal was zero, so the gap was never measured."
    else:
        return worst
    return _Judgement(Verdict.INCONCLUSIVE, reason, worst.ray)


def _has_growth(ray: Ray) -> bool:
    """Whether its law of growth has been measured. That is dear, so it is not asked for here."""
    return "growth" in vars(ray)


def _slowest_growth(judged: list[_Judgement]) -> Growth:
    growths = [each.ray.growth for each in judged if _has_growth(each.ray)]
    return min(growths, key=lambda each: np.nan_to_num(each.exponent), default=Growth("unclear"))


def _with_total(report: GeometricReport, ray: Ray, step: Schedule, penalty: Schedule) -> GeometricReport:
    try:
        total = total_of(ray, step, penalty, report.discrete, converges=report.verdict is Verdict.HOLDS)
    except SolverError as error:
        basis, *others = report.notes
        return replace(report, notes=[f"{basis} The total could not be computed. {error}", *others])
    # A scheme's first iteration is at the time 0.
    finite_from = None if total.finite_from is None else total.finite_from + report.discrete
    report = replace(report, finite_from=finite_from, _curves=total)
    if report.verdict is Verdict.INCONCLUSIVE:
        return report
    return replace(report, total=total.value, tail=total.tail, error_estimate=total.error)


def judge_pairs(
    pairs: Pairs, step: Schedule, penalty: Schedule, *, discrete: bool, given: Any = None, add_up: bool = True
) -> GeometricReport:
    sample = _sampled_pairs(pairs, penalty) if given is None else _given_pair(pairs, given)
    if not any(sample.rays):
        solution, _ = pairs.selected
        reason = f"No solution of the lower level was found accurately enough. {solution.message}"
        return GeometricReport(Verdict.INCONCLUSIVE, reason, discrete=discrete, title=pairs.problem.title)
    judged = _judged_until_failure(sample, step, penalty)
    verdict, reason, ray = _overall(judged, sample, zeros_suffice=given is not None or pairs.is_zero)

    slowest = _slowest_growth(judged)
    growth = ray.growth if ray.p_norm and _has_growth(ray) else slowest
    is_measured = _has_growth(ray)
    report = GeometricReport(
        verdict=verdict,
        reason=reason,
        exponent=growth.exponent if growth.kind in ("power", "zero") else None,
        witness=Witness(ray.u, ray.p) if verdict is Verdict.FAILS else None,
        u=ray.u,
        p=ray.p,
        remedy=_remedy(slowest) if all(each.ray.gap.exact for each in judged) else "",
        notes=[sample.basis, *_basis(ray, step, penalty)],
        discrete=discrete,
        title=pairs.problem.title,
    )
    return _with_total(report, ray, step, penalty) if add_up and is_measured else report


def _basis(ray: Ray, step: Schedule, penalty: Schedule) -> list[str]:
    exact = tail_of(step).exact and tail_of(penalty).exact
    return [
        "The gap's law is measured down to the level of rounding.",
        "The schedules' tails are exact." if exact else "The schedules' tails are estimated from samples.",
        _TRANSFORM[ray.gap.bifunction._concave, ray.gap.exact],
    ]
