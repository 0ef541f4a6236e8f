"""Groups of hypotheses that several schemes' theorems share."""

import math

from dynbep import Facts, Schedule
from dynbep.toolkit import Finding


def below_a_third(facts: Facts, inertia: Schedule) -> Finding:
    return facts.always("the inertia α is nondecreasing in [0, 1/3)", inertia, 0.0, 1 / 3, nondecreasing=True)


def without_geometry(facts: Facts, step: Schedule, penalty: Schedule) -> list[Finding]:
    return [
        facts.upper.strongly_monotone,
        *facts.vanishes_slowly("λ", step),
        facts.tends_to("β", penalty, math.inf),
        facts.stays_positive("λβ", step * penalty),
    ]


def lipschitz_type(facts: Facts, *, second: bool = False, outside: bool = False) -> list[Finding]:
    """With `outside`, for a scheme that reads the level outside its domain."""
    level = facts.second if second else facts.lower
    return [level.pseudomonotone, level.lipschitz_type, *(level.defined_outside if outside else ())]


def short_steps(
    facts: Facts, symbol: str, step: Schedule, *, second: bool = False, outside: bool = False
) -> list[Finding]:
    constant = (facts.second if second else facts.lower).lipschitz_type_constant
    limit = 1 / constant if constant else math.inf
    short = facts.always(f"{symbol} < 1/(2·max(c₁, c₂)) = {limit:.6g}", step, 0.0, limit)
    return [*lipschitz_type(facts, second=second, outside=outside), short, facts.stays_positive(symbol, step)]


def descending(facts: Facts, upper_step: Schedule) -> list[Finding]:
    """For explicit steps on the upper level."""
    return [
        facts.solvable,
        facts.upper.strongly_monotone,
        facts.upper.lipschitz,
        *facts.vanishes_slowly("m", upper_step),
    ]


def within(facts: Facts, symbol: str, schedule: Schedule, high: float) -> Finding:
    return facts.always(f"0 < {symbol} < {high:.6g}", schedule, math.ulp(0.0), high)


def constant_inertia(facts: Facts, inertia: Schedule, high: float, text: str) -> list[Finding]:
    return [facts.is_constant("α", inertia), facts.always(f"0 ≤ α < {text}", inertia, 0.0, high)]


def least(first: Schedule, second: Schedule) -> Schedule:
    """The smaller of the two at each time."""
    return (first + second - ((first - second) ** 2) ** 0.5) / 2


def greatest(first: Schedule, second: Schedule) -> Schedule:
    return first + second - least(first, second)


def short_cocoercive_steps(facts: Facts, step: Schedule) -> list[Finding]:
    """For y = P_K(x − cBx)."""
    return [
        facts.lower.cocoercive,
        facts.nonsmooth_term,
        facts.stable("c", step, 2.0, cocoercive=True),
        facts.stays_positive("c", step),
    ]
