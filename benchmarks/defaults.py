"""Every method's defaults: on the catalogue, in other units, and wherever a theorem guarantees them."""

import time

from dynbep import catalog
from tests.generators.default_runs import METHODS, broken_promises, measured_whole, run

from .common import row, table


def guarantees() -> None:
    table("Guarantees under attack", "method", "guaranteed runs", "broken")
    for name, cls in METHODS.items():
        if cls.solves != "split":
            found = [broken_promises(cls(), seed) for seed in range(3)]
            row(
                name,
                sum(count for count, _ in found),
                "; ".join(each for _, broken in found for each in broken) or "none",
            )


def on_the_catalogue() -> None:
    table(
        "Defaults on the catalogue", "method", "within 5%", "warned or refused", "silent misses", "slowest, s"
    )
    problems = {name: getattr(catalog, name)() for name in catalog.__all__}
    for name, cls in METHODS.items():
        near, told, missed, slowest = 0, 0, [], 0.0
        for title, problem in problems.items():
            began = time.perf_counter()
            try:
                trajectory, warned = run(problem, cls())
            except (TypeError, ValueError):
                warned = True
            slowest = max(slowest, time.perf_counter() - began)
            if warned:
                told += 1
                continue
            error = measured_whole(
                problem, trajectory, "error" if cls.solves == "bilevel" else "lower_residual"
            )[-1]
            near += bool(good := trajectory.ok and error < 0.05)
            missed += [] if good else [f"{title} ({trajectory.status}, {error:.1g})"]
        row(name, near, told, "; ".join(missed) or "none", f"{slowest:.0f}")
