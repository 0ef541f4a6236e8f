"""Results as strict JSON, in which a number that is not finite is null, or "inf"."""

import dataclasses
import json
import math
from typing import Any

import numpy as np

from .._checks.hypotheses import HypothesesReport
from .._experiments.compare import Comparison
from .._experiments.comparison_table import data_columns
from .._method.theorem import Theorem
from .._running.trajectory import Trajectory

_PROPERTIES: dict[type, tuple[str, ...]] = {
    HypothesesReport: ("guaranteed", "guarantee", "summary"),
    Theorem: ("verdict", "verified"),
}


def fields_of(result: Any) -> dict[str, object]:
    """A certificate is left to `Solution.save`, since it can be many times as large as the answer."""
    names = *_PROPERTIES.get(type(result), ()), *(field.name for field in dataclasses.fields(result))
    return {name: getattr(result, name) for name in names if name[0] != "_" and name != "certificate"}


def _public_parts(result: object) -> object:
    """A result as a dictionary of what it shows. objectthing else is returned as it is."""
    if isinstance(result, Trajectory):
        names = ("method", "kind", "status", "message", "final", "average", "stats")
        return {"t": result.t[-1], **{name: getattr(result, name) for name in names}}
    if isinstance(result, Comparison):
        columns = data_columns(result)
        rows = [{column.heading: column.values[k] for column in columns} for k in range(len(result))]
        return {"answer": result.answer, "rows": rows, "notes": result.notes}
    if dataclasses.is_dataclass(result):
        return fields_of(result)
    return result._asdict() if hasattr(result, "_asdict") else result


def _strict(value: object) -> object:
    value = _public_parts(value)
    if isinstance(value, dict):
        return {str(key): _strict(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _strict(value.tolist())
    if isinstance(value, list | tuple):
        return [_strict(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)


def dumps(value: object) -> str:
    return json.dumps(_strict(value), allow_nan=False)
