"""The stopping rule of Jolaoso, Aremu and Oyewole, beside the error that it leaves.

A short step proves nothing, so `iterate` has no such rule. The three ISEMS examples apply it afterwards.
"""

from typing import Any

import numpy as np

import dynbep


def report(
    problem: Any, schemes: dict[str, dynbep.Scheme], threshold: float, steps: int, **starts: Any
) -> None:
    answer = dynbep.solve(problem).x
    for name, scheme in schemes.items():
        run = dynbep.iterate(problem, scheme, steps=steps, save="all", throw=False, **starts)
        short = np.flatnonzero(np.linalg.norm(np.diff(run.x, axis=0), axis=1) < threshold)
        stop = short[0] + 1 if len(short) else len(run.x) - 1
        outcome = (
            "stops after" if len(short) else "has not stopped after" if run.ok else f"{run.status} after"
        )
        print(
            f"  {name:<6}{outcome} {stop} iterations, {np.linalg.norm(run.x[stop] - answer):.2g} from the answer"
        )
