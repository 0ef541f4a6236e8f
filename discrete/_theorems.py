"""The theorems on file for each scheme, for `dynbep.check_hypotheses`."""

import math
from typing import Any

from dynbep import Schedule
from dynbep._checks.facts import Facts, Theorem, always, ends_below, stays_positive, tends_to, theorems_for
from dynbep._checks.fbf_theorems import fbf_theorems
from dynbep._method.verdicts import Finding, Verdict

from ._bilevel_extragradient import BilevelExtragradient
from ._extragradient import Extragradient
from ._fbf import FBF
from ._halpern_subgradient_extragradient import HalpernSubgradientExtragradient
from ._inertial_subgradient_extragradient import InertialSubgradientExtragradient
from ._linesearch_extragradient import LinesearchExtragradient
from ._prox_penalization import ProxPenalization
from ._proximal_point import ProximalPoint
from ._proximal_splitting import ProximalSplitting
from ._regularized_proximal_point import RegularizedProximalPoint
from ._split_extragradient import SplitExtragradient
from ._split_subgradient_extragradient import SplitSubgradientExtragradient

_A_SOLUTION, _THE_SOLUTION = "x → a solution", "x → the solution"
_AN_EQUILIBRIUM = "x → some solution of the lower level"
_JUST_ABOVE_ZERO = 1e-300

theorems_for(FBF)(fbf_theorems)


def _monotone(facts: Facts) -> list[Finding]:
    return [facts.solvable, facts.lower.monotone, facts.upper.monotone]


def _vanishes_slowly(symbol: str, schedule: Schedule, facts: Facts) -> list[Finding]:
    return [tends_to(symbol, schedule, 0.0), facts.sum_of(symbol, schedule, finite=False)]


def _without_geometry(scheme: Any, facts: Facts) -> list[Finding]:
    return [
        facts.upper.strongly_monotone,
        *_vanishes_slowly("λ", scheme.step, facts),
        tends_to("β", scheme.penalty, math.inf),
        stays_positive("λβ", scheme.step * scheme.penalty),
    ]


def _below_a_third(inertia: Schedule) -> Finding:
    return always("the inertia α is nondecreasing in [0, 1/3)", inertia, 0.0, 1 / 3, nondecreasing=True)


@theorems_for(ProxPenalization)
def _prox_penalization(scheme: ProxPenalization, facts: Facts, remark: str = "") -> list[Theorem]:
    standing, geometric = (
        [*_monotone(facts), _below_a_third(scheme.inertia)],
        facts.geometric(scheme.step, scheme.penalty),
    )
    weak = [geometric, stays_positive("λ", scheme.step), tends_to("β", scheme.penalty, math.inf)]
    strong = [geometric, facts.upper.strongly_monotone, facts.sum_of("λ", scheme.step, finite=False)]
    return [
        Theorem("IPA, Theorem 1", standing + weak, _A_SOLUTION, remark=remark),
        Theorem("IPA, Theorem 2", standing + strong, _THE_SOLUTION, remark=remark),
        Theorem("IPA, Theorem 3", standing + _without_geometry(scheme, facts), _THE_SOLUTION, remark=remark),
    ]


@theorems_for(RegularizedProximalPoint)
def _regularized(scheme: RegularizedProximalPoint, facts: Facts) -> list[Theorem]:
    same = ProxPenalization(scheme.step * scheme.regularization, 1 / scheme.regularization, Schedule(0.0))
    return _prox_penalization(
        same, facts, "Here λ stands for step·regularization, and β for 1/regularization."
    )


@theorems_for(ProximalSplitting)
def _proximal_splitting(scheme: ProximalSplitting, facts: Facts) -> list[Theorem]:
    step, limit = scheme.step, (math.sqrt(3) - 1) / 4
    claim = f"the inertia α is nondecreasing in [0, (√3 − 1)/4 = {limit:.4f})"
    standing = [*_monotone(facts), always(claim, scheme.inertia, 0.0, limit, nondecreasing=True)]
    weak = [
        facts.geometric(step, scheme.penalty),
        facts.sum_of("λ", step, finite=False),
        facts.sum_of("λ²", step**2, finite=True),
        stays_positive("λβ", step * scheme.penalty),
    ]
    return [
        Theorem("IPSA, Theorems 3.3 and 3.5", standing + weak, _A_SOLUTION),
        Theorem("IPSA, Theorem 3.4", standing + _without_geometry(scheme, facts), _THE_SOLUTION),
    ]


@theorems_for(ProximalPoint)
def _proximal_point(scheme: ProximalPoint, facts: Facts) -> list[Theorem]:
    hypotheses = [
        facts.solvable,
        facts.lower.monotone,
        stays_positive("λ", scheme.step),
        _below_a_third(scheme.inertia),
    ]
    return [Theorem("Inertial proximal point (Alvarez and Attouch)", hypotheses, _AN_EQUILIBRIUM)]


def _lipschitz_type(facts: Facts, second: bool = False) -> list[Finding]:
    level, constants = (facts.second, facts.constants.second) if second else (facts.lower, facts.constants)
    value, source = constants.lipschitz_type
    # A sampled constant is as trustworthy as the operator's own slopes are bounded.
    verdict = (
        level.lipschitz.verdict if source in ("sampled", "given") and level.parts.smooth else Verdict.HOLDS
    )
    finding = Finding(
        f"{level.name} is of Lipschitz type", verdict, f"c₁ = c₂ = {value / 2:.6g}", source == "exact"
    )
    return [level.pseudomonotone, finding]


def _short_steps(symbol: str, step: Schedule, facts: Facts, second: bool = False) -> list[Finding]:
    constant = float((facts.constants.second if second else facts.constants).lipschitz_type.value)
    limit = 1 / constant if constant else math.inf
    short = always(f"{symbol} < 1/(2·max(c₁, c₂)) = {limit:.6g}", step, 0.0, limit)
    return [*_lipschitz_type(facts, second), short, stays_positive(symbol, step)]


@theorems_for(Extragradient)
def _extragradient(scheme: Extragradient, facts: Facts) -> list[Theorem]:
    return [
        Theorem("Extragradient", [facts.solvable, *_short_steps("λ", scheme.step, facts)], _AN_EQUILIBRIUM)
    ]


@theorems_for(HalpernSubgradientExtragradient)
def _halpern(scheme: HalpernSubgradientExtragradient, facts: Facts) -> list[Theorem]:
    hypotheses = [
        facts.solvable,
        *_short_steps("λ", scheme.step, facts),
        *_vanishes_slowly("a", scheme.anchor_weight, facts),
    ]
    return [
        Theorem(
            "Halpern subgradient extragradient", hypotheses, "x → the lower-level solution nearest the start"
        )
    ]


def _selecting(scheme: Any, facts: Facts) -> list[Finding]:
    upper = [facts.upper.strongly_monotone, facts.upper.lipschitz]
    return [facts.solvable, *upper, *_vanishes_slowly("m", scheme.upper_step, facts)]


def _within(symbol: str, schedule: Schedule, high: int) -> Finding:
    return always(f"0 < {symbol} < {high}", schedule, _JUST_ABOVE_ZERO, high)


@theorems_for(BilevelExtragradient)
def _egm(scheme: BilevelExtragradient, facts: Facts) -> list[Theorem]:
    own = [*_short_steps("λ", scheme.step, facts), ends_below("δ", scheme.relaxation, 1.0, "1")]
    return [Theorem("EGM", _selecting(scheme, facts) + own, _THE_SOLUTION)]


@theorems_for(LinesearchExtragradient)
def _eml(scheme: LinesearchExtragradient, facts: Facts) -> list[Theorem]:
    own = [
        facts.lower.pseudomonotone,
        stays_positive("λ", scheme.step),
        facts.sum_of("m²", scheme.upper_step**2, finite=True),
        _within("ρ", scheme.armijo, 2),
        _within("ξ", scheme.relaxation, 2),
    ]
    return [Theorem("EML", _selecting(scheme, facts) + own, _THE_SOLUTION)]


@theorems_for(InertialSubgradientExtragradient)
def _isems(scheme: InertialSubgradientExtragradient, facts: Facts) -> list[Theorem]:
    own = [
        *_lipschitz_type(facts),
        ends_below("δ", scheme.relaxation, 1.0, "1"),
        tends_to("ε/m", scheme.inertia_budget / scheme.upper_step, 0.0),
        _within("σ", scheme.safety, 1),
    ]
    return [Theorem("ISEMS (Jolaoso, Aremu and Oyewole)", _selecting(scheme, facts) + own, _THE_SOLUTION)]


@theorems_for(SplitExtragradient)
def _split_extragradient(scheme: SplitExtragradient, facts: Facts) -> list[Theorem]:
    limit = 1 / float(facts.constants("A")) ** 2
    hypotheses = [
        facts.solvable,
        *_short_steps("λ", scheme.step, facts),
        *_short_steps("μ", scheme.second_step, facts, second=True),
        always(f"η < 1/‖A‖² = {limit:.6g}", scheme.coupling, _JUST_ABOVE_ZERO, limit),
        facts.sum_of("ε", scheme.inertia_budget, finite=True),
    ]
    return [Theorem("Split extragradient", hypotheses, _A_SOLUTION)]


@theorems_for(SplitSubgradientExtragradient)
def _split_subgradient(scheme: SplitSubgradientExtragradient, facts: Facts) -> list[Theorem]:
    hypotheses = [
        facts.solvable,
        *_lipschitz_type(facts),
        *_lipschitz_type(facts, second=True),
        *_vanishes_slowly("a", scheme.anchor_weight, facts),
        tends_to("ε/a", scheme.inertia_budget / scheme.anchor_weight, 0.0),
        _within("φ", scheme.coupling, 1),
        _within("σ", scheme.safety, 1),
        _within("σ′", scheme.second_safety, 1),
    ]
    for symbol, boost in (("ξ", scheme.boost), ("ξ′", scheme.second_boost)):
        hypotheses += [always(f"{symbol} ≥ 1", boost, 1.0), tends_to(symbol, boost, 1.0)]
    return [
        Theorem("Rattanaseeha and Khonchaliew, Theorem 3.1", hypotheses, "x → the solution of least norm")
    ]
