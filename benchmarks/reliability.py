"""How often `solve` answers the planted problems, and whether it ever says something false."""

import collections
import concurrent.futures
import multiprocessing

import dynbep
from tests.generators.planted import KINDS, outcome, planted

from .common import row, table

# Of each of the two generators.
COUNT = 1500
_OUTCOMES = ("answered", "gave up", "false", "false price")


def judged(number: int) -> tuple[str, str, float]:
    """The kind of a problem, the outcome, and the error of a converged point."""
    from .crossed import crossed

    seed, is_crossed = divmod(number, 2)
    case = crossed(seed) if is_crossed else planted(seed)
    kind = "crossed: " + case.description.rpartition(", ")[2] if is_crossed else KINDS[seed % len(KINDS)]
    solution = dynbep.solve(case.problem, throw=False, time_limit=10)
    return kind, outcome(case, solution), case.error(solution.x) if solution.status == "converged" else 0.0


def planted_problems() -> None:
    with concurrent.futures.ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        found = list(pool.map(judged, range(2 * COUNT), chunksize=40))
    table(f"{len(found):,} planted problems", "kind", *_OUTCOMES, "worst converged error")
    for kind in (*sorted({kind for kind, _, _ in found}), "all"):
        own = [each for each in found if kind in (each[0], "all")]
        counts = collections.Counter(word for _, word, _ in own)
        row(kind, *(counts[word] for word in _OUTCOMES), f"{max(error for _, _, error in own):.0e}")
    false = [number for number, (_, word, _) in enumerate(found) if word.startswith("false")]
    print("\nFalse, by the number that `judged` takes:", false or "none")
