"""How often the check of the geometric condition is right, on gaps that were planted."""

import functools

from tests.generators import planted_gaps

from .common import row, show, table, timed

_EACH = 60


def verdicts() -> None:
    table("Planted gaps", "family", "cases", "decided", "false", "worst total, in error bars", "longest")
    for family in planted_gaps.FAMILIES:
        runs = [timed(functools.partial(planted_gaps.found, family, seed)) for seed in range(_EACH)]
        seconds, found = zip(*runs, strict=True)
        decided, false, misses = zip(*found, strict=True)
        row(family.__name__, _EACH, sum(decided), sum(false), f"{max(misses):.2f}", show(max(seconds)))
