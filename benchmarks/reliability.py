"""How often `solve` answers the planted problems, and whether it ever says something false."""

import collections
import concurrent.futures
import multiprocessing

import dynbep

from .common import row, table
from .planted import KINDS, outcome, planted

COUNT = 2400


def _judged(seed: int) -> tuple[str, float]:
    case = planted(seed)
    solution = dynbep.solve(case.problem, throw=False, time_limit=10)
    return outcome(case, solution), case.error(solution.x) if solution.status == "converged" else 0.0


def planted_problems() -> None:
    with concurrent.futures.ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        found = list(pool.map(_judged, range(COUNT), chunksize=40))
    table(f"{COUNT:,} planted problems", "kind", "answered", "gave up", "false", "worst converged error")
    for kind, own in (*((kind, found[k :: len(KINDS)]) for k, kind in enumerate(KINDS)), ("all", found)):
        counts = collections.Counter(word for word, _ in own)
        row(
            kind,
            counts["answered"],
            counts["gave up"],
            counts["false"],
            f"{max(error for _, error in own):.0e}",
        )
    print(
        "\nSeeds with a false status:",
        [seed for seed, (word, _) in enumerate(found) if word == "false"] or "none",
    )
