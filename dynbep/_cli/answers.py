"""The answer of `solve`, under a model's own names."""

import csv
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from .._files.comparison_table import spreadsheet_text
from .._files.disk import replacing
from .._files.linear_models import LinearModel
from .._solving.solution import Solution

_MOST_LINES = 40


def fields_of(solution: Solution) -> dict[str, Any]:
    """The certificate is left to `Solution.save`, since it can be many times as large as the answer."""
    names = (field.name for field in dataclasses.fields(solution))
    return {name: getattr(solution, name) for name in names if name[0] != "_" and name != "certificate"}


def named_answer(model: LinearModel, solution: Solution) -> tuple[dict[str, Any], str]:
    """As data, and as text."""
    data = fields_of(solution)
    lines = [f"Solution: {solution.status}", f"  {solution.message}"]
    if solution.status.ok:
        data["objective"] = model.objective(solution.x)
        data["variables"] = dict(zip(model.names, solution.x.tolist(), strict=True))
        used = [(name, value) for name, value in data["variables"].items() if value]
        width = max((len(name) for name, _ in used[:_MOST_LINES]), default=0)
        lines += [
            f"  objective ({'minimum' if model.sign > 0 else 'maximum'}): {data['objective']:.12g}",
            f"  error estimate: {solution.error_estimate:.1e} (relative)",
            f"  {len(used)} of {len(model.names)} variables are not zero" + ":" * bool(used),
            *(f"    {name:<{width}}  {value:.10g}" for name, value in used[:_MOST_LINES]),
            *["    … --output or --json gives all."] * (len(used) > _MOST_LINES),
        ]
    return data, "\n".join(lines)


def write_answer(path: Path, model: LinearModel | None, solution: Solution) -> None:
    with replacing(path, text=True) as stream:
        if model is None:
            np.savetxt(stream, solution.x.reshape(len(solution.x), -1), "%.17g", delimiter=",")
        else:
            rows = zip(map(spreadsheet_text, model.names), solution.x.tolist(), strict=True)
            csv.writer(stream).writerows([("name", "value"), *rows])
