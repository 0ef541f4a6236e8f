"""The geometric condition: is ∫λβ·Gap(u, 2p/β), or its sum, finite?"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.arguments import as_positive
from .._base.arrays import ArrayLike
from .._base.outcomes import SolverError, Status
from .._jax.entry import entry_point
from .._method.theorem import Verdict
from .._problems.posed import pose
from .._problems.problems import Problem
from .._running.schedules import check_range, with_constants
from .._schedules.schedule import Schedule, ScheduleLike, as_schedule
from .._schedules.tail import tail_of
from .gap.judgement import Judgement, judge, remedy
from .gap.pairs import Pairs
from .gap.ray import Growth, Ray
from .gap.report import GeometricReport, Witness
from .gap.totals import total_of

# By whether f(·, u) is known to be concave, and whether it is known or tested to be.
_TRANSFORM = {
    (True, True): "The Fitzpatrick transform is exact.",
    (False, True): "The Fitzpatrick transform is exact if f(·, u) is concave, as it is at every sample.",
    (False, False): "The Fitzpatrick transform is only a lower bound here, since f(·, u) is not concave.",
}
_WITHOUT_ANSWER = (Status.NO_SOLUTION, Status.UNBOUNDED)


@entry_point
def check_geometric_condition(
    problem: Problem,
    step: ScheduleLike,
    penalty: ScheduleLike,
    *,
    u: ArrayLike | None = None,
    p: ArrayLike | None = None,
    discrete: bool = False,
    since: float = 0,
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
    since : float
        The first time, so that the first n is 1 + since.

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
    since = float(as_positive(since, "since", or_zero=True))
    schedules = []
    for name, value in (("step", step), ("penalty", penalty)):
        schedules.append(with_constants(as_schedule(value, name, "n" if discrete else "t"), pairs.constants))
        check_range(schedules[-1], name, "positive", since + np.r_[0:32, np.geomspace(32, 1e8, 64).round()])
    given = None if u is None or p is None else (u, p)
    return judge_pairs(pairs, schedules[0], schedules[1], discrete=discrete, given=given, since=since)


class _Sample(NamedTuple):
    # None stands for a pair that could not be computed accurately.
    rays: list[Ray | None]
    # A sentence on where they come from.
    basis: str


def _given_pair(pairs: Pairs, given: tuple[ArrayLike, ArrayLike]) -> _Sample:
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


def _judged_until_failure(sample: _Sample, step: Schedule, penalty: Schedule) -> list[Judgement]:
    judged: list[Judgement] = []
    for ray in filter(None, sample.rays):
        judged.append(judge(ray, step, penalty))
        if judged[-1].verdict is Verdict.FAILS:
            break
    return judged


def _overall(judged: list[Judgement], sample: _Sample, zeros_suffice: bool) -> Judgement:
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
    return Judgement(Verdict.INCONCLUSIVE, reason, worst.ray)


def _has_growth(ray: Ray) -> bool:
    """Whether its law of growth has been measured. That is dear, so it is not asked for here."""
    return "growth" in vars(ray)


def _slowest_growth(judged: list[Judgement]) -> Growth:
    growths = [each.ray.growth for each in judged if _has_growth(each.ray)]
    return min(growths, key=lambda each: np.nan_to_num(each.exponent), default=Growth("unclear"))


def _with_total(
    report: GeometricReport, ray: Ray, step: Schedule, penalty: Schedule, since: float
) -> GeometricReport:
    try:
        total = total_of(ray, step, penalty, report.discrete, report.verdict is Verdict.HOLDS, since)
    except SolverError as error:
        basis, *others = report.notes
        return replace(report, notes=[f"{basis} The total could not be computed. {error}", *others])
    # A scheme's first iteration is at the time 0.
    finite_from = None if total.finite_from is None else total.finite_from + report.discrete
    report = replace(
        report,
        finite_from=finite_from,
        t=total.t + report.discrete,
        terms=total.terms,
        running_total=total.running,
    )
    if report.verdict is Verdict.INCONCLUSIVE:
        return report
    return replace(report, total=total.value, tail=total.tail, error_estimate=total.error)


def judge_pairs(
    pairs: Pairs,
    step: Schedule,
    penalty: Schedule,
    *,
    discrete: bool,
    given: tuple[ArrayLike, ArrayLike] | None = None,
    add_up: bool = True,
    since: float = 0.0,
) -> GeometricReport:
    sample = _sampled_pairs(pairs, penalty) if given is None else _given_pair(pairs, given)
    if not any(sample.rays):
        solution, _ = pairs.selected
        reason = f"No solution of the lower level was found accurately enough. {solution.message}"
        return GeometricReport(Verdict.INCONCLUSIVE, reason, discrete=discrete, title=pairs.problem.title)
    judged = _judged_until_failure(sample, step, penalty)
    verdict, reason, ray = _overall(judged, sample, zeros_suffice=given is not None or pairs.is_zero)

    slowest = _slowest_growth(judged)
    is_measured = _has_growth(ray)
    growth = ray.growth if ray.p_norm and is_measured else slowest
    report = GeometricReport(
        verdict=verdict,
        reason=reason,
        exponent=growth.exponent if growth.kind in ("power", "zero") else None,
        witness=Witness(ray.u, ray.p) if verdict is Verdict.FAILS else None,
        u=ray.u,
        p=ray.p,
        remedy=remedy(slowest) if all(each.ray.gap.exact for each in judged) else "",
        notes=[sample.basis, *_basis(ray, step, penalty)],
        discrete=discrete,
        title=pairs.problem.title,
    )
    return _with_total(report, ray, step, penalty, since) if add_up and is_measured else report


def _basis(ray: Ray, step: Schedule, penalty: Schedule) -> list[str]:
    exact = tail_of(step).exact and tail_of(penalty).exact
    return [
        "The gap's law is measured down to the level of rounding.",
        "The schedules' tails are exact." if exact else "The schedules' tails are estimated from samples.",
        _TRANSFORM[ray.gap.bifunction._concave, ray.gap.exact],
    ]
