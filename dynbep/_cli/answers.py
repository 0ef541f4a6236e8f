"""The answer of `solve`, under a model's own names."""

import csv
from pathlib import Path

import numpy as np

from .._experiments.comparison_table import spreadsheet_text
from .._files.disk import replacing
from .._files.linear_models import ModelFile
from .._solving.solution import Solution
from .as_json import fields_of

_MOST_LINES = 40


def named_answer(model: ModelFile, solution: Solution) -> tuple[dict[str, object], str]:
    """As data, and as text."""
    data = fields_of(solution)
    data["sense"] = model.objective.sense
    data["readings"] = [*model.readings.doubts, *model.readings.remarks]
    lines = [f"Solution: {solution.status}", f"  {solution.message}"]
    if solution.status.ok:
        data["objective"] = model.objective.value(solution.x)
        lines.append(f"  objective ({data['sense']}): {data['objective']:.12g}")
        if then := model.then:
            value = then.value(solution.x)
            data["then"] = {"row": then.row, "sense": then.sense, "value": value}
            lines.append(f"  then {then.row} ({then.sense}): {value:.12g}")
        data["variables"] = variables = dict(zip(model.names, solution.x.tolist(), strict=True))
        lines += [f"  error estimate: {solution.error_estimate:.1e} (relative)", *_variable_lines(variables)]
    else:
        lines.append(f"  A {data['sense']} of the objective was sought.")
    # The doubts have been shown as warnings.
    return data, "\n".join([*lines, *(f"Note: {remark}" for remark in model.readings.remarks)])


def _variable_lines(variables: dict[str, float]) -> list[str]:
    used = [(name, value) for name, value in variables.items() if value]
    width = max((len(name) for name, _ in used[:_MOST_LINES]), default=0)
    return [
        f"  {len(used)} of {len(variables)} variables are not zero" + ":" * bool(used),
        *(f"    {name:<{width}}  {value:.10g}" for name, value in used[:_MOST_LINES]),
        *["    … --output or --json gives all."] * (len(used) > _MOST_LINES),
    ]


def write_answer(path: Path, model: ModelFile | None, solution: Solution) -> None:
    with replacing(path, text=True) as stream:
        if model is None:
            np.savetxt(stream, solution.x.reshape(len(solution.x), -1), "%.17g", delimiter=",")
        else:
            rows = zip(map(spreadsheet_text, model.names), solution.x.tolist(), strict=True)
            csv.writer(stream).writerows([("name", "value"), *rows])
