"""How often `solve` answers the planted problems, and whether it ever says something false."""

import collections
import concurrent.futures
import multiprocessing
from typing import NamedTuple

import dynbep
from tests.generators.planted import KINDS, Planted, outcome, planted
from tests.generators.planted_traps import TRAPS, trap

from .common import row, table

# Of each of the first two generators, and of the traps.
COUNT = 1500
TRAP_COUNT = 400
_OUTCOMES = ("answered", "gave up", "false", "false price")


class Judged(NamedTuple):
    kind: str
    has_answer: bool
    outcome: str
    # That of a converged point.
    error: float


def _case(number: int) -> tuple[str, Planted]:
    from .crossed import crossed

    if (seed := number - 2 * COUNT) >= 0:
        case = trap(seed)
        name = TRAPS[seed % len(TRAPS)].__name__.replace("_", " ")
        return f"trap: {name}" + ", no answer" * (case.status != "converged"), case
    seed, is_crossed = divmod(number, 2)
    case = crossed(seed) if is_crossed else planted(seed)
    return "crossed: " + case.description.rpartition(", ")[2] if is_crossed else KINDS[
        seed % len(KINDS)
    ], case


def judged(number: int) -> Judged:
    kind, case = _case(number)
    solution = dynbep.solve(case.problem, throw=False, time_limit=10)
    error = case.error(solution.x) if solution.status == "converged" else 0.0
    return Judged(kind, case.status == "converged", outcome(case, solution), error)


def planted_problems() -> None:
    with concurrent.futures.ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        found = list(pool.map(judged, range(2 * COUNT + TRAP_COUNT), chunksize=40))
    table(f"{len(found):,} planted problems", "kind", *_OUTCOMES, "worst converged error")
    groups = {
        kind: [each for each in found if each.kind == kind] for kind in sorted({each.kind for each in found})
    }
    groups |= {"all with an answer": [each for each in found if each.has_answer], "all": found}
    for kind, own in groups.items():
        counts = collections.Counter(each.outcome for each in own)
        row(kind, *(counts[word] for word in _OUTCOMES), f"{max(each.error for each in own):.0e}")
    false = [number for number, each in enumerate(found) if each.outcome.startswith("false")]
    print("\nFalse, by the number that `judged` takes:", false or "none")
