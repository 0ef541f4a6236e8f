"""The verdict at one pair, from the gap's law near 0 and the tails of the schedules."""

from typing import NamedTuple

import numpy as np

from ..._base.outcomes import SolverError
from ..._method.theorem import Verdict
from ..._schedules.schedule import Schedule
from ..._schedules.tail import tail_of
from .ray import Growth, Ray

# An exponent this near 1 is that of a gap that grows linearly.
_LINEAR = 1e-3


class Judgement(NamedTuple):
    verdict: Verdict
    reason: str
    ray: Ray


def judge(ray: Ray, step: Schedule, penalty: Schedule) -> Judgement:
    try:
        truth, reason = _decided(ray, step, penalty)
    except SolverError as error:
        truth = None
        reason = f"The gap could not be computed. {error}"
    return Judgement(Verdict.of(truth), reason, ray)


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
    growth = ray.growth
    kind, exponent, uncertainty = growth.kind, growth.exponent, growth.uncertainty
    hidden = growth.hidden_exponent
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
    if truth and hidden < exponent and not tail_of(step * penalty ** (1 - hidden)).summable:
        return None, (
            f"The gap grows like ‖q‖^{exponent:.4g} where it can be measured, but its maximiser shows a term "
            f"in ‖q‖^{hidden:.3g} below that, whose total would be infinite."
        )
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


def remedy(growth: Growth) -> str:
    r = min(growth.exponent, growth.hidden_exponent)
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
