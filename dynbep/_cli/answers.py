"""The answer of `solve`, under a model's own names."""

import csv
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from .._experiments.comparison_table import spreadsheet_text
from .._files.disk import replacing
from .._files.linear_models import LinearModel, Objective
from .._solving.solution import Solution

_MOST_LINES = 40


def fields_of(solution: Solution) -> dict[str, Any]:
    """The certificate is left to `Solution.save`, since it can be many times as large as the answer."""
    names = (field.name for field in dataclasses.fields(solution))
    return {name: getattr(solution, name) for name in names if name[0] != "_" and name != "certificate"}


def named_answer(model: LinearModel, solution: Solution) -> tuple[dict[str, Any], str]:
    """As data, and as text."""
    data = fields_of(solution)
    data["sense"] = _sense(model.objective)
    data["readings"] = [*model.readings.doubts, *model.readings.remarks]
    lines = [f"Solution: {solution.status}", f"  {solution.message}"]
    if solution.status.ok:
        data["objective"] = model.objective.value(solution.x)
        lines.append(f"  objective ({data['sense']}): {data['objective']:.12g}")
        if model.then is not None:
            data["then"] = {
                "row": model.then.row,
                "sense": _sense(model.then),
                "value": model.then.value(solution.x),
            }
            lines.append("  then {row} ({sense}): {value:.12g}".format(**data["then"]))
        data["variables"] = dict(zip(model.names, solution.x.tolist(), strict=True))
        lines += [
            f"  error estimate: {solution.error_estimate:.1e} (relative)",
            *_variable_lines(data["variables"]),
        ]
    else:
        lines.append(f"  A {data['sense']} of the objective was sought.")
    # The doubts have been shown as warnings.
    return data, "\n".join([*lines, *(f"Note: {remark}" for remark in model.readings.remarks)])


def _sense(objective: Objective) -> str:
    return "maximum" if objective.is_maximum else "minimum"


def _variable_lines(variables: dict[str, float]) -> list[str]:
    used = [(name, value) for name, value in variables.items() if value]
    width = max((len(name) for name, _ in used[:_MOST_LINES]), default=0)
    return [
        f"  {len(used)} of {len(variables)} variables are not zero" + ":" * bool(used),
        *(f"    {name:<{width}}  {value:.10g}" for name, value in used[:_MOST_LINES]),
        *["    … --output or --json gives all."] * (len(used) > _MOST_LINES),
    ]


def write_answer(path: Path, model: LinearModel | None, solution: Solution) -> None:
    with replacing(path, text=True) as stream:
        if model is None:
            np.savetxt(stream, solution.x.reshape(len(solution.x), -1), "%.17g", delimiter=",")
        else:
            rows = zip(map(spreadsheet_text, model.names), solution.x.tolist(), strict=True)
            csv.writer(stream).writerows([("name", "value"), *rows])
