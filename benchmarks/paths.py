"""How far default runs are from their true paths, and how well they know it."""

import numpy as np

from tests.generators import known_paths

from .common import row, table


def path_errors() -> None:
    table(
        "300 default runs",
        "family",
        "runs",
        "completed",
        "median error",
        "largest",
        "estimate within 1/3 to 30",
        "median",
    )
    strays = []
    for family, count in ((known_paths.spirals, 200), (known_paths.bilevel, 100)):
        runs = [known_paths.found(family(seed)) for seed in range(count)]
        errors = [each.error for each in runs if each.status == "completed"]
        ratios = np.array([each.ratio for each in runs])
        is_sharp = (ratios > 1 / 3) & (ratios < 30)
        cells = f"{np.median(errors):.1f}", f"{max(errors):.0f}", is_sharp.sum(), f"{np.median(ratios):.1f}"
        row(family.__name__, count, len(errors), *cells)
        strays += [
            (seed, each)
            for seed, each in enumerate(runs)
            if not is_sharp[seed] or each.status != "completed" or each.error > 100
        ]
    print(
        "\nErrors are in units of rtol times each unknown's own size. These runs missed a mark:",
        *strays,
        sep="\n",
    )
